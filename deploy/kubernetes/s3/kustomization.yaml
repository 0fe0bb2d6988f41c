# Keeps the snapshot store in a bucket, so that the pods share no volume. It needs the secret
# graphexp-s3. Turn it on in ../base/kustomization.yaml, after ../live; see docs/deployment.md.
apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component
patches:
  - path: settings.yaml
  - path: pods.yaml
  - path: clean.yaml
    target: {kind: CronJob, name: graphexp-clean} # With a target, the job need not exist.
  - patch: |-
      $patch: delete
      apiVersion: v1
      kind: PersistentVolumeClaim
      metadata: {name: graphexp-snapshots}
  - patch: |-
      $patch: delete
      apiVersion: v1
      kind: PersistentVolumeClaim
      metadata: {name: graphexp-reports}
