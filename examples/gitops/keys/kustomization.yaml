# What a team keeps in Git. The same folder serves Flux and Argo CD.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: shop
resources: [keys.yaml]
labels:
  - pairs: {app.kubernetes.io/instance: shop-keys}
