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
    {{- if $.Values.agent.enabled }}
    - ports: [{port: 7443, protocol: TCP}]
      to:
        - podSelector:
            matchLabels:
              {{- include "keywright.selector" "agent" | nindent 14 }}
    {{- end }}
  {{- end }}
{{- end }}
{{- if .Values.agent.enabled }}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
{{ include "keywright.metadata" (dict "root" . "name" "keywright-agent") }}
spec:
  podSelector:
    matchLabels:
      {{- include "keywright.selector" "agent" | nindent 6 }}
  policyTypes: [Ingress, Egress]
  ingress:
    - ports: [{port: 7443, protocol: TCP}]
      from:
        {{- range list "operator" "signer" }}
        - podSelector:
            matchLabels:
              {{- include "keywright.selector" . | nindent 14 }}
        {{- end }}
    - ports: [{port: 8081, protocol: TCP}]
      {{- with $policy.metricsFrom }}
      from:
        {{- toYaml . | nindent 8 }}
      {{- end }}
  {{- with $policy.agentEgress }}
  egress:
    {{- toYaml . | nindent 4 }}
  {{- end }}
{{- end }}
{{- end }}
