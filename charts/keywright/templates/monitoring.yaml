{{- $marker := dict "app.kubernetes.io/component" "metrics" -}}
apiVersion: v1
kind: Service
{{ include "keywright.metadata" (dict "root" . "name" "keywright-metrics" "labels" $marker) }}
spec:
  {{- /* It has the cluster's first IP family only, so that no pod is scraped twice. */}}
  clusterIP: None
  # A replica that is not ready has the most to tell.
  publishNotReadyAddresses: true
  selector:
    app.kubernetes.io/name: keywright
  ports:
    - {name: metrics, port: 8081, targetPort: metrics, protocol: TCP}
{{- with .Values.monitoring.serviceMonitor }}
{{- if .enabled }}
---
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
{{ include "keywright.metadata" (dict "root" $ "name" "keywright" "labels" .labels) }}
spec:
  selector:
    matchLabels:
      {{- include "keywright.selector" "metrics" | nindent 6 }}
  endpoints:
    - {port: metrics, path: /metrics, interval: {{ .interval }}}
{{- end }}
{{- end }}
{{- with .Values.monitoring.prometheusRule }}
{{- if .enabled }}
---
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
{{ include "keywright.metadata" (dict "root" $ "name" "keywright" "labels" .labels) }}
spec:
  {{- $.Files.Get "files/alerts.yaml" | trim | nindent 2 }}
{{- end }}
{{- end }}
{{- with .Values.monitoring.dashboard }}
{{- if .enabled }}
---
apiVersion: v1
kind: ConfigMap
{{ include "keywright.metadata" (dict "root" $ "name" "keywright-dashboard" "labels" .labels) }}
data:
  keywright.json: |
    {{- $.Files.Get "files/dashboard.json" | trim | nindent 4 }}
{{- end }}
{{- end }}
