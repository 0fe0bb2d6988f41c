# Each pod keeps its own copies of the snapshots that it uses.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: graphexp-service
spec:
  template:
    spec:
      containers:
        - name: service
          envFrom:
            - configMapRef: {name: graphexp-settings}
            - secretRef: {name: graphexp-s3}
          volumeMounts:
            - {name: snapshots, mountPath: /snapshots, readOnly: false}
      volumes:
        - {name: snapshots, persistentVolumeClaim: null, emptyDir: {sizeLimit: 20Gi}}
        - {name: reports, persistentVolumeClaim: null, emptyDir: {}} # Unused: see settings.yaml.
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: graphexp-worker
spec:
  template:
    spec:
      containers:
        - name: worker
          envFrom:
            - configMapRef: {name: graphexp-settings}
            - secretRef: {name: graphexp-s3}
          volumeMounts:
            - {name: snapshots, mountPath: /snapshots, readOnly: false}
      volumes:
        - {name: snapshots, persistentVolumeClaim: null, emptyDir: {sizeLimit: 20Gi}}
        - {name: reports, persistentVolumeClaim: null, emptyDir: {}} # Unused: see settings.yaml.
