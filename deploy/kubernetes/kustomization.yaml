# Copy this folder, set the values below, and create the Secret `perago-credentials`.
# docs/guides/deploying.md has the steps.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization

resources:
  - base

# To scale on the depth of Conductor's queues, with KEDA installed:
# components:
#   - keda

images:
  - name: perago-tasks
    newName: my-tasks
    newTag: "1.0.0"

configMapGenerator:
  - name: perago-settings
    literals:
      - CONDUCTOR_SERVER_URL=http://conductor:8080/api
      - LAKECTL_SERVER_ENDPOINT_URL=http://lakefs:8000
      - PERAGO_FENCE=hard
      - SWEEP_REPOSITORY=sales
