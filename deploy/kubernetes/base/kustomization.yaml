# Needs the secrets graphexp-redis, graphexp-tokens and graphexp-tls; see docs/deployment.md.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: graphexp
resources:
  - ../../redis
  - settings.yaml
  - snapshots.yaml
  - reports.yaml
  - redis.yaml
  - service.yaml
  - worker.yaml
  - network.yaml
components:
  # - ../live # Takes new reviews, removals and labels. Without it the graph is frozen.
  # - ../kafka # Reads them from a topic.
  # - ../s3 # Keeps the snapshot store in a bucket, in place of a shared volume.
