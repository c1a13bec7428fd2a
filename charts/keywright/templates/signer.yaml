{{- $args := list
  "--listen=[::]:8443"
  "--public-listen=[::]:8080"
  (print "--login-lifetime=" .Values.signer.loginLifetime)
  (printf "--rate-limit=%d" (int .Values.signer.rateLimit)) }}
{{- if .Values.signer.requireAudit }}
{{- $args = append $args "--require-audit" }}
{{- end }}
{{- if not .Values.importExport }}
{{- $args = append $args "--no-import-export" }}
{{- end }}
{{- with .Values.signer.unsealWait }}
{{- $args = append $args (print "--unseal-wait=" .) }}
{{- end }}
{{- $short := printf "keywright-signer.%s" .Release.Namespace }}
{{- $hosts := list (print $short ".svc") (print $short ".svc." .Values.clusterDomain) $short "keywright-signer" }}
{{- range concat $hosts .Values.signer.extraHosts }}
{{- $args = append $args (print "--host=" .) }}
{{- end -}}
{{ include "keywright.workload" (dict "root" . "component" "signer" "args" $args "ports" (dict "https" 8443 "http" 8080)) }}
---
apiVersion: v1
kind: Service
{{ include "keywright.metadata" (dict "root" . "name" "keywright-signer") }}
spec:
  {{- with .Values.signer.ipFamilyPolicy }}
  ipFamilyPolicy: {{ . }}
  {{- end }}
  selector:
    {{- include "keywright.selector" "signer" | nindent 4 }}
  ports:
    - {name: https, port: 443, targetPort: https, protocol: TCP}
    - {name: http, port: 80, targetPort: http, protocol: TCP}
