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
        # WatchVerdicts has no end of its own, so a deadline or a restart is how it normally ends.
        # An open console asks every few seconds, which would drown out the other callers.
        expr: >-
          sum by (namespace) (
          rate(graphexp_requests_total{status="INTERNAL"}[5m]) or rate(
          graphexp_requests_total{status=~"UNAVAILABLE|DEADLINE_EXCEEDED", method!~"WatchVerdicts|Console"}[5m]))
          / sum by (namespace) (rate(graphexp_requests_total{method!="Console"}[5m])) > 0.02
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

      - alert: GraphExpSecretRefused
        expr: max by (namespace, secret) (graphexp_secret_refused) == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The changed {{ $labels.secret }} file is unusable, so the earlier one still applies.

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
          summary: Workers are alive, but none has the graph that a service replica serves.

      - alert: GraphExpSnapshotsDiffer
        expr: count by (namespace) (count by (namespace, snapshot_id) (graphexp_snapshot_info)) > 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: The service replicas answer from different snapshots.

      - alert: GraphExpSnapshotOld
        # A live graph is current whatever its snapshot's age, and an idle one is never compacted.
        expr: >-
          time() - max by (namespace) (graphexp_snapshot_built_timestamp_seconds) > 2 * 86400
          unless on (namespace) graphexp_log_position
        labels: {severity: warning}
        annotations:
          summary: The snapshot being served was built {{ $value | humanizeDuration }} ago.

      - alert: GraphExpSnapshotNotConverged
        expr: min by (namespace) (graphexp_snapshot_converged) == 0
        labels: {severity: warning}
        annotations:
          summary: BP did not converge on the snapshot being served.

  # Every service replica exports the same gauges of the live graph, hence max.
  - name: graphexp-live
    rules:
      - alert: GraphExpIngestLagging
        expr: max by (namespace) (graphexp_ingest_lag_seconds) > 30
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: An event has waited {{ $value | humanizeDuration }} for a worker to apply it.

      - alert: GraphExpLogNearlyFull
        expr: max by (namespace) (graphexp_log_events / graphexp_log_max_events) > 0.8
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: The log is {{ $value | humanizePercentage }} full. At 100%, ingestion stops.

      - alert: GraphExpCompactionStuck
        expr: max by (namespace) (graphexp_compaction_seconds) > 1800
        labels: {severity: warning}
        annotations:
          summary: A compaction began {{ $value | humanizeDuration }} ago and has not ended.

      - alert: GraphExpCompactionFailing
        # `for` outlasts the range, so a failure that the next attempt mends does not fire.
        expr: >-
          sum by (namespace) (increase(graphexp_keeper_failures_total{step="compaction"}[10m])) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Compactions keep failing, so the log grows.

      - alert: GraphExpShadowFailing
        expr: >-
          sum by (namespace) (increase(graphexp_keeper_failures_total{step="shadow"}[10m])) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: A shadow keeps failing, so new reviews lack its verdicts.

      - alert: GraphExpErasureStuck
        expr: max by (namespace) (graphexp_erasure_seconds) > 7200
        labels: {severity: warning}
        annotations:
          summary: An erasure was asked for {{ $value | humanizeDuration }} ago and has not ended.

      - alert: GraphExpArchiveFailing
        expr: >-
          sum by (namespace) (increase(graphexp_keeper_failures_total{step="archive"}[3m])) > 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: No worker can archive events in the store, so only Redis has the new ones.

      - alert: GraphExpUnsettled
        expr: max by (namespace) (graphexp_unsettled) == 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: BP has not settled on the live graph for 15 minutes.

      - alert: GraphExpEventsRejected
        expr: >-
          (sum by (namespace) (increase(graphexp_events_total{outcome="rejected"}[15m])) >= 20)
          / sum by (namespace) (increase(graphexp_events_total[15m])) > 0.05
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value | humanizePercentage }} of the events that callers send are rejected."

  - name: graphexp-detector
    rules:
      # It ends when a moderator has dealt with the campaign, or a day after its last review.
      - alert: GraphExpNewCampaign
        expr: max by (namespace) (graphexp_new_campaign_score) >= 6
        labels: {severity: warning}
        annotations:
          summary: >-
            A campaign with a score of {{ $value | printf "%.0f" }} has appeared or grown, and
            waits in the console's queue.

      # A detector may score only some reviews, so it is held against its own usual share.
      - record: graphexp:scored_share
        expr: 1 - max by (namespace, detector) (graphexp_detector_recent_unscored_share)

      - alert: GraphExpDetectorNotScoring
        expr: graphexp:scored_share < (avg_over_time(graphexp:scored_share[7d]) > 0.05) / 2
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: >-
            The detector {{ $labels.detector }} has scored only {{ $value | humanizePercentage }}
            of the last hour's reviews.

      - alert: GraphExpBlindSpot
        expr: max by (namespace) (graphexp_audit_miss_rate_gap) > 0.2
        labels: {severity: warning}
        annotations:
          summary: >-
            The share of spam that the detector misses differs by
            {{ $value | humanizePercentage }} between groups by reviewer degree.

      # The service has already allowed for chance and for late labels. A lasting change becomes the
      # window's baseline within days, so the alert outlasts the gauge.
      - alert: GraphExpDrift
        expr: avg by (namespace, source, detector, rate) (graphexp_drift != 0)
        for: 30m
        keep_firing_for: 3d
        labels: {severity: warning}
        annotations:
          summary: >-
            The figure {{ $labels.rate }} of the detector {{ $labels.detector }} has moved by
            {{ $value | humanizePercentage }}, which is beyond chance.
