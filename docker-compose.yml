# Keytoll and its servers on one machine. `keytoll init` writes the .env and the keytoll.toml that
# this reads, and docs/deploying.md has the steps.
name: keytoll

x-keytoll: &keytoll
  image: keytoll:0.2.0
  pull_policy: never
  restart: unless-stopped
  init: true
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  stop_grace_period: 30s
  logging: &logging
    driver: local
  configs:
    - source: plans
      target: /etc/keytoll/keytoll.toml

x-variables: &variables
  KEYTOLL_RABBITMQ_URL: &rabbitmq amqp://keytoll:${RABBITMQ_PASSWORD:?run keytoll init}@rabbitmq:5672/
  KEYTOLL_SEALING_SECRET: ${KEYTOLL_SEALING_SECRET:?run keytoll init}
  KEYTOLL_LOG_LEVEL: ${KEYTOLL_LOG_LEVEL:-}
  OTEL_EXPORTER_OTLP_ENDPOINT: ${OTEL_EXPORTER_OTLP_ENDPOINT:-}
  OTEL_EXPORTER_OTLP_HEADERS: ${OTEL_EXPORTER_OTLP_HEADERS:-}

x-health: &health
  interval: 10s
  timeout: 8s
  retries: 3
  start_period: 90s

x-on-the-bus: &on-the-bus
  rabbitmq: {condition: service_healthy}
  mongodb: {condition: service_healthy}

