apiVersion: apps/v1
kind: Deployment
metadata:
  name: perago-worker
spec:
  replicas: 2
  strategy:
    rollingUpdate:
      # An image whose tasks cannot be imported never gets ready, and so replaces no pod.
      maxUnavailable: 0
  selector:
    matchLabels:
      app.kubernetes.io/component: worker
  template:
    metadata:
      labels:
        app.kubernetes.io/component: worker
      annotations:
        prometheus.io/scrape: "true"
        prometheus.io/port: "9464"
        prometheus.io/path: /metrics
    spec:
      # The longest worker_shutdown_grace_seconds among the tasks (120 by default), and 15 s to exit.
      terminationGracePeriodSeconds: 135
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              app.kubernetes.io/component: worker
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
        - name: worker
          image: perago-tasks
          args: [start, tasks, -j, "2", --listen, "0.0.0.0:9464"]
          envFrom:
            - configMapRef:
                name: perago-settings
            - secretRef:
                name: perago-credentials
          ports:
            - name: http
              containerPort: 9464
          startupProbe:
            httpGet:
              path: /readyz
              port: http
            periodSeconds: 2
            timeoutSeconds: 5
            failureThreshold: 150
          readinessProbe:
            httpGet:
              path: /readyz
              port: http
            timeoutSeconds: 5
          livenessProbe:
            httpGet:
              path: /healthz
              port: http
            periodSeconds: 20
            timeoutSeconds: 10
          resources:
            requests:
              cpu: "1"
              memory: 1Gi
              ephemeral-storage: 21Gi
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
            - name: scratch
              mountPath: /scratch
      volumes:
        - name: tmp
          emptyDir:
            sizeLimit: 1Gi
        - name: scratch
          emptyDir:
            # 10 GiB of cache (PERAGO_CACHE_SIZE), and 5 GiB for each slot.
            sizeLimit: 20Gi
