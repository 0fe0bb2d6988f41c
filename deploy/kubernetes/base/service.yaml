apiVersion: v1
kind: Service
metadata:
  name: graphexp-service
spec:
  clusterIP: None # A gRPC connection lasts, so clients must see each replica to spread their calls.
  selector: {app.kubernetes.io/name: graphexp-service}
  ports:
    - {name: grpc, port: 50051, targetPort: grpc}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: graphexp-service
spec:
  replicas: 2
  strategy:
    rollingUpdate: {maxUnavailable: 0, maxSurge: 25%}
  selector:
    matchLabels: {app.kubernetes.io/name: graphexp-service}
  template:
    metadata:
      labels: {app.kubernetes.io/name: graphexp-service}
    spec:
      terminationGracePeriodSeconds: 35 # The pause below, then a drain of up to 20 s.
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
            matchLabels: {app.kubernetes.io/name: graphexp-service}
      containers:
        - name: service
          image: graphexp-audit:0.1.0
          args: [graphexp-service] # Not `command`, which would skip the image's entrypoint.
          envFrom:
            - configMapRef: {name: graphexp-settings}
          ports:
            - {name: grpc, containerPort: 50051}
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
          lifecycle:
            preStop: # Keep accepting calls while this pod's address is being withdrawn.
              exec: {command: [sleep, "5"]}
          resources:
            requests: {cpu: 500m, memory: 512Mi}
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
            - {name: tokens, mountPath: /secrets/tokens, readOnly: true}
            - {name: tls, mountPath: /secrets/tls, readOnly: true}
      volumes:
        - name: tmp
          emptyDir: {sizeLimit: 8Gi} # For the temporary files of large audits.
        - name: snapshots
          persistentVolumeClaim: {claimName: graphexp-snapshots, readOnly: true}
        - name: reports
          persistentVolumeClaim: {claimName: graphexp-reports}
        - name: redis
          secret: {secretName: graphexp-redis}
        - name: tokens
          secret: {secretName: graphexp-tokens}
        - name: tls
          secret: {secretName: graphexp-tls}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: graphexp-service
spec:
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow # While Redis is down, no pod is ready.
  selector:
    matchLabels: {app.kubernetes.io/name: graphexp-service}
