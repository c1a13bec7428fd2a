{{/*
Names are fixed, not taken from the release or an alias: a cluster has one Keywright.

A parent chart's templates replace ours of the same name. One that is called keywright too is
likely to define keywright.labels and keywright.image, so those names are not used here.
*/}}

{{/* The appVersion without its build metadata, since neither a label nor a tag may hold a +. */}}
{{- define "keywright.plainVersion" -}}
{{ .Chart.AppVersion | splitList "+" | first }}
{{- end }}

{{/* Takes root, and the labels of one object, which win over commonLabels. */}}
{{- define "keywright.allLabels" -}}
{{- $own := dict "app.kubernetes.io/name" "keywright" "app.kubernetes.io/version" (include "keywright.plainVersion" .root) }}
{{- /* The component tells our pods and Services apart, so it cannot be common to them. */}}
{{- $common := omit (.root.Values.commonLabels | default dict) "app.kubernetes.io/component" }}
{{- merge $own (.labels | default dict) $common | toYaml }}
{{- end }}

{{/* Takes the component's name. */}}
{{- define "keywright.selector" -}}
app.kubernetes.io/name: keywright
app.kubernetes.io/component: {{ . }}
{{- end }}

{{- define "keywright.imageReference" -}}
{{- with .Values.image -}}
{{ .repository }}{{ if .digest }}@{{ .digest }}{{ else }}:{{ .tag | default (print (include "keywright.plainVersion" $) (ternary "-fips" "" (not (not .fips)))) }}{{ end }}
{{- end }}
{{- end }}

{{/* Takes root, name, and optionally labels, annotations and cluster (true: no namespace). */}}
{{- define "keywright.metadata" -}}
metadata:
  name: {{ .name }}
  {{- if not .cluster }}
  namespace: {{ .root.Release.Namespace | quote }}
  {{- end }}
  labels:
    {{- include "keywright.allLabels" . | nindent 4 }}
  {{- with .annotations }}
  annotations:
    {{- toYaml . | nindent 4 }}
  {{- end }}
{{- end }}

{{/* Takes root, kind (Role or ClusterRole), role, account and optionally name. */}}
{{- define "keywright.binding" -}}
apiVersion: rbac.authorization.k8s.io/v1
kind: {{ .kind }}Binding
{{ include "keywright.metadata" (dict "root" .root "name" (.name | default .role) "cluster" (eq .kind "ClusterRole")) }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: {{ .kind }}, name: {{ .role }}}
subjects:
  - {kind: ServiceAccount, name: {{ .account }}, namespace: {{ .root.Release.Namespace | quote }}}
{{- end }}
