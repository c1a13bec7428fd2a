{{- $backup := .Values.backup | default dict }}
{{- if $backup.schedule }}
{{- $name := "keywright-backup" }}
{{- $selector := include "keywright.selector" "backup" }}
{{- if not $backup.recipients }}
{{- fail "backup.recipients: give at least one age public key, such as age-keygen prints" }}
{{- end }}
{{- if eq (empty $backup.volume) (empty $backup.bucket) }}
{{- fail "backup: give exactly one of volume and bucket" }}
{{- end }}
apiVersion: v1
kind: ServiceAccount
{{ include "keywright.metadata" (dict "root" . "name" $name "annotations" $backup.serviceAccountAnnotations) }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
{{ include "keywright.metadata" (dict "root" . "name" $name "cluster" true) }}
rules:
  - apiGroups: [keywright.dev]
    resources: [keyproviders, keyobjects, signingprofiles, jwksstores, keypolicies]
    verbs: [list]
  - apiGroups: [""]
    resources: [namespaces]
    verbs: [list]
  - apiGroups: [""]
    resources: [namespaces]
    resourceNames: [kube-system]
    verbs: [get]
---
{{ include "keywright.binding" (dict "root" . "kind" "ClusterRole" "role" $name "account" $name) }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
{{ include "keywright.metadata" (dict "root" . "name" $name) }}
rules:
  - apiGroups: [""]
    resources: [secrets]
    verbs: [list]
  - apiGroups: [""]
    resources: [configmaps]
    resourceNames: [{{ $name }}]
    verbs: [patch]
---
{{ include "keywright.binding" (dict "root" . "kind" "Role" "role" $name "account" $name) }}
---
# Each backup adds its receipt, which the operator and doctor read.
apiVersion: v1
kind: ConfigMap
{{ include "keywright.metadata" (dict "root" . "name" $name) }}
data:
  maxAge: {{ quote $backup.maxAge }}
---
apiVersion: batch/v1
kind: CronJob
{{- $unprobed := dict
  "ignore-check.kube-linter.io/no-liveness-probe" "It runs to its end, within a deadline."
  "ignore-check.kube-linter.io/no-readiness-probe" "It serves nothing." }}
{{ include "keywright.metadata" (dict "root" . "name" $name "labels" (fromYaml $selector) "annotations" $unprobed) }}
spec:
  schedule: {{ quote $backup.schedule }}
  concurrencyPolicy: Forbid
  jobTemplate:
    spec:
      backoffLimit: 3
      activeDeadlineSeconds: 1800
      template:
        metadata:
          labels:
            {{- include "keywright.allLabels" (dict "root" . "labels" (merge (fromYaml $selector) ($backup.podLabels | default dict))) | nindent 12 }}
        spec:
          serviceAccountName: {{ $name }}
          restartPolicy: Never
          enableServiceLinks: false
          securityContext:
            {{- toYaml $backup.podSecurityContext | nindent 12 }}
          containers:
            - name: backup
              image: {{ include "keywright.imageReference" . | quote }}
              imagePullPolicy: {{ .Values.image.pullPolicy }}
              args:
                - backup
                - --keep={{ int $backup.keep }}
                {{- range $backup.recipients }}
                - {{ print "--recipient=" . | quote }}
                {{- end }}
                {{- with $backup.bucket }}
                - {{ print "--bucket=" (toJson .) | quote }}
                - {{ print "/" $backup.prefix | quote }}
                {{- else }}
                - /backups
                {{- end }}
              env:
                - name: KEYWRIGHT_NAMESPACE
                  value: {{ .Release.Namespace | quote }}
                {{- if .Values.image.fips }}
                - {name: KEYWRIGHT_REQUIRE_FIPS, value: "true"}
                {{- end }}
                {{- with $backup.extraEnv }}
                {{- toYaml . | nindent 16 }}
                {{- end }}
              resources:
                {{- toYaml $backup.resources | nindent 16 }}
              securityContext:
                allowPrivilegeEscalation: false
                readOnlyRootFilesystem: true
                capabilities: {drop: [ALL]}
              terminationMessagePolicy: FallbackToLogsOnError
          {{- with $backup.volume }}
              volumeMounts: [{name: backups, mountPath: /backups}]
          volumes: [{{ toJson (merge (dict "name" "backups") .) }}]
          {{- end }}
          {{- with .Values.image.pullSecrets }}
          imagePullSecrets:
            {{- range . }}
            - name: {{ quote . }}
            {{- end }}
          {{- end }}
          {{- with .Values.operator.nodeSelector }}
          nodeSelector: {{ toJson . }}
          {{- end }}
          {{- with .Values.operator.tolerations }}
          tolerations: {{ toJson . }}
          {{- end }}
{{- end }}
