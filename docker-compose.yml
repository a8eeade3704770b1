# export FUNCTREE_API_KEYS=$(openssl rand -hex 24)
# docker compose up --build --scale worker=4
#
# Any other setting goes into a file named .env beside this one. For named keys, write
# keys/keys.toml, and set FUNCTREE_KEYS_FILE=/keys/keys.toml.
name: functree

x-functree: &functree
  build: .
  init: true
  read_only: true
  restart: unless-stopped
  # Longer than FUNCTREE_DRAIN_SECONDS, so that running jobs can finish.
  stop_grace_period: 90s
  env_file:
    - path: .env
      required: false
  environment:
    FUNCTREE_API_KEYS: ${FUNCTREE_API_KEYS:?set it to one or more keys, separated by commas}
    FUNCTREE_REDIS_URL: redis://redis:6379/0
    # Change each of these caps together with the mem_limit that it explains.
    FUNCTREE_MAX_JOB_MEMORY_BYTES: ${FUNCTREE_MAX_JOB_MEMORY_BYTES:-8589934592}
    FUNCTREE_MAX_REQUEST_MEMORY_BYTES: ${FUNCTREE_MAX_REQUEST_MEMORY_BYTES:-8589934592}
  volumes:
    - data:/data
  depends_on:
    redis:
      condition: service_healthy

services:
  redis:
    image: redis:7-alpine
    command: [redis-server, --appendonly, "yes", --save, "", --maxmemory-policy, noeviction]
    restart: unless-stopped
    mem_limit: 512m
    volumes:
      - queue:/data
    healthcheck:
      test: [CMD, redis-cli, ping]
      interval: 5s

  api:
    <<: *functree
    command: [functree, serve, --workers, "0"]
    # Three slow requests at their cap, and 2 GiB for all else.
    mem_limit: ${API_MEMORY:-26g}
    ports:
      - "${PUBLISH_ADDRESS:-127.0.0.1}:8000:8000"
    volumes:
      - data:/data
      # A directory, since the mount of a single file would not follow an editor that replaces it.
      - ./keys:/keys:ro
    healthcheck:
      test: [CMD, python, -c, "import httpx; httpx.get('http://127.0.0.1:8000/healthz', trust_env=False).raise_for_status()"]
      interval: 15s
      start_period: 60s

  worker:
    <<: *functree
    command: [functree, worker]
    # A job and a bootstrap at their cap, and 2 GiB for all else.
    mem_limit: ${WORKER_MEMORY:-18g}
    deploy:
      replicas: 2
    healthcheck:
      test: [CMD, python, -m, functree_workers.jobs.health]
      interval: 30s
      start_period: 300s

volumes:
  data:
  queue:
