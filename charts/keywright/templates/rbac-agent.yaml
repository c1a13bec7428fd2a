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
  # The keys by which agents check the operator's token.
  - nonResourceURLs: [/openid/v1/jwks]
    verbs: [get]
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
  # To make that record again if it is deleted. The policy below allows a signer no other.
  - apiGroups: [""]
    resources: [secrets]
    verbs: [create]
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicy
{{ include "keywright.metadata" (dict "root" . "name" "keywright-signer-secrets" "cluster" true) }}
spec:
  matchConstraints:
    resourceRules:
      - {apiGroups: [""], apiVersions: [v1], operations: [CREATE], resources: [secrets]}
  matchConditions:
    - name: by-a-signer
      expression: request.userInfo.username == 'system:serviceaccount:{{ .Release.Namespace }}:keywright-signer'
  validations:
    - expression: object.metadata.name == 'keywright-pin-attempts' && object.type == 'Opaque'
      message: a signer may make only the Opaque Secret keywright-pin-attempts
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicyBinding
{{ include "keywright.metadata" (dict "root" . "name" "keywright-signer-secrets" "cluster" true) }}
spec:
  policyName: keywright-signer-secrets
  validationActions: [Deny]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
{{ include "keywright.metadata" (dict "root" . "name" "keywright-agent-operator") }}
rules:
  # The token that shows an agent that the caller is the operator.
  - apiGroups: [""]
    resources: [serviceaccounts/token]
    resourceNames: [keywright-operator]
    verbs: [create]
---
{{ include "keywright.binding" (dict "root" . "kind" "Role" "role" "keywright-agent-operator" "account" "keywright-operator") }}
{{- range $kind := list "ClusterRole" "Role" }}
{{- range $caller := list "operator" "signer" }}
---
{{ include "keywright.binding" (dict "root" $ "kind" $kind "role" $name "name" (print $name "-" $caller) "account" (print "keywright-" $caller)) }}
{{- end }}
{{- end }}
{{- end }}
