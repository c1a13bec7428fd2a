{{- $name := "keywright-operator" -}}
apiVersion: v1
kind: ServiceAccount
{{ include "keywright.metadata" (dict "root" . "name" $name "annotations" .Values.operator.serviceAccountAnnotations) }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
{{ include "keywright.metadata" (dict "root" . "name" $name "cluster" true) }}
rules:
  # patch is for the finalizer.
  - apiGroups: [keywright.dev]
    resources: [keyproviders]
    verbs: [get, list, watch, patch{{ if .Values.defaultProvider }}, create{{ end }}]
  # patch is for one annotation and the finalizer.
  - apiGroups: [keywright.dev]
    resources: [keyobjects, signingprofiles, jwksstores]
    verbs: [get, list, watch, patch]
  - apiGroups: [keywright.dev]
    resources: [keypolicies]
    verbs: [list, watch]
  - apiGroups: [keywright.dev]
    resources: [keyproviders/status, keyobjects/status, signingprofiles/status, jwksstores/status, keypolicies/status]
    verbs: [patch]
  - apiGroups: [""]
    resources: [namespaces]
    verbs: [get, list, watch]
  - apiGroups: [""]
    resources: [configmaps]
    verbs: [get, list, watch, create, update, delete]
  {{- if .Values.importExport }}
  # Import and export.
  - apiGroups: [""]
    resources: [secrets]
    verbs: [get, list, watch, create, update, delete]
  {{- end }}
  - apiGroups: [events.k8s.io]
    resources: [events]
    verbs: [create]
  - apiGroups: [admissionregistration.k8s.io]
    resources: [validatingwebhookconfigurations]
    resourceNames: [keywright]
    verbs: [list, watch, update]
---
{{ include "keywright.binding" (dict "root" . "kind" "ClusterRole" "role" $name "account" $name) }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
{{ include "keywright.metadata" (dict "root" . "name" $name) }}
rules:
  - apiGroups: [""]
    resources: [secrets]
    verbs: [get, list, watch, create, update, delete]
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    verbs: [get, list, watch, create, patch, update, delete]
---
{{ include "keywright.binding" (dict "root" . "kind" "Role" "role" $name "account" $name) }}
