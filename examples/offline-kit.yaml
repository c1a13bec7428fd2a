# A profile that signs offline kits and nothing else, and the right to sign with it.
apiVersion: v1
kind: Namespace
metadata: {name: kits}
---
apiVersion: keywright.dev/v1
kind: KeyObject
metadata: {name: kit, namespace: kits}
spec:
  keys: [{algorithm: EdDSA}]   # its signatures are not random, so a kit's bytes can be made again
  rotation: {every: 365d}
---
apiVersion: keywright.dev/v1
kind: SigningProfile
metadata: {name: kit, namespace: kits}
spec:
  keyObjects: [{name: kit}]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata: {name: sign-kits, namespace: kits}
rules:
  - apiGroups: [keywright.dev]
    resources: [signingprofiles/sign-payload]
    resourceNames: [kit]
    verbs: [create]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata: {name: sign-kits, namespace: kits}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: sign-kits}
subjects:
  - {kind: ServiceAccount, name: keywright-cli, namespace: keywright-system}   # administrators
