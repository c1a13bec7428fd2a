# A pod whose program reads a token of the profile api from /var/run/token/jwt, and calls no API for it.
apiVersion: v1
kind: ServiceAccount
metadata: {name: reader}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata: {name: reader}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: keywright-token}
subjects: [{kind: ServiceAccount, name: reader}]
---
apiVersion: v1
kind: Pod
metadata: {name: reader}
spec:
  serviceAccountName: reader
  # The file's group, so that a program under any user can read it.
  securityContext: {fsGroup: 65532, runAsNonRoot: true, seccompProfile: {type: RuntimeDefault}}
  initContainers:
    - name: token
      image: registry.example.com/keywright:1 # the image of your installation
      restartPolicy: Always
      args: [token, api, --to, /var/run/token/jwt, --watch]
      # The program starts only once the file is there.
      startupProbe:
        exec: {command: [keywright, token, api, --to, /var/run/token/jwt, --probe]}
        periodSeconds: 2
        timeoutSeconds: 10
        failureThreshold: 150
      resources: {requests: {cpu: 10m, memory: 16Mi}, limits: {memory: 48Mi}}
      securityContext: {allowPrivilegeEscalation: false, capabilities: {drop: [ALL]}, readOnlyRootFilesystem: true}
      volumeMounts:
        - {name: keywright, mountPath: /var/run/keywright, readOnly: true}
        - {name: token, mountPath: /var/run/token}
  containers:
    - name: app
      image: registry.example.com/app:1
      securityContext: {allowPrivilegeEscalation: false, capabilities: {drop: [ALL]}}
      volumeMounts: [{name: token, mountPath: /var/run/token, readOnly: true}]
  volumes:
    - name: token
      emptyDir: {medium: Memory}
    - name: keywright
      projected:
        sources:
          - serviceAccountToken: {audience: keywright, path: token}
          - configMap: {name: keywright-ca}
