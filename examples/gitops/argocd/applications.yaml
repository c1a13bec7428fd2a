# Replace repoURL with your copy of this repository, and the image with the one you pushed.
apiVersion: argoproj.io/v1alpha1
kind: Application
metadata: {name: keywright, namespace: argocd}
spec:
  project: default
  source:
    repoURL: https://git.example.com/keywright.git
    targetRevision: main
    path: charts/keywright
    helm:
      valuesObject:
        image: {repository: registry.example.com/keywright}
  destination: {server: https://kubernetes.default.svc, namespace: keywright-system}
  syncPolicy:
    automated: {prune: true, selfHeal: true}
    # Argo CD does not delete a namespace that it made this way. It holds your keys.
    syncOptions: [CreateNamespace=true, ServerSideApply=true]
    managedNamespaceMetadata:
      labels: {pod-security.kubernetes.io/enforce: restricted}
---
apiVersion: argoproj.io/v1alpha1
kind: Application
metadata:
  name: shop-keys
  namespace: argocd
  # With ServerSideApply, the default diff takes the defaults in a KeyObject's lists for drift.
  annotations: {argocd.argoproj.io/compare-options: ServerSideDiff=true}
spec:
  project: default
  source:
    repoURL: https://git.example.com/keywright.git
    targetRevision: main
    path: examples/gitops/keys
  destination: {server: https://kubernetes.default.svc, namespace: shop}
  syncPolicy:
    automated: {prune: true, selfHeal: true}
    syncOptions: [ServerSideApply=true]
    # The first sync may come before the CRDs.
    retry: {limit: 10}
