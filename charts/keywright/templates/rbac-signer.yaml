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
  # Reports of usage, which it can add and not change; and for which time they are complete.
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    verbs: [create]
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    resourceNames: [keywright-usage]
    verbs: [get]
---
{{ include "keywright.binding" (dict "root" . "kind" "Role" "role" $name "account" $name) }}
---
# RBAC cannot limit a creation by name. Without this, a signer could make the operator's Lease.
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicy
{{ include "keywright.metadata" (dict "root" . "name" "keywright-signer-leases" "cluster" true) }}
spec:
  matchConstraints:
    resourceRules:
      - {apiGroups: [coordination.k8s.io], apiVersions: [v1], operations: [CREATE], resources: [leases]}
  matchConditions:
    - name: by-a-signer
      expression: request.userInfo.username == 'system:serviceaccount:{{ .Release.Namespace }}:{{ $name }}'
  validations:
    - expression: object.metadata.name == 'keywright-logins' || object.metadata.name.startsWith('keywright-usage-')
      message: a signer may make only its reports of usage, and the Lease keywright-logins
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicyBinding
{{ include "keywright.metadata" (dict "root" . "name" "keywright-signer-leases" "cluster" true) }}
spec:
  policyName: keywright-signer-leases
  validationActions: [Deny]
