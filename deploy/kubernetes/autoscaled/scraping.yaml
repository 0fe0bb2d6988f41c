apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  name: graphexp
spec:
  jobLabel: app.kubernetes.io/name # The job names that the alerts and the dashboard rely on.
  selector:
    matchExpressions:
      - key: app.kubernetes.io/name
        operator: In
        values: [graphexp-service, graphexp-worker]
  podMetricsEndpoints:
    - port: metrics
      interval: 15s
