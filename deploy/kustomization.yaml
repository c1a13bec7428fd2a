# The chart with its default values. Apply namespace.yaml first; see docs/install.md.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [crds.yaml, rbac.yaml, keywright.yaml]
