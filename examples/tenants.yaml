# A profile that takes, by label, the keys of its tenant, from a provider that holds only asymmetric keys.
apiVersion: keywright.dev/v1
kind: KeyProvider
metadata: {name: pkcs8}
spec:
  backend: pkcs8
---
apiVersion: keywright.dev/v1
kind: KeyObject
metadata:
  name: acme
  labels: {purpose: tenant-tokens}
spec:
  keyID: pkcs8:acme
  keys: [{algorithm: EdDSA}]
  tenantScope: [acme]
---
apiVersion: keywright.dev/v1
kind: SigningProfile
metadata: {name: acme}
spec:
  tenant: acme
  keyObjects: [{selector: {matchLabels: {purpose: tenant-tokens}}}]
