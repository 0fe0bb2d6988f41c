# Makes the graph live. Turn it on in ../base/kustomization.yaml; see docs/deployment.md.
apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component
resources:
  - clean.yaml
patches:
  - path: service.yaml
  - path: worker.yaml
