# The base, scraped through the Prometheus Operator, with workers that KEDA scales.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: graphexp
resources:
  - ../base
  - scraping.yaml
  - scaling.yaml
patches:
  # Or each apply would undo the autoscaler's choice.
  - target: {kind: Deployment, name: graphexp-worker}
    patch: |-
      - op: remove
        path: /spec/replicas
