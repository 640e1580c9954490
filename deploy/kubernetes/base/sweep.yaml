# Deletes the private branches that crashes left behind. Add a container for each further repository.
apiVersion: batch/v1
kind: CronJob
metadata:
  name: perago-sweep
spec:
  schedule: "*/15 * * * *"
  concurrencyPolicy: Forbid
  jobTemplate:
    spec:
      backoffLimit: 0
      activeDeadlineSeconds: 840
      template:
        metadata:
          labels:
            app.kubernetes.io/component: sweep
        spec:
          restartPolicy: Never
          automountServiceAccountToken: false
          # A Service named perago-anything would otherwise add PERAGO_* variables.
          enableServiceLinks: false
          securityContext:
            runAsNonRoot: true
            runAsUser: 10001
            fsGroup: 10001
            seccompProfile:
              type: RuntimeDefault
          containers:
            - name: sweep
              image: perago-tasks
              args: [sweep, "$(SWEEP_REPOSITORY)"]
              envFrom:
                - configMapRef:
                    name: perago-settings
                - secretRef:
                    name: perago-credentials
              resources:
                requests:
                  cpu: 100m
                  memory: 256Mi
                limits:
                  memory: 1Gi
              securityContext:
                readOnlyRootFilesystem: true
                allowPrivilegeEscalation: false
                capabilities:
                  drop: [ALL]
              volumeMounts:
                - name: tmp
                  mountPath: /tmp
          volumes:
            - name: tmp
              emptyDir:
                sizeLimit: 1Gi
