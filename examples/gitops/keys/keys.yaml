apiVersion: v1
kind: Namespace
metadata:
  name: shop
  # A namespace that is deleted and made again does not get its keys back by itself.
  annotations:
    argocd.argoproj.io/sync-options: Prune=false,Delete=false
    kustomize.toolkit.fluxcd.io/prune: disabled
---
apiVersion: keywright.dev/v1
kind: KeyObject
metadata:
  name: checkout
  # Pruning would stop its signing. The keys would stay, since deletionPolicy is Retain.
  annotations:
    argocd.argoproj.io/sync-options: Prune=false,Delete=false
    kustomize.toolkit.fluxcd.io/prune: disabled
spec:
  keys: [{algorithm: ES256}]
  rotation:
    every: 30d
    # Commit any other text here to rotate once.
    trigger: first
---
apiVersion: keywright.dev/v1
kind: SigningProfile
metadata:
  name: checkout
spec:
  keyObjects: [{name: checkout}]
  token: {issuer: "https://shop.example.com", maxTTL: 15m}
