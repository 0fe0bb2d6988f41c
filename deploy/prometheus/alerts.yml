# docs/operations.md says what to do about each. Rules group by `namespace`, which Kubernetes adds,
# so that deployments which share a Prometheus stay apart.
groups:
  - name: graphexp-availability
    rules:
      - alert: GraphExpServiceDown
        expr: >-
          max by (namespace) (up{job="graphexp-service"}) == 0
          or absent(up{job="graphexp-service"})
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: No service replica answers Prometheus.

      - alert: GraphExpRedisDown
        expr: min by (namespace) (graphexp_redis_up) == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: A service replica cannot use Redis.

      - alert: GraphExpNoWorkers
        expr: max by (namespace) (graphexp_live_workers) == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: No worker is alive, so explains fail and audits wait.

      - alert: GraphExpCallsFailing
        expr: >-
          sum by (namespace) (rate(
          graphexp_requests_total{status=~"UNAVAILABLE|DEADLINE_EXCEEDED|INTERNAL"}[5m]))
          / sum by (namespace) (rate(graphexp_requests_total[5m])) > 0.02
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $value | humanizePercentage }} of calls fail through no fault of the caller."

      - alert: GraphExpCallersRefused
        expr: >-
          sum by (namespace) (rate(
          graphexp_requests_total{status=~"UNAUTHENTICATED|PERMISSION_DENIED"}[5m])) > 0.1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Calls keep coming with a wrong token, or without the right that they need.

  - name: graphexp-load
    rules:
      - alert: GraphExpAtLimit
        expr: >-
          sum by (namespace, method) (rate(
          graphexp_requests_total{status="RESOURCE_EXHAUSTED"}[5m])) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.method }} keeps being refused at a limit."

      - alert: GraphExpRedisNearlyFull
        expr: >-
          max by (namespace) (
          graphexp_redis_memory_bytes / (graphexp_redis_max_memory_bytes > 0)) > 0.8
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Redis uses {{ $value | humanizePercentage }} of its maxmemory.

      - alert: GraphExpExplainsSlow
        expr: >-
          histogram_quantile(0.99, sum by (namespace, le) (rate(
          graphexp_request_seconds_bucket{method="Explain"}[5m]))) > 0.25
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Over 1% of explains take more than 0.25 s.

      - alert: GraphExpQueueLagging
        expr: >-
          max by (namespace, queue) (graphexp_queue_age_seconds{queue="explain"}) > 1
          or max by (namespace, queue) (graphexp_queue_age_seconds{queue="audit"}) > 300
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The oldest {{ $labels.queue }} job is {{ $value | humanizeDuration }} old.

      - alert: GraphExpJobsRetried
        expr: sum by (namespace) (increase(graphexp_worker_reclaimed_total[15m])) > 5
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Jobs keep being tried again, because they fail or their workers die or stall.

      - alert: GraphExpJobSetAside
        # The second half is for a worker that set a job aside before its first scrape, as one does
        # that has just replaced the workers which the job killed.
        expr: >-
          sum by (namespace, queue) (
          increase(graphexp_worker_jobs_total{outcome="set_aside"}[15m]) > 0
          or (graphexp_worker_jobs_total{outcome="set_aside"} > 0
          unless last_over_time(graphexp_worker_jobs_total{outcome="set_aside"}[1h] offset 15m)))
        labels: {severity: warning}
        annotations:
          summary: An {{ $labels.queue }} job kept failing and was set aside.

  - name: graphexp-snapshots
    rules:
      - alert: GraphExpSnapshotRefused
        expr: sum by (namespace) (increase(graphexp_snapshots_refused_total[5m])) > 0
        labels: {severity: critical}
        annotations:
          summary: The published snapshot fails verification, so no new process can start.

      - alert: GraphExpWorkersLackSnapshot
        expr: count by (namespace) (graphexp_ready == 0 and graphexp_live_workers > 0)
        for: 3m
        labels: {severity: critical}
        annotations:
          summary: Workers are alive, but none has the snapshot that a service replica serves.

      - alert: GraphExpSnapshotsDiffer
        expr: count by (namespace) (count by (namespace, snapshot_id) (graphexp_snapshot_info)) > 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: The service replicas answer from different snapshots.

      - alert: GraphExpSnapshotOld
        expr: time() - max by (namespace) (graphexp_snapshot_built_timestamp_seconds) > 2 * 86400
        labels: {severity: warning}
        annotations:
          summary: The snapshot being served was built {{ $value | humanizeDuration }} ago.

      - alert: GraphExpSnapshotNotConverged
        expr: min by (namespace) (graphexp_snapshot_converged) == 0
        labels: {severity: warning}
        annotations:
          summary: BP did not converge on the snapshot being served.

  - name: graphexp-detector
    rules:
      - alert: GraphExpBlindSpot
        expr: max by (namespace) (graphexp_audit_miss_rate_gap) > 0.2
        labels: {severity: warning}
        annotations:
          summary: >-
            The share of spam that the detector misses differs by
            {{ $value | humanizePercentage }} between groups by reviewer degree.
