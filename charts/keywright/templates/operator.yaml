{{- if and .Chart.IsRoot (eq (toString .Values.enabled) "false") }}
{{- fail "enabled=false is only for the condition of a parent chart; to remove Keywright, run helm uninstall" }}
{{- end }}
{{- $args := list
  "--webhook-listen=[::]:9443"
  (printf "--webhook-url=https://keywright-webhook.%s.svc" .Release.Namespace)
  (printf "--signer-url=https://keywright-signer.%s.svc" .Release.Namespace) }}
{{- if .Values.defaultProvider }}
{{- $args = append $args "--default-provider" }}
{{- end }}
{{- if not .Values.importExport }}
{{- $args = append $args "--no-import-export" }}
{{- end }}
{{- $env := list }}
{{- /* `helm upgrade --reuse-values` may bring no gitOps. The operator then has its own default. */}}
{{- $managers := (.Values.gitOps).fieldManagers }}
{{- if kindIs "slice" $managers }}
{{- $env = append $env (dict "name" "KEYWRIGHT_GITOPS_MANAGERS" "value" (join "," $managers)) }}
{{- end -}}
{{ include "keywright.workload" (dict "root" . "component" "operator" "args" $args "env" $env "ports" (dict "webhook" 9443)) }}
