apiVersion: v1
kind: ServiceAccount
metadata: {name: keywright-operator, namespace: keywright-system}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata: {name: keywright-operator}
rules:
  - apiGroups: [keywright.dev]
    resources: [keyproviders]
    verbs: [list, watch]
  - apiGroups: [keywright.dev]
    resources: [keyobjects, signingprofiles]
    verbs: [get, list, watch, patch]
  - apiGroups: [keywright.dev]
    resources: [keyproviders/status, keyobjects/status, signingprofiles/status]
    verbs: [patch]
  - apiGroups: [""]
    resources: [namespaces]
    verbs: [get, list, watch]
  - apiGroups: [""]
    resources: [configmaps]
    verbs: [get, list, watch, create, update, delete]
  - apiGroups: [events.k8s.io]
    resources: [events]
    verbs: [create]
  - apiGroups: [admissionregistration.k8s.io]
    resources: [validatingwebhookconfigurations]
    resourceNames: [keywright]
    verbs: [list, watch, update]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata: {name: keywright-operator}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: keywright-operator}
subjects: [{kind: ServiceAccount, name: keywright-operator, namespace: keywright-system}]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata: {name: keywright-operator, namespace: keywright-system}
rules:
  - apiGroups: [""]
    resources: [secrets]
    verbs: [get, list, watch, create, update, delete]
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    verbs: [get, list, watch, create, patch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata: {name: keywright-operator, namespace: keywright-system}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: keywright-operator}
subjects: [{kind: ServiceAccount, name: keywright-operator, namespace: keywright-system}]
