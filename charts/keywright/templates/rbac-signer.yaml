{{- $name := "keywright-signer" -}}
apiVersion: v1
kind: ServiceAccount
{{ include "keywright.metadata" (dict "root" . "name" $name "annotations" .Values.signer.serviceAccountAnnotations) }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
{{ include "keywright.metadata" (dict "root" . "name" $name "cluster" true) }}
rules:
  - apiGroups: [keywright.dev]
    resources: [keyproviders, keyobjects, signingprofiles]
    verbs: [list, watch]
  - apiGroups: [""]
    resources: [namespaces]
    verbs: [list, watch]
  # Its UID tells this cluster from one that was restored from it.
  - apiGroups: [""]
    resources: [namespaces]
    resourceNames: [kube-system]
    verbs: [get]
  - apiGroups: [authentication.k8s.io]
    resources: [tokenreviews]
    verbs: [create]
  - apiGroups: [authorization.k8s.io]
    resources: [subjectaccessreviews]
    verbs: [create]
---
{{ include "keywright.binding" (dict "root" . "kind" "ClusterRole" "role" $name "account" $name) }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
{{ include "keywright.metadata" (dict "root" . "name" $name) }}
rules:
  - apiGroups: [""]
    resources: [secrets]
    verbs: [list, watch]
  # The login challenges that have been used, so that no other replica takes one again.
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    resourceNames: [keywright-logins]
    verbs: [get, create, update]
---
{{ include "keywright.binding" (dict "root" . "kind" "Role" "role" $name "account" $name) }}
