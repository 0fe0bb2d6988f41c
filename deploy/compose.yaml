# One machine: Redis, the service, workers, Prometheus and Grafana. Run ./make-secrets.sh first.
# The graph is frozen, unless compose.live.yaml is laid over this file.
name: graphexp

x-confined: &confined
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  restart: unless-stopped
  logging:
    driver: local # It rotates.

x-graphexp: &graphexp
  <<: *confined
  image: graphexp-audit:0.1.0
  pull_policy: never # Built here, by `docker compose build`.
  init: true
  tmpfs: ["/tmp:mode=1777"]

x-server: &server
  <<: *graphexp
  depends_on: [redis]
  volumes: ["snapshots:/snapshots:ro", "reports:/reports", "scratch:/scratch"]
  healthcheck:
    test:
      - CMD
      - python
      - -c
      - import urllib.request as r; r.urlopen("http://127.0.0.1:9464/readyz", timeout=2)
    interval: 10s
    start_period: 1m

x-settings: &settings
  GRAPHEXP_SNAPSHOT: /snapshots/store
  GRAPHEXP_REPORTS: /reports
  GRAPHEXP_SCRATCH: /scratch # For the temporary files of large audits, since /tmp is memory.
  GRAPHEXP_REDIS: redis://redis:6379
  GRAPHEXP_REDIS_PASSWORD_FILE: /run/secrets/redis-password
  GRAPHEXP_METRICS_HOST: 0.0.0.0
  GRAPHEXP_METRICS_PORT: "9464"
  GRAPHEXP_WAIT: "true"

services:
  service:
    <<: *server
    build:
      context: ..
      dockerfile: deploy/Dockerfile
    command: [graphexp-service]
    environment:
      <<: *settings
      GRAPHEXP_HOST: 0.0.0.0
      GRAPHEXP_HTTP_PORT: "8051"
      GRAPHEXP_TOKENS: /run/secrets/tokens
    secrets: [redis-password, tokens]
    ports: ["127.0.0.1:50051:50051", "127.0.0.1:8051:8051"]
    depends_on: [redis, worker] # So that it stops first, while workers can answer its last calls.
    stop_grace_period: 30s # It drains for up to 20 s.

  worker:
    <<: *server
    command: [graphexp-worker]
    environment: *settings
    secrets: [redis-password]
    deploy:
      replicas: 2
    stop_grace_period: 60s # It finishes the chunk or the report in hand.

  # For `docker compose run --rm cli graphexp ...`, which may write snapshots.
  cli:
    <<: *graphexp
    profiles: [cli]
    restart: "no"
    volumes: ["snapshots:/snapshots"]

  redis:
    <<: *confined
    image: redis:7.4.6-alpine
    user: redis
    command: [sh, /etc/graphexp/start.sh, --maxmemory, 1gb]
    environment:
      REDIS_PASSWORD_FILE: /run/secrets/redis-password
    secrets: [redis-password]
    volumes:
      - ./redis/start.sh:/etc/graphexp/start.sh:ro
      - redis:/data

  prometheus:
    <<: *confined
    image: prom/prometheus:v3.5.0
    volumes:
      - ./prometheus:/etc/prometheus:ro
      - prometheus:/prometheus
    ports: ["127.0.0.1:9090:9090"]

  grafana:
    <<: *confined
    image: grafana/grafana:12.2.1
    environment:
      GF_SECURITY_ADMIN_PASSWORD__FILE: /run/secrets/grafana-password
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/dashboard.json
      GF_ANALYTICS_REPORTING_ENABLED: "false"
    secrets: [grafana-password]
    tmpfs: ["/tmp:mode=1777"]
    volumes:
      - ./grafana/datasource.yaml:/etc/grafana/provisioning/datasources/graphexp.yaml:ro
      - ./grafana/provider.yaml:/etc/grafana/provisioning/dashboards/graphexp.yaml:ro
      - ./grafana/dashboard.json:/etc/grafana/dashboards/dashboard.json:ro
      - grafana:/var/lib/grafana
    ports: ["127.0.0.1:3000:3000"]

secrets:
  redis-password:
    file: secrets/redis-password
  tokens:
    file: secrets/tokens
  grafana-password:
    file: secrets/grafana-password

volumes:
  snapshots:
  reports:
  scratch:
  redis:
  prometheus:
  grafana:
