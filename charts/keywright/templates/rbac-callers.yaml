{{- /* No role grants export or sign-payload, and keywright-cli never has sign-raw: each passes by a profile's claim rules. */}}
{{- $roles := dict
  "sign" (list "signingprofiles/sign" "signingprofiles/verify")
  "token" (list "signingprofiles/token")
  "attest" (list "keyobjects/attest")
  "verify" (list "signingprofiles/verify")
  "sign-raw" (list "keyobjects/sign" "keyobjects/verify" "keyobjects/mac" "keyobjects/verify-mac")
  "verify-raw" (list "keyobjects/verify")
  "encrypt-only" (list "keyobjects/encrypt")
  "encrypt" (list "keyobjects/encrypt" "keyobjects/decrypt" "keyobjects/rewrap") }}
{{- range $job, $resources := $roles }}
{{- $role := print "keywright-" $job }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
{{ include "keywright.metadata" (dict "root" $ "name" $role "cluster" true) }}
rules:
  - apiGroups: [keywright.dev]
    resources: [{{ join ", " $resources }}]
    verbs: [create]
  {{- if has $job (list "sign-raw" "verify-raw" "encrypt") }}
  # The versions and their public keys.
  - apiGroups: [keywright.dev]
    resources: [keyobjects]
    verbs: [get]
  {{- end }}
{{- if and $.Values.rbac.cli (not (has $job (list "sign-raw" "encrypt-only"))) }}
---
{{ include "keywright.binding" (dict "root" $ "kind" "ClusterRole" "role" $role "name" (print "keywright-cli-" $job) "account" "keywright-cli") }}
{{- end }}
{{- end }}
{{- if .Values.rbac.cli }}
---
apiVersion: v1
kind: ServiceAccount
{{ include "keywright.metadata" (dict "root" . "name" "keywright-cli") }}
automountServiceAccountToken: false
{{- end }}
{{- with .Values.rbac.cliUsers }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
{{ include "keywright.metadata" (dict "root" $ "name" "keywright-cli-users") }}
rules:
  # A port-forward. RBAC cannot narrow it to the signers, whose pods' names change.
  - apiGroups: [""]
    resources: [services]
    resourceNames: [keywright-signer]
    verbs: [get]
  - apiGroups: [""]
    resources: [pods]
    verbs: [list]
  - apiGroups: [""]
    resources: [pods/portforward]
    verbs: [get, create]
  # For the CLI of release 0.1.0.
  - apiGroups: [""]
    resources: [services/proxy]
    resourceNames: ["https:keywright-signer:443"]
    verbs: [create]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
{{ include "keywright.metadata" (dict "root" $ "name" "keywright-cli-users") }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: keywright-cli-users}
subjects: {{ toJson . }}
{{- end }}
