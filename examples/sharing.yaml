# One namespace signs. Another gets a copy of its JWKS, and a third publishes the keys in a set of its own.
apiVersion: v1
kind: Namespace
metadata: {name: identity}
---
apiVersion: v1
kind: Namespace
metadata:
  name: shop
  labels: {verifies: login}
  annotations: {keywright.dev/accept-from: identity}
---
apiVersion: v1
kind: Namespace
metadata: {name: gateway}
---
apiVersion: keywright.dev/v1
kind: KeyObject
metadata: {name: login, namespace: identity}
spec:
  keys: [{algorithm: ES256}]
  shareWith: [gateway]
---
apiVersion: keywright.dev/v1
kind: SigningProfile
metadata: {name: login, namespace: identity}
spec:
  keyObjects: [{name: login}]
  kid: Thumbprint
  publish:
    namespaceSelector: {matchLabels: {verifies: login}}
---
apiVersion: keywright.dev/v1
kind: SigningProfile
metadata: {name: edge, namespace: gateway}
spec:
  keyObjects: [{name: login, namespace: identity}]
  kid: Thumbprint # gives the same kids as the profile that signs
