{{- if .Values.agent.enabled }}
{{- $name := "keywright-agent-caller" -}}
# The agent has no role, and no token that the API server takes.
apiVersion: v1
kind: ServiceAccount
{{ include "keywright.metadata" (dict "root" . "name" "keywright-agent") }}
automountServiceAccountToken: false
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
{{ include "keywright.metadata" (dict "root" . "name" $name "cluster" true) }}
rules:
  # For a KeyProvider's nodeSelector.
  - apiGroups: [""]
    resources: [nodes]
    verbs: [list, watch]
  - apiGroups: [authentication.k8s.io]
    resources: [tokenreviews]
    verbs: [create]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
{{ include "keywright.metadata" (dict "root" . "name" $name) }}
rules:
  - apiGroups: [""]
    resources: [pods]
    verbs: [list, watch]
  # A PIN is recorded there before it is sent.
  - apiGroups: [""]
    resources: [secrets]
    resourceNames: [keywright-pin-attempts]
    verbs: [get, update]
{{- range $kind := list "ClusterRole" "Role" }}
{{- range $caller := list "operator" "signer" }}
---
{{ include "keywright.binding" (dict "root" $ "kind" $kind "role" $name "name" (print $name "-" $caller) "account" (print "keywright-" $caller)) }}
{{- end }}
{{- end }}
{{- end }}
