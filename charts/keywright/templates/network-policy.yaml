{{- $policy := .Values.networkPolicy }}
{{- if $policy.enabled }}
{{- $components := dict
  "operator" (dict "9443" $policy.webhookFrom "8081" $policy.metricsFrom)
  "signer" (dict "8443" $policy.signerFrom "8080" $policy.publicFrom "8081" $policy.metricsFrom) }}
{{- range $component, $ports := $components }}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
{{ include "keywright.metadata" (dict "root" $ "name" (print "keywright-" $component)) }}
spec:
  podSelector:
    matchLabels:
      {{- include "keywright.selector" $component | nindent 6 }}
  policyTypes: [Ingress{{ if $policy.egress }}, Egress{{ end }}]
  ingress:
    {{- range $port, $peers := $ports }}
    - ports: [{port: {{ $port }}, protocol: TCP}]
      {{- with $peers }}
      from:
        {{- toYaml . | nindent 8 }}
      {{- end }}
    {{- end }}
  {{- with $policy.egress }}
  egress:
    {{- toYaml . | nindent 4 }}
  {{- end }}
{{- end }}
{{- end }}
