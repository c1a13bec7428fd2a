# A key that only one node's TPM can use. It needs the agent: see docs/agent.md.
apiVersion: keywright.dev/v1
kind: KeyProvider
metadata: {name: tpm2}
spec:
  backend: tpm2
---
apiVersion: keywright.dev/v1
kind: KeyObject
metadata: {name: node-bound}
spec:
  providerRef: {name: tpm2}
  keys: [{algorithm: ES256}]
---
apiVersion: keywright.dev/v1
kind: SigningProfile
metadata: {name: node-bound}
spec:
  keyObjects: [{name: node-bound}]
