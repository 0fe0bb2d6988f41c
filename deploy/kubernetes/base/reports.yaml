# Finished audits, which the service and the workers both write. 1 GiB holds about 5,000.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: graphexp-reports
spec:
  accessModes: [ReadWriteMany]
  resources:
    requests:
      storage: 1Gi