services:
  gateway:
    <<: *keytoll
    build: {context: ., dockerfile: deploy/Dockerfile}
    command: serve gateway --host 0.0.0.0 --port 8000 --workers ${GATEWAY_WORKERS:-2}
      --internal-host 0.0.0.0 --internal-port 9101
    # gate.drain_seconds (65 by default), and 20 s to finish.
    stop_grace_period: 85s
    # Plain HTTP, and so for a proxy on this machine that ends TLS.
    ports: ["${GATEWAY_ADDRESS:-127.0.0.1:8000}:8000"]
    extra_hosts: ["host.docker.internal:host-gateway"]
    environment:
      <<: *variables
      KEYTOLL_REDIS_URL: redis://:${VALKEY_PASSWORD:?run keytoll init}@valkey:6379/0
      KEYTOLL_KEY_PEPPER: ${KEYTOLL_KEY_PEPPER:?run keytoll init}
      KEYTOLL_UPSTREAM_SECRET: ${KEYTOLL_UPSTREAM_SECRET:-}
      KEYTOLL_STRIPE_WEBHOOK_SECRET: ${KEYTOLL_STRIPE_WEBHOOK_SECRET:-}
      KEYTOLL_STRIPE_PUBLISHABLE_KEY: ${KEYTOLL_STRIPE_PUBLISHABLE_KEY:-}
      KEYTOLL_TURNSTILE_SITE_KEY: ${KEYTOLL_TURNSTILE_SITE_KEY:-}
    healthcheck:
      <<: *health
      test: [CMD, python, /opt/keytoll/ready.py, "8000"]
    # Not on RabbitMQ: known keys are served without it.
    depends_on:
      valkey: {condition: service_healthy}

  accounts:
    <<: *keytoll
    command: serve accounts --internal-host 0.0.0.0 --internal-port 9102
    environment:
      <<: *variables
      KEYTOLL_MONGODB_URL: mongodb://accounts:${MONGODB_ACCOUNTS_PASSWORD:?run keytoll init}@mongodb:27017/?replicaSet=rs0
      KEYTOLL_KEY_PEPPER: ${KEYTOLL_KEY_PEPPER:?run keytoll init}
    healthcheck:
      <<: *health
      test: [CMD, python, /opt/keytoll/ready.py, "9102"]
    depends_on: *on-the-bus

  billing:
    <<: *keytoll
    command: serve billing --internal-host 0.0.0.0 --internal-port 9103
    environment:
      <<: *variables
      KEYTOLL_MONGODB_URL: mongodb://billing:${MONGODB_BILLING_PASSWORD:?run keytoll init}@mongodb:27017/?replicaSet=rs0
      KEYTOLL_STRIPE_SECRET_KEY: ${KEYTOLL_STRIPE_SECRET_KEY:-}
      KEYTOLL_TURNSTILE_SECRET_KEY: ${KEYTOLL_TURNSTILE_SECRET_KEY:-}
    healthcheck:
      <<: *health
      test: [CMD, python, /opt/keytoll/ready.py, "9103"]
    depends_on: *on-the-bus

  notifier:
    <<: *keytoll
    command: serve notifier --internal-host 0.0.0.0 --internal-port 9104
    environment:
      <<: *variables
      KEYTOLL_MONGODB_URL: mongodb://notifier:${MONGODB_NOTIFIER_PASSWORD:?run keytoll init}@mongodb:27017/?replicaSet=rs0
      KEYTOLL_RESEND_API_KEY: ${KEYTOLL_RESEND_API_KEY:-}
      KEYTOLL_SMTP_URL: ${KEYTOLL_SMTP_URL:-}
    healthcheck:
      <<: *health
      test: [CMD, python, /opt/keytoll/ready.py, "9104"]
    depends_on: *on-the-bus

  # To open it: docker compose run --rm --publish 127.0.0.1:8100:8100 console
  console:
    <<: *keytoll
    command: console --host 0.0.0.0 --port 8100 --internal-port 9105
    environment:
      KEYTOLL_RABBITMQ_URL: *rabbitmq
      KEYTOLL_LOG_LEVEL: ${KEYTOLL_LOG_LEVEL:-}
      KEYTOLL_MONGODB_URL: mongodb://ops:${MONGODB_OPS_PASSWORD:?run keytoll init}@mongodb:27017/?replicaSet=rs0
      KEYTOLL_OPERATOR_TOKEN: ${KEYTOLL_OPERATOR_TOKEN:?run keytoll init}
    healthcheck:
      <<: *health
      test: [CMD, python, /opt/keytoll/ready.py, "9105"]
    depends_on: *on-the-bus

  # Runs one command, as in: docker compose run --rm cli doctor
  cli:
    <<: *keytoll
    profiles: [cli]
    restart: "no"
    extra_hosts: ["host.docker.internal:host-gateway"]
    environment:
      <<: *variables
      KEYTOLL_MONGODB_URL: mongodb://ops:${MONGODB_OPS_PASSWORD:?run keytoll init}@mongodb:27017/?replicaSet=rs0
      KEYTOLL_REDIS_URL: redis://:${VALKEY_PASSWORD:?run keytoll init}@valkey:6379/0
      KEYTOLL_KEY_PEPPER: ${KEYTOLL_KEY_PEPPER:?run keytoll init}
      KEYTOLL_UPSTREAM_SECRET: ${KEYTOLL_UPSTREAM_SECRET:-}
      KEYTOLL_OPERATOR_TOKEN: ${KEYTOLL_OPERATOR_TOKEN:-}
      KEYTOLL_STRIPE_SECRET_KEY: ${KEYTOLL_STRIPE_SECRET_KEY:-}
      KEYTOLL_STRIPE_PUBLISHABLE_KEY: ${KEYTOLL_STRIPE_PUBLISHABLE_KEY:-}
      KEYTOLL_STRIPE_WEBHOOK_SECRET: ${KEYTOLL_STRIPE_WEBHOOK_SECRET:-}
      KEYTOLL_RESEND_API_KEY: ${KEYTOLL_RESEND_API_KEY:-}
      KEYTOLL_SMTP_URL: ${KEYTOLL_SMTP_URL:-}
      KEYTOLL_TURNSTILE_SITE_KEY: ${KEYTOLL_TURNSTILE_SITE_KEY:-}
      KEYTOLL_TURNSTILE_SECRET_KEY: ${KEYTOLL_TURNSTILE_SECRET_KEY:-}

  rabbitmq:
    image: rabbitmq:4.2
    hostname: rabbitmq  # its data is filed under the host's name
    restart: unless-stopped
    logging: *logging
    stop_grace_period: 60s
    environment:
      RABBITMQ_DEFAULT_USER: keytoll
      RABBITMQ_DEFAULT_PASS: ${RABBITMQ_PASSWORD:?run keytoll init}
    volumes: ["rabbitmq:/var/lib/rabbitmq"]
    healthcheck:
      <<: *health
      # Not rabbitmq-diagnostics: run as root before the broker, it writes a cookie that the
      # broker cannot read.
      test: [CMD, bash, -c, "</dev/tcp/127.0.0.1/5672"]

  mongodb:
    # 8.0 exits on Linux 6.19 to 7.0.13. There `keytoll init` writes MONGODB_VERSION=7.0.
    image: mongo:${MONGODB_VERSION:-8.0}
    hostname: mongodb
    restart: unless-stopped
    logging: *logging
    stop_grace_period: 60s
    entrypoint: [sh, /etc/keytoll/start.sh]
    environment:
      MONGODB_VERSION: ${MONGODB_VERSION:-8.0}
      MONGO_INITDB_ROOT_USERNAME: root
      MONGO_INITDB_ROOT_PASSWORD: ${MONGODB_ROOT_PASSWORD:?run keytoll init}
      MONGODB_REPLICA_KEY: ${MONGODB_REPLICA_KEY:?run keytoll init}
      MONGODB_ACCOUNTS_PASSWORD: ${MONGODB_ACCOUNTS_PASSWORD:?run keytoll init}
      MONGODB_BILLING_PASSWORD: ${MONGODB_BILLING_PASSWORD:?run keytoll init}
      MONGODB_NOTIFIER_PASSWORD: ${MONGODB_NOTIFIER_PASSWORD:?run keytoll init}
      MONGODB_OPS_PASSWORD: ${MONGODB_OPS_PASSWORD:?run keytoll init}
    volumes:
      - mongodb:/data/db
      - ./deploy/mongodb:/etc/keytoll:ro
      - ./deploy/mongodb/users.js:/docker-entrypoint-initdb.d/users.js:ro
    healthcheck:
      <<: *health
      # By name, as the image's first start runs a temporary server on loopback alone.
      test: [CMD, mongosh, --quiet, --host, mongodb, --file, /etc/keytoll/ready.js]

  valkey:
    image: valkey/valkey:9.1
    restart: unless-stopped
    logging: *logging
    command: valkey-server --appendonly yes --maxmemory-policy noeviction
      --requirepass ${VALKEY_PASSWORD:?run keytoll init}
    environment:
      REDISCLI_AUTH: ${VALKEY_PASSWORD:?run keytoll init}
    volumes: ["valkey:/data"]
    healthcheck:
      <<: *health
      test: [CMD-SHELL, "valkey-cli ping | grep -qx PONG"]

configs:
  plans:
    file: ./keytoll.toml

volumes:
  mongodb:
  rabbitmq:
  valkey:
