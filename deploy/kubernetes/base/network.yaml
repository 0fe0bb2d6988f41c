# Redis holds results, and takes jobs from whoever can log in. Only our own pods may reach it.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: graphexp-redis
spec:
  podSelector:
    matchLabels: {app.kubernetes.io/name: graphexp-redis}
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchExpressions:
              - key: app.kubernetes.io/name
                operator: In
                values: [graphexp-service, graphexp-worker]
      ports:
        - port: redis
