# Lets the Kubernetes manifests use the script that Compose mounts.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
configMapGenerator:
  - name: graphexp-redis
    files: [start.sh]
