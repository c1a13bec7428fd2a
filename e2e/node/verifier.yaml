# It verifies from its mounted JWKS, and knows nothing else of Keywright.
apiVersion: v1
kind: Pod
metadata: {name: verifier}
spec:
  automountServiceAccountToken: false
  restartPolicy: Never
  securityContext: {runAsNonRoot: true, seccompProfile: {type: RuntimeDefault}}
  containers:
    - name: verifier
      image: localhost/workload:test
      args: [verify]
      readinessProbe: {tcpSocket: {port: 8080}, timeoutSeconds: 10}
      resources: {requests: {cpu: 500m}}
      securityContext: {allowPrivilegeEscalation: false, capabilities: {drop: [ALL]}}
      volumeMounts: [{name: jwks, mountPath: /jwks}]
  volumes: [{name: jwks, configMap: {name: api-jwks}}]
