# Feeds the live graph from a Kafka topic. Needs the component ../live, and the secret
# graphexp-kafka-reader; see docs/deployment.md.
apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component
resources:
  - reader.yaml
