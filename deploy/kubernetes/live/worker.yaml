apiVersion: apps/v1
kind: Deployment
metadata:
  name: graphexp-worker
spec:
  template:
    spec:
      containers:
        - name: worker
          # Any worker may run a compaction and copy the graph for an audit at once, and each of
          # those needs a build's memory. docs/deployment.md says how to size this.
          resources:
            requests: {memory: 2Gi}
            limits: {memory: 8Gi}
          volumeMounts:
            - {name: snapshots, mountPath: /snapshots, readOnly: false}
      volumes:
        - name: snapshots
          persistentVolumeClaim: {claimName: graphexp-snapshots, readOnly: false}
