apiVersion: apps/v1
kind: Deployment
metadata:
  name: graphexp-service
spec:
  template:
    spec:
      containers:
        - name: service
          env: # Not in the ConfigMap, whose change would restart no pod.
            - {name: GRAPHEXP_LIVE, value: "true"}
          volumeMounts: # It claims the store for its log, and keeps labelling samples there.
            - {name: snapshots, mountPath: /snapshots, readOnly: false}
      volumes:
        - name: snapshots
          persistentVolumeClaim: {claimName: graphexp-snapshots, readOnly: false}
