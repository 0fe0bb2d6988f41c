apiVersion: apps/v1
kind: Deployment
metadata:
  name: graphexp-kafka-reader
spec:
  replicas: 1
  selector:
    matchLabels: {app.kubernetes.io/name: graphexp-kafka-reader}
  template:
    metadata:
      labels: {app.kubernetes.io/name: graphexp-kafka-reader}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: reader
          image: graphexp-audit:0.1.0
          # Name your brokers and your topic here.
          args: [graphexp, ingest, --kafka, "kafka.kafka.svc:9092", --topic, reviews]
          env:
            # The service's certificate must be for this name.
            - {name: GRAPHEXP_SERVER, value: "graphexp-service.graphexp.svc:50051"}
            - {name: GRAPHEXP_CA, value: /secrets/reader/ca.pem}
            - name: GRAPHEXP_TOKEN
              valueFrom:
                secretKeyRef: {name: graphexp-kafka-reader, key: token}
          resources:
            requests: {cpu: 250m, memory: 256Mi}
            limits: {memory: 1Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: tmp, mountPath: /tmp}
            - {name: reader, mountPath: /secrets/reader, readOnly: true}
      volumes:
        - name: tmp
          emptyDir: {sizeLimit: 256Mi}
        - name: reader
          secret: {secretName: graphexp-kafka-reader}
