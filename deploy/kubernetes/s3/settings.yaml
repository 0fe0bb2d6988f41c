apiVersion: v1
kind: ConfigMap
metadata:
  name: graphexp-settings
data:
  GRAPHEXP_SNAPSHOT: s3://YOUR-BUCKET/graphexp
  GRAPHEXP_REPORTS: s3://YOUR-BUCKET/graphexp/reports
  GRAPHEXP_SNAPSHOT_CACHE: /snapshots/cache
