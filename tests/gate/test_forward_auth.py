"""The configurations in deploy/, on the real nginx and Caddy."""

import socket
import subprocess
from pathlib import Path

import pytest

from tests import programs
from tests.customers import assert_problem, made_by_operator
from tests.gate.gateways import used
from tests.waiting import free_port, wait_for

DEPLOY = Path(__file__).parents[2] / "deploy"
# `user` counts only under root, where conda-forge's nginx would want a group that Debian lacks.
NGINX = """user root; daemon off; pid nginx.pid; events {}
http {
    access_log off;
    client_body_temp_path .; proxy_temp_path .;
    fastcgi_temp_path .; uwsgi_temp_path .; scgi_temp_path .;
    %s
}"""


@pytest.fixture(scope="module", params=["nginx", "caddy"])
def front(request, stack, tmp_path_factory):
    program = programs.program(request.param)
    folder, port = tmp_path_factory.mktemp(request.param), free_port()
    config = folder / "config"
    if request.param == "nginx":
        text = NGINX % (DEPLOY / "nginx.conf").read_text().replace("8080", f"127.0.0.1:{port}")
        command = [program, "-p", folder, "-c", config, "-e", "stderr"]
    else:
        site = (DEPLOY / "Caddyfile").read_text().replace(":8080 {", f":{port} {{\nbind 127.0.0.1")
        text = "{\nadmin off\n}\n" + site
        command = [program, "run", "--adapter", "caddyfile", "--config", config]
    for shipped, name in (("127.0.0.1:8000", "gateway"), ("127.0.0.1:9000", "upstream")):
        text = text.replace(shipped, stack.info[name].removeprefix("http://"))
    config.write_text(text)

    def listening():
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    with subprocess.Popen(command, env={"HOME": str(folder)}) as process:
        try:
            wait_for(lambda: process.poll() is not None or listening())
            assert process.poll() is None
            yield f"http://127.0.0.1:{port}"
        finally:
            process.terminate()


def test_the_api_sees_keytolls_identity_and_no_credential(stack, front, customer):
    names = "X-Keytoll-Account X-Keytoll-Tier X-Keytoll-Secret X_Keytoll_Tier X-Request-Id"
    sent = dict.fromkeys(names.split(), "forged") | {
        "Authorization": f"Bearer {customer.key}",
        "Connection": "X-Keytoll-Scopes",
        "Cookie": "keytoll_sign_in=forged; a=1; keytoll_session=forged; b=2",
        "X-Forwarded-Uri": "/v1/public/a",
    }
    client = stack.client(base_url=front)
    answer = client.post("/v1/reports/a%20b?c=d", headers=sent, content=b"body")
    seen = answer.json()["headers"]
    assert (answer.json()["path"], answer.json()["query"]) == ("/v1/reports/a%20b", "c=d")
    assert "forged" not in answer.text and customer.key not in answer.text
    assert (seen["x-keytoll-account"], seen["x-keytoll-scopes"]) == (customer.id, '["*"]')
    assert seen["x-keytoll-entitlements"] == '{"brands":10,"content_production":true}'
    assert (seen["cookie"].split(), seen["content-length"]) == (["a=1;", "b=2"], "4")
    assert seen["x-request-id"] == answer.headers["x-request-id"]
    assert answer.headers["x-ratelimit-remaining"] == "49990"
    assert used(customer) == 10


def test_a_public_route_has_no_account(stack, front):
    answer = stack.client(base_url=front).get("/v1/public/a", headers={"X-Keytoll-Account": "x"})
    assert "x-keytoll-account" not in answer.json()["headers"]


def test_a_refusal_keeps_its_status_body_and_headers(stack, front):
    stranger = stack.client(base_url=front)
    answer = stranger.post("/v1/page.html", content=b"body")
    assert assert_problem(answer, 401, "authentication_required")["instance"] == "/v1/page.html"
    assert answer.headers["www-authenticate"].startswith("Bearer")
    assert answer.headers["access-control-allow-origin"] == "*"
    assert_problem(stranger.get("/v1/public/%2e%2e/brands"), 400, "bad_request")

    daily = stack.client(made_by_operator(stack, daily_calls=1).key, front)
    assert daily.get("/v1/brands/none").json()["error"] == "brand_not_found"
    body = assert_problem(daily.get("/v1/brands"), 402, "tier_limit_exceeded")
    assert body["usage"] == {"limit": 1, "used": 1}
    assert daily.get("/v1/account/usage").json()["requests_used"] == 1

    hasty = stack.client(made_by_operator(stack, "free", rpm=1, burst=1).key, front)
    assert hasty.get("/v1/brands").status_code == 200
    answer = hasty.get("/v1/brands")
    assert answer.headers["retry-after"] in assert_problem(answer, 429, "rate_limited")["message"]
    assert answer.headers["x-ratelimit-remaining"] == "0"
    assert answer.headers["access-control-allow-origin"] == "*"
