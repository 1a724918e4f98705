# One image for every service and command. From the repository's root:
#   docker build -f deploy/Dockerfile -t keytoll:0.2.0 .
FROM python:3.11-slim-bookworm AS build
COPY . /source
# As constraints, requirements.txt pins each dependency and installs none of the test tools.
RUN python -m venv /opt/keytoll \
    && /opt/keytoll/bin/pip install --no-cache-dir --constraint /source/requirements.txt /source

FROM python:3.11-slim-bookworm
RUN useradd --uid 10001 --user-group --no-create-home --shell /usr/sbin/nologin keytoll
COPY --from=build /opt/keytoll /opt/keytoll
COPY deploy/ready.py deploy/recover_ledger.py /opt/keytoll/
ENV PATH=/opt/keytoll/bin:$PATH \
    PYTHONUNBUFFERED=1 \
    KEYTOLL_CONFIG=/etc/keytoll/keytoll.toml
USER 10001:10001
WORKDIR /tmp
EXPOSE 8000
ENTRYPOINT ["keytoll"]
CMD ["--help"]
