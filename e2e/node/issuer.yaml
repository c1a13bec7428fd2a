# It signs through the signer's Service. The node has no DNS, so scenario.sh fills in two addresses.
apiVersion: v1
kind: ServiceAccount
metadata: {name: issuer}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata: {name: issuer}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: keywright-sign}
subjects: [{kind: ServiceAccount, name: issuer}]
---
apiVersion: v1
kind: Pod
metadata: {name: issuer}
spec:
  serviceAccountName: issuer
  restartPolicy: Never
  terminationGracePeriodSeconds: 1
  hostAliases: [{ip: "SIGNER_ADDRESS", hostnames: [keywright-signer.keywright-system.svc]}]
  securityContext: {runAsNonRoot: true, seccompProfile: {type: RuntimeDefault}}
  containers:
    - name: issuer
      image: localhost/workload:test
      args: [sign]
      env: [{name: VERIFIER, value: "http://VERIFIER_ADDRESS:8080"}]
      # Without it, pods that start would starve this one past the signer's handshake deadline.
      resources: {requests: {cpu: 500m}}
      securityContext: {allowPrivilegeEscalation: false, capabilities: {drop: [ALL]}}
      volumeMounts: [{name: keywright, mountPath: /keywright}]
  volumes:
    - name: keywright
      projected:
        sources:
          - configMap: {name: keywright-ca}
          - serviceAccountToken: {audience: keywright, path: token}
