{{/* A Deployment and its disruption budget. Takes root, component, args, ports and optionally env. */}}
{{- define "keywright.workload" -}}
{{- $all := .root.Values }}
{{- $own := get $all .component }}
{{- $name := printf "keywright-%s" .component }}
{{- $selector := include "keywright.selector" .component }}
{{- $metadata := include "keywright.metadata" (dict "root" .root "name" $name "labels" (fromYaml $selector)) -}}
apiVersion: apps/v1
kind: Deployment
{{ $metadata }}
spec:
  {{- if not (kindIs "invalid" $own.replicas) }}
  replicas: {{ int $own.replicas }}
  {{- end }}
  strategy:
    type: RollingUpdate
    rollingUpdate: {maxUnavailable: 0, maxSurge: 1}
  selector:
    matchLabels:
      {{- $selector | nindent 6 }}
  template:
    metadata:
      labels:
        {{- include "keywright.allLabels" (dict "root" .root "labels" (merge (fromYaml $selector) $own.podLabels)) | nindent 8 }}
      {{- with $own.podAnnotations }}
      annotations:
        {{- toYaml . | nindent 8 }}
      {{- end }}
    spec:
      serviceAccountName: {{ $name }}
      {{- /* The links of our own Services would be variables named KEYWRIGHT_*, like the settings. */}}
      enableServiceLinks: false
      securityContext:
        {{- toYaml $own.podSecurityContext | nindent 8 }}
      containers:
        - name: {{ .component }}
          image: {{ include "keywright.imageReference" .root | quote }}
          imagePullPolicy: {{ $all.image.pullPolicy }}
          args:
            - {{ .component }}
            {{- $shared := list
              "--health-listen=[::]:8081"
              (print "--clock-skew=" $all.clockSkew)
              (print "--signer-staleness=" $all.signerStaleness)
              (print "--mount-lag=" $all.mountLag)
              (print "--log-format=" $all.log.format)
              (print "--log-level=" $all.log.level) }}
            {{- concat .args $shared $own.extraArgs | toYaml | nindent 12 }}
          env:
            - name: KEYWRIGHT_NAMESPACE
              value: {{ .root.Release.Namespace | quote }}
            {{- if $all.image.fips }}
            - {name: KEYWRIGHT_REQUIRE_FIPS, value: "true"}
            {{- end }}
            {{- with concat (.env | default list) ($own.extraEnv | default list) }}
            {{- toYaml . | nindent 12 }}
            {{- end }}
          ports:
            {{- range $port, $number := .ports }}
            - {name: {{ $port }}, containerPort: {{ $number }}, protocol: TCP}
            {{- end }}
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
          lifecycle:
            {{- /* Nodes go on sending connections until they have seen the endpoint go. */}}
            preStop:
              sleep: {seconds: 10}
          resources:
            {{- toYaml $own.resources | nindent 12 }}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          terminationMessagePolicy: FallbackToLogsOnError
          {{- with $own.extraVolumeMounts }}
          volumeMounts:
            {{- toYaml . | nindent 12 }}
          {{- end }}
      {{- with $own.extraVolumes }}
      volumes:
        {{- toYaml . | nindent 8 }}
      {{- end }}
      {{- with $all.image.pullSecrets }}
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
      affinity:
        {{- with $own.affinity }}
        {{- toYaml . | nindent 8 }}
        {{- else }}
        podAntiAffinity:
          preferredDuringSchedulingIgnoredDuringExecution:
            - weight: 100
              podAffinityTerm:
                topologyKey: kubernetes.io/hostname
                labelSelector:
                  matchLabels:
                    {{- $selector | nindent 20 }}
        {{- end }}
      topologySpreadConstraints:
        {{- with $own.topologySpreadConstraints }}
        {{- toYaml . | nindent 8 }}
        {{- else }}
        - topologyKey: topology.kubernetes.io/zone
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              {{- $selector | nindent 14 }}
        {{- end }}
{{- if $own.disruptionBudget.enabled }}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
{{ $metadata }}
spec:
  maxUnavailable: {{ $own.disruptionBudget.maxUnavailable }}
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels:
      {{- $selector | nindent 6 }}
{{- end }}
{{- end }}
