# The ConfigMap and the Secret, both named keytoll, are yours to make: see docs/deploying.md.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [gateway.yaml, accounts.yaml, billing.yaml, notifier.yaml, console.yaml]
images:
  - name: keytoll
    newName: registry.example.com/keytoll  # where you pushed the image
    newTag: 0.2.0
