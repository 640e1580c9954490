apiVersion: keda.sh/v1alpha1
kind: ScaledObject
metadata:
  name: perago-worker
spec:
  scaleTargetRef:
    name: perago-worker
  # Never 0: a queue's depth leaves out the attempts that are running.
  minReplicaCount: 1
  maxReplicaCount: 10
  advanced:
    horizontalPodAutoscalerConfig:
      behavior:
        scaleDown:
          # For the same reason, keep this above the running time of your longest task.
          stabilizationWindowSeconds: 900
  # One trigger for each task. KEDA asks from its own namespace, so give Conductor's full name.
  # For a worker with --domain, add &domain=NAME.
  triggers:
    - type: metrics-api
      metadata:
        url: http://conductor.default.svc:8080/api/tasks/queue/size?taskType=sales.clean
        valueLocation: "@this"
        # Waiting tasks for each pod.
        targetValue: "4"
