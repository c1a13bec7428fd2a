# The Secrets in this namespace are your keys. It is not part of the kustomization, so that
# neither `kubectl delete -k` nor pruning can take them.
apiVersion: v1
kind: Namespace
metadata:
  name: keywright-system
  labels:
    pod-security.kubernetes.io/enforce: restricted
    pod-security.kubernetes.io/warn: restricted
  annotations:
    argocd.argoproj.io/sync-options: Prune=false,Delete=false
    kustomize.toolkit.fluxcd.io/prune: disabled
