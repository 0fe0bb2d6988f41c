# Whichever trigger asks for more workers wins. Each service replica reports the same queue, hence max.
apiVersion: keda.sh/v1alpha1
kind: ScaledObject
metadata:
  name: graphexp-worker
spec:
  scaleTargetRef:
    name: graphexp-worker
  minReplicaCount: 2 # Never 0: without a worker the service is not ready, so no work would arrive.
  maxReplicaCount: 16
  advanced:
    horizontalPodAutoscalerConfig:
      behavior:
        scaleUp:
          policies:
            - {type: Percent, value: 100, periodSeconds: 60}
        scaleDown:
          stabilizationWindowSeconds: 300
  triggers:
    # A worker for each 100 chunks. The stream's own length would not do: it holds only a few
    # chunks of each audit at a time.
    - type: prometheus
      name: audit-backlog
      metricType: AverageValue
      metadata:
        serverAddress: http://prometheus-operated.monitoring:9090
        query: max(graphexp_audit_chunks_pending{namespace="graphexp"})
        threshold: "100"
        ignoreNullValues: "false" # Unknown is not idle.
    # More workers, in proportion, while the oldest explain is over 0.1 s old. The median ignores
    # the single job that waits out a dead worker's lease.
    - type: prometheus
      name: explain-lag
      metricType: Value
      metadata:
        serverAddress: http://prometheus-operated.monitoring:9090
        query: >-
          max(quantile_over_time(0.5,
          graphexp_queue_age_seconds{namespace="graphexp", queue="explain"}[1m]))
        threshold: "0.1"
        ignoreNullValues: "false"
