# Makes the graph live, when it is laid over compose.yaml; see docs/deployment.md.
x-graphexp: &graphexp
  image: graphexp-audit:0.1.0
  pull_policy: never
  init: true
  read_only: true
  tmpfs: ["/tmp:mode=1777"]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  restart: unless-stopped
  logging:
    driver: local

services:
  service:
    environment:
      GRAPHEXP_LIVE: "true"
    volumes: ["snapshots:/snapshots"] # No longer read-only: it claims the store, and keeps samples.

  worker:
    volumes: ["snapshots:/snapshots"] # No longer read-only: workers archive and compact events.

  # Each compaction adds a snapshot to the store, and so does each audit of the live graph.
  clean:
    <<: *graphexp
    command:
      - sh
      - -c
      - while true; do graphexp snapshots clean /snapshots/store; sleep 1h; done
    volumes: ["snapshots:/snapshots"]

  kafka-reader:
    <<: *graphexp
    profiles: [kafka]
    # The variables are checked here, since Compose would demand them even without the profile.
    command:
      - sh
      - -c
      - >-
        GRAPHEXP_TOKEN=$$(cat /run/secrets/ingest-token)
        exec graphexp ingest
        --kafka "$${KAFKA_BROKERS:?Set it in deploy/.env.}"
        --topic "$${KAFKA_TOPIC:?Set it in deploy/.env.}"
    environment:
      GRAPHEXP_SERVER: service:50051
      KAFKA_BROKERS: ${KAFKA_BROKERS:-}
      KAFKA_TOPIC: ${KAFKA_TOPIC:-}
    secrets: [ingest-token]
    depends_on: [service]

secrets:
  ingest-token:
    file: secrets/ingest-token
