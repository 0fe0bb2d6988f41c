# A pod that may write to the snapshot store, for `kubectl exec`. Delete it when you are done.
apiVersion: v1
kind: Pod
metadata:
  name: graphexp-cli
  namespace: graphexp
spec:
  restartPolicy: Never
  terminationGracePeriodSeconds: 1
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
    - name: cli
      image: graphexp-audit:0.1.0
      args: [sleep, 1d]
      resources:
        requests: {cpu: "1", memory: 2Gi}
        limits: {memory: 8Gi}
      securityContext:
        allowPrivilegeEscalation: false
        readOnlyRootFilesystem: true
        capabilities: {drop: [ALL]}
      volumeMounts:
        - {name: tmp, mountPath: /tmp}
        - {name: snapshots, mountPath: /snapshots}
  volumes:
    - name: tmp
      emptyDir: {}
    - name: snapshots
      persistentVolumeClaim: {claimName: graphexp-snapshots}
