apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization

resources:
  - worker.yaml
  - disruption-budget.yaml
  - register.yaml
  - sweep.yaml

labels:
  - pairs:
      app.kubernetes.io/name: perago
    includeSelectors: true
