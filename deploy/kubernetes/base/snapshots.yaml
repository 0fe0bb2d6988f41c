# The snapshot store: every pod reads it, and builds and a live graph's pods write to it.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: graphexp-snapshots
spec:
  accessModes: [ReadWriteMany]
  resources:
    requests:
      storage: 20Gi
