# Read by the service and the workers at start. Any flag can be set here as GRAPHEXP_<FLAG>.
apiVersion: v1
kind: ConfigMap
metadata:
  name: graphexp-settings
data:
  GRAPHEXP_SNAPSHOT: /snapshots/store
  GRAPHEXP_REPORTS: /reports
  GRAPHEXP_REDIS: redis://graphexp-redis:6379
  GRAPHEXP_REDIS_PASSWORD_FILE: /secrets/redis/password
  GRAPHEXP_METRICS_HOST: 0.0.0.0
  GRAPHEXP_METRICS_PORT: "9464"
  GRAPHEXP_WAIT: "true"
  GRAPHEXP_HOST: 0.0.0.0
  GRAPHEXP_TOKENS: /secrets/tokens/tokens
  GRAPHEXP_TLS_CERT: /secrets/tls/tls.crt
  GRAPHEXP_TLS_KEY: /secrets/tls/tls.key
