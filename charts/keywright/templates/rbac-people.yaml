{{- if .Values.rbac.aggregate }}
{{- $into := "rbac.authorization.k8s.io/aggregate-to-" -}}
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
{{ include "keywright.metadata" (dict "root" . "name" "keywright-view" "cluster" true "labels" (dict (print $into "view") "true")) }}
rules:
  - apiGroups: [keywright.dev]
    resources: [keyproviders, keyobjects, signingprofiles, jwksstores, keypolicies]
    verbs: [get, list, watch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
{{ include "keywright.metadata" (dict "root" . "name" "keywright-edit" "cluster" true "labels" (dict (print $into "edit") "true")) }}
rules:
  - apiGroups: [keywright.dev]
    resources: [signingprofiles]
    verbs: [create, update, patch, delete, deletecollection]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
{{ include "keywright.metadata" (dict "root" . "name" "keywright-admin" "cluster" true "labels" (dict (print $into "admin") "true")) }}
rules:
  - apiGroups: [keywright.dev]
    resources: [keyobjects]
    verbs: [create, update, patch, delete, deletecollection]
  # So that a namespace's admin can let its workloads call the signer.
  - apiGroups: [rbac.authorization.k8s.io]
    resources: [clusterroles]
    resourceNames:
      - keywright-sign
      - keywright-token
      - keywright-verify
      - keywright-sign-raw
      - keywright-verify-raw
      - keywright-encrypt
      - keywright-encrypt-only
      - keywright-attest
    verbs: [bind]
{{- end }}
---
# These are cluster-scoped, so a role in a team's namespace does not show them.
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
{{ include "keywright.metadata" (dict "root" . "name" "keywright-view-platform" "cluster" true) }}
rules:
  - apiGroups: [keywright.dev]
    resources: [keyproviders, keypolicies, jwksstores]
    verbs: [get, list, watch]
{{- with concat .Values.rbac.platformViewers .Values.rbac.cliUsers }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
{{ include "keywright.metadata" (dict "root" $ "name" "keywright-view-platform" "cluster" true) }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: keywright-view-platform}
subjects: {{ toJson . }}
{{- end }}
