# Replace url with your copy of this repository, and the image with the one you pushed.
apiVersion: source.toolkit.fluxcd.io/v1
kind: GitRepository
metadata: {name: keywright, namespace: flux-system}
spec:
  url: https://git.example.com/keywright.git
  ref: {branch: main}
  interval: 10m
---
apiVersion: helm.toolkit.fluxcd.io/v2
kind: HelmRelease
metadata: {name: keywright, namespace: flux-system}
spec:
  interval: 10m
  releaseName: keywright
  targetNamespace: keywright-system
  # Neither Helm nor Flux deletes a namespace that was made this way. It holds your keys.
  install: {createNamespace: true}
  chart:
    spec:
      chart: ./charts/keywright
      sourceRef: {kind: GitRepository, name: keywright}
  values:
    image: {repository: registry.example.com/keywright}
---
apiVersion: kustomize.toolkit.fluxcd.io/v1
kind: Kustomization
metadata: {name: shop-keys, namespace: flux-system}
spec:
  interval: 10m
  # The first try may come before the CRDs.
  retryInterval: 30s
  sourceRef: {kind: GitRepository, name: keywright}
  path: ./examples/gitops/keys
  prune: true
  # Ready once the JWKS is published. Let the workloads' Kustomization depend on this one.
  wait: true
  timeout: 3m
