# One ES256 key that rotates every 90 days. Its JWKS is in the ConfigMap api-jwks.
apiVersion: keywright.dev/v1
kind: KeyObject
metadata: {name: api}
spec:
  keys: [{algorithm: ES256}]
---
apiVersion: keywright.dev/v1
kind: SigningProfile
metadata: {name: api}
spec:
  keyObjects: [{name: api}]
