apiVersion: v1
kind: Service
{{ include "keywright.metadata" (dict "root" . "name" "keywright-webhook") }}
spec:
  selector:
    {{- include "keywright.selector" "operator" | nindent 4 }}
  ports:
    - {name: https, port: 443, targetPort: webhook, protocol: TCP}
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingWebhookConfiguration
{{ include "keywright.metadata" (dict "root" . "name" "keywright" "cluster" true) }}
webhooks:
  - name: validate.keywright.dev
    admissionReviewVersions: [v1]
    # The operator fills in caBundle.
    clientConfig:
      service: {name: keywright-webhook, namespace: {{ .Release.Namespace | quote }}, path: /validate, port: 443}
    rules:
      - apiGroups: [keywright.dev]
        apiVersions: [v1]
        operations: [CREATE, UPDATE]
        resources: [jwksstores, keyobjects, keypolicies, keyproviders, signingprofiles]
        scope: "*"
      # Only to warn that the provider still holds keys.
      - apiGroups: [keywright.dev]
        apiVersions: [v1]
        operations: [DELETE]
        resources: [keyproviders]
        scope: "*"
    matchConditions:
      - name: changes-the-spec
        expression: >-
          request.operation != 'UPDATE' || !has(object.metadata.deletionTimestamp)
          && object.spec != oldObject.spec
          && object.spec.?revoke.orValue([]) == oldObject.spec.?revoke.orValue([])
    # The controllers apply the same rules, so an operator that is down blocks nobody.
    failurePolicy: Ignore
    sideEffects: None
    timeoutSeconds: 5
