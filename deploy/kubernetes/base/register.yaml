# A Job cannot be changed, so this one removes itself, and the next `kubectl apply` runs it anew.
apiVersion: batch/v1
kind: Job
metadata:
  name: perago-register
spec:
  backoffLimit: 6
  ttlSecondsAfterFinished: 120
  template:
    metadata:
      labels:
        app.kubernetes.io/component: register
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
        - name: register
          image: perago-tasks
          args: [register, tasks]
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
