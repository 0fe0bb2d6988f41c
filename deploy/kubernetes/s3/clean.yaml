apiVersion: batch/v1
kind: CronJob
metadata:
  name: graphexp-clean
spec:
  jobTemplate:
    spec:
      template:
        spec:
          containers:
            - name: clean
              args: [graphexp, snapshots, clean, $(GRAPHEXP_SNAPSHOT)]
              envFrom:
                - configMapRef: {name: graphexp-settings}
                - secretRef: {name: graphexp-s3}
          volumes:
            - {name: snapshots, persistentVolumeClaim: null, emptyDir: {}}
