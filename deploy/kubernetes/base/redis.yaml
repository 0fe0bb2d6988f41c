# One Redis: its restart loses no audit and no event, but calls fail until it is back.
apiVersion: v1
kind: Service
metadata:
  name: graphexp-redis
spec:
  # Not headless: the address outlives the pod, so nobody waits for DNS after a restart.
  selector: {app.kubernetes.io/name: graphexp-redis}
  ports:
    - {name: redis, port: 6379, targetPort: redis}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: graphexp-redis
spec:
  serviceName: graphexp-redis
  replicas: 1
  selector:
    matchLabels: {app.kubernetes.io/name: graphexp-redis}
  template:
    metadata:
      labels: {app.kubernetes.io/name: graphexp-redis}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 999
        runAsGroup: 999
        fsGroup: 999
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: redis
          image: redis:7.4.6-alpine
          args: [sh, /etc/graphexp/start.sh, --maxmemory, 1gb]
          env:
            - {name: REDIS_PASSWORD_FILE, value: /secrets/redis/password}
          ports:
            - {name: redis, containerPort: 6379}
          livenessProbe:
            tcpSocket: {port: redis}
            failureThreshold: 6
          readinessProbe:
            tcpSocket: {port: redis}
            periodSeconds: 2
          resources:
            requests: {cpu: 500m, memory: 1Gi}
            limits: {memory: 2Gi} # Twice maxmemory, for the fork that rewrites the append-only file.
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: data, mountPath: /data}
            - {name: script, mountPath: /etc/graphexp, readOnly: true}
            - {name: redis, mountPath: /secrets/redis, readOnly: true}
      volumes:
        - name: script
          configMap: {name: graphexp-redis}
        - name: redis
          secret: {secretName: graphexp-redis}
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests:
            storage: 8Gi
