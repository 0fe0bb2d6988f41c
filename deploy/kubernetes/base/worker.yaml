apiVersion: apps/v1
kind: Deployment
metadata:
  name: graphexp-worker
spec:
  replicas: 2
  strategy:
    rollingUpdate: {maxUnavailable: 0, maxSurge: 25%}
  selector:
    matchLabels: {app.kubernetes.io/name: graphexp-worker}
  template:
    metadata:
      labels: {app.kubernetes.io/name: graphexp-worker}
    spec:
      terminationGracePeriodSeconds: 60 # To finish the chunk or the report in hand.
      automountServiceAccountToken: false
      # Or a Service named graphexp would set GRAPHEXP_PORT, which is also a flag.
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {app.kubernetes.io/name: graphexp-worker}
      containers:
        - name: worker
          image: graphexp-audit:0.1.0
          args: [graphexp-worker] # Not `command`, which would skip the image's entrypoint.
          envFrom:
            - configMapRef: {name: graphexp-settings}
          ports:
            - {name: metrics, containerPort: 9464}
          startupProbe:
            httpGet: {path: /livez, port: metrics}
            periodSeconds: 2
            failureThreshold: 60
          livenessProbe:
            httpGet: {path: /livez, port: metrics}
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet: {path: /readyz, port: metrics}
            periodSeconds: 3
            timeoutSeconds: 3
          resources:
            requests: {cpu: "1", memory: 512Mi}
            limits: {memory: 2Gi} # No CPU limit: throttling would show in the explains' p99.
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: tmp, mountPath: /tmp}
            - {name: snapshots, mountPath: /snapshots, readOnly: true}
            - {name: reports, mountPath: /reports}
            - {name: redis, mountPath: /secrets/redis, readOnly: true}
      volumes:
        - name: tmp
          emptyDir: {sizeLimit: 8Gi} # For the temporary files of large audits.
        - name: snapshots
          persistentVolumeClaim: {claimName: graphexp-snapshots, readOnly: true}
        - name: reports
          persistentVolumeClaim: {claimName: graphexp-reports}
        - name: redis
          secret: {secretName: graphexp-redis}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: graphexp-worker
spec:
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow # While Redis is down, no pod is ready.
  selector:
    matchLabels: {app.kubernetes.io/name: graphexp-worker}
