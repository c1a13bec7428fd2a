# A program that reads its key once, at its start. Reloader restarts it when the Secret api-key changes.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: holder
  annotations: {secret.reloader.stakater.com/reload: api-key}
spec:
  selector: {matchLabels: {app: holder}}
  template:
    metadata: {labels: {app: holder}}
    spec:
      securityContext: {runAsNonRoot: true, seccompProfile: {type: RuntimeDefault}}
      containers:
        - name: app
          image: registry.example.com/app:1
          securityContext: {allowPrivilegeEscalation: false, capabilities: {drop: [ALL]}}
          volumeMounts: [{name: key, mountPath: /var/run/key, readOnly: true}]
      volumes: [{name: key, secret: {secretName: api-key}}]
