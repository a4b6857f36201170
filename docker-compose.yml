# A Ray cluster for dmdist on one machine. docs/cluster.md has the commands.
version: "3.8"

x-node: &node
  image: ${DMDIST_IMAGE:-dmdist}
  init: true
  restart: unless-stopped
  shm_size: 1gb
  environment:
    RAY_AUTH_MODE: token
    RAY_AUTH_TOKEN: ${RAY_AUTH_TOKEN:?set RAY_AUTH_TOKEN to a long random secret}

services:
  head:
    <<: *node
    build:
      context: .
      args:
        BASE_IMAGE: ${DMDIST_BASE_IMAGE:-python:3.12-slim}
        PACKAGES: ${DMDIST_PACKAGES:-}
    # No CPUs, so that searches run on the workers and the coordinator stays responsive.
    command: >-
      sh -c 'exec ray start --head --block --num-cpus=0 --node-ip-address=$$(hostname -i)
      --dashboard-host=0.0.0.0 --object-store-memory=500000000'
    ports:
      - 127.0.0.1:${DMDIST_PORT:-8265}:8265
    volumes:
      - checkpoints:/checkpoints
    healthcheck:
      test: ray health-check --address=$$(hostname -i):6379
      interval: 10s
      timeout: 30s
      start_period: 60s

  worker:
    <<: *node
    command: >-
      sh -c 'exec ray start --block --address=head:6379 --node-ip-address=$$(hostname -i)
      --num-cpus=${DMDIST_WORKER_CPUS:-1} --object-store-memory=500000000'
    depends_on:
      head:
        condition: service_healthy
    healthcheck:
      test: grep -qsx raylet /proc/[0-9]*/comm && ray health-check --address=head:6379
      interval: 30s
      timeout: 30s
      start_period: 60s

volumes:
  checkpoints:
