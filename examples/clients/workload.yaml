# A pod that may sign with the profile api, and has its JWKS.
apiVersion: v1
kind: ServiceAccount
metadata: {name: issuer}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata: {name: sign-api}
rules:
  - apiGroups: [keywright.dev]
    resources: [signingprofiles/sign]
    resourceNames: [api]
    verbs: [create]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata: {name: sign-api}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: sign-api}
subjects: [{kind: ServiceAccount, name: issuer}]
---
apiVersion: v1
kind: Pod
metadata: {name: issuer}
spec:
  serviceAccountName: issuer
  containers:
    - name: app
      image: registry.example.com/issuer:1
      volumeMounts: [{name: keywright, mountPath: /var/run/keywright, readOnly: true}] # never subPath
  volumes:
    - name: keywright
      projected:
        sources:
          - serviceAccountToken: {audience: keywright, path: token}
          - configMap: {name: keywright-ca} # ca.crt and url
          - configMap: {name: api-jwks}
