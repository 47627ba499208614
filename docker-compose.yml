# A cluster on one host. docs/deployment.md says how to start it.

x-bulkfit: &bulkfit
  image: bulkfit:local
  user: &user ${HOST_UID:-1000}:${HOST_GID:-1000}  # who owns this folder
  init: true
  environment:
    BULKFIT_DATABASE_URL: postgresql://bulkfit:${POSTGRES_PASSWORD:?set it in .env}@postgres:5432/bulkfit
    BULKFIT_BROKER_URL: redis://:${REDIS_PASSWORD:?set it in .env}@redis:6379/0
    BULKFIT_DATA_URL: /datasets
    BULKFIT_CONFIG: /config/bulkfit.toml
  depends_on:
    postgres: {condition: service_healthy}
    redis: {condition: service_healthy}

services:
  worker:
    <<: *bulkfit
    build: .
    pull_policy: build  # so that `up` rebuilds the image after an upgrade
    command: [worker, --concurrency, "2"]
    restart: unless-stopped
    stop_grace_period: 20s  # longer than shutdown_seconds
    volumes: [datasets:/datasets, ./config:/config:ro]
    healthcheck:
      test: [CMD, bulkfit, worker, --check]
      interval: 30s
      start_period: 30s

  cli:
    <<: *bulkfit
    pull_policy: never  # the worker service builds the image
    profiles: [cli]
    command: [jobs]
    volumes: [datasets:/datasets, ./config:/config:ro, .:/work]

  redis:
    image: redis:7-alpine
    user: *user
    command: [redis-server, /config/redis.conf, --requirepass, "${REDIS_PASSWORD:?set it in .env}"]
    restart: unless-stopped
    environment:
      REDISCLI_AUTH: ${REDIS_PASSWORD:?set it in .env}
    volumes: [./config:/config:ro]
    healthcheck:
      test: [CMD-SHELL, redis-cli -p 6379 ping | grep -q PONG]
      interval: 5s

  postgres:
    image: postgres:17-alpine
    restart: unless-stopped
    environment:
      POSTGRES_USER: bulkfit
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?set it in .env}
    ports: ["127.0.0.1:${POSTGRES_PORT:-}:5432"]  # for your own SQL client; any free port if unset
    volumes: [database:/var/lib/postgresql/data]
    healthcheck:
      test: [CMD, pg_isready, -h, 127.0.0.1, -p, "5432", -U, bulkfit]
      interval: 5s

volumes:
  database:
  datasets:
