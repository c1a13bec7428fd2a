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
{{- end -}}
{{ include "keywright.workload" (dict "root" . "component" "operator" "args" $args "ports" (dict "webhook" 9443)) }}
