# Each compaction adds a snapshot to the store, and so does each audit of the live graph.
apiVersion: batch/v1
kind: CronJob
metadata:
  name: graphexp-clean
spec:
  schedule: "17 * * * *"
  concurrencyPolicy: Forbid
  jobTemplate:
    spec:
      backoffLimit: 1
      activeDeadlineSeconds: 3000 # Or one that hangs would keep all later ones from starting.
      template:
        metadata:
          labels: {app.kubernetes.io/name: graphexp-clean}
        spec:
          restartPolicy: Never
          automountServiceAccountToken: false
          enableServiceLinks: false
          securityContext:
            runAsNonRoot: true
            runAsUser: 10001
            runAsGroup: 10001
            fsGroup: 10001
            fsGroupChangePolicy: OnRootMismatch
            seccompProfile: {type: RuntimeDefault}
          containers:
            - name: clean
              image: graphexp-audit:0.1.0
              args: [graphexp, snapshots, clean, /snapshots/store]
              resources:
                requests: {cpu: 100m, memory: 256Mi}
                limits: {memory: 1Gi}
              securityContext:
                allowPrivilegeEscalation: false
                readOnlyRootFilesystem: true
                capabilities: {drop: [ALL]}
              volumeMounts:
                - {name: tmp, mountPath: /tmp}
                - {name: snapshots, mountPath: /snapshots}
          volumes:
            - name: tmp
              emptyDir: {sizeLimit: 256Mi}
            - name: snapshots
              persistentVolumeClaim: {claimName: graphexp-snapshots}
