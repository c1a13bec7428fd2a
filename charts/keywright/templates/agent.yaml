{{- $own := .Values.agent }}
{{- if $own.enabled }}
{{- $args := list }}
{{- range $name, $path := $own.pkcs11Modules }}
{{- $args = append $args (printf "--pkcs11-module=%s=%s" $name $path) }}
{{- end }}
{{- with $own.smartcardhsmModule }}
{{- $args = append $args (print "--smartcardhsm-module=" .) }}
{{- end }}
{{- with $own.tpm }}
{{- $args = append $args (print "--tpm=device:" .) }}
{{- end }}
{{- if $own.yubikeys }}
{{- $args = append $args "--yubikeys" }}
{{- end }}
{{- if not (concat $args $own.extraArgs) }}
{{- fail "agent.enabled needs one of agent.pkcs11Modules, agent.smartcardhsmModule, agent.tpm and agent.yubikeys" }}
{{- end }}
{{- $selector := include "keywright.selector" "agent" -}}
apiVersion: apps/v1
kind: DaemonSet
{{ include "keywright.metadata" (dict "root" . "name" "keywright-agent" "labels" (fromYaml $selector)) }}
spec:
  # One node at a time, and its devices are open again before the next goes.
  minReadySeconds: 10
  updateStrategy:
    type: RollingUpdate
    rollingUpdate: {maxUnavailable: 1}
  selector:
    matchLabels:
      {{- $selector | nindent 6 }}
  template:
    metadata:
      labels:
        {{- include "keywright.allLabels" (dict "root" . "labels" (merge (fromYaml $selector) $own.podLabels)) | nindent 8 }}
      {{- with $own.podAnnotations }}
      annotations:
        {{- toYaml . | nindent 8 }}
      {{- end }}
    spec:
      serviceAccountName: keywright-agent
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        {{- toYaml $own.podSecurityContext | nindent 8 }}
      containers:
        - name: agent
          image: {{ $own.image | default (include "keywright.imageReference" .) | quote }}
          imagePullPolicy: {{ .Values.image.pullPolicy }}
          args:
            - agent
            {{- $shared := list
              "--listen=[::]:7443"
              "--health-listen=[::]:8081"
              "--ca-file=/keywright/ca.crt"
              "--token-file=/keywright/token"
              (print "--log-format=" .Values.log.format)
              (print "--log-level=" .Values.log.level) }}
            {{- concat $shared $args $own.extraArgs | toYaml | nindent 12 }}
          env:
            {{- /* Not a flag, so that an agent.image of an earlier release still starts. */}}
            - {name: KEYWRIGHT_CLUSTER_KEYS_FILE, value: /keywright/cluster-keys.json}
            {{- if .Values.image.fips }}
            - {name: KEYWRIGHT_REQUIRE_FIPS, value: "true"}
            {{- end }}
            {{- with $own.extraEnv }}
            {{- toYaml . | nindent 12 }}
            {{- end }}
          ports:
            {{- /* Callers find the port by this name. */}}
            - {name: agent, containerPort: 7443, protocol: TCP}
            - {name: metrics, containerPort: 8081, protocol: TCP}
          startupProbe:
            httpGet: {path: /healthz, port: metrics}
            periodSeconds: 2
            timeoutSeconds: 5
            failureThreshold: 60
          livenessProbe:
            httpGet: {path: /healthz, port: metrics}
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet: {path: /readyz, port: metrics}
            periodSeconds: 5
            timeoutSeconds: 5
          resources:
            {{- toYaml $own.resources | nindent 12 }}
          securityContext:
            {{- if $own.privileged }}
            privileged: true
            {{- else }}
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
            {{- end }}
            readOnlyRootFilesystem: true
          terminationMessagePolicy: FallbackToLogsOnError
          volumeMounts:
            - {name: keywright, mountPath: /keywright, readOnly: true}
            {{- if $own.pcscdDirectory }}
            - {name: pcscd, mountPath: /run/pcscd, readOnly: true}
            {{- end }}
            {{- with $own.extraVolumeMounts }}
            {{- toYaml . | nindent 12 }}
            {{- end }}
      volumes:
        - name: keywright
          projected:
            sources:
              - configMap: {name: keywright-ca, items: [{key: ca.crt, path: ca.crt}]}
              - configMap: {name: keywright-cluster-keys, optional: true, items: [{key: jwks.json, path: cluster-keys.json}]}
              - serviceAccountToken: {audience: keywright-agent, path: token}
        {{- with $own.pcscdDirectory }}
        {{- /* The folder and not the socket, which a restart of pcscd replaces. */}}
        - name: pcscd
          hostPath: {path: {{ quote . }}, type: Directory}
        {{- end }}
        {{- with $own.extraVolumes }}
        {{- toYaml . | nindent 8 }}
        {{- end }}
      {{- with .Values.image.pullSecrets }}
      imagePullSecrets:
        {{- range . }}
        - name: {{ quote . }}
        {{- end }}
      {{- end }}
      {{- with $own.priorityClassName }}
      priorityClassName: {{ quote . }}
      {{- end }}
      {{- with $own.nodeSelector }}
      nodeSelector:
        {{- toYaml . | nindent 8 }}
      {{- end }}
      {{- with $own.tolerations }}
      tolerations:
        {{- toYaml . | nindent 8 }}
      {{- end }}
      {{- with $own.affinity }}
      affinity:
        {{- toYaml . | nindent 8 }}
      {{- end }}
{{- end }}
