# Every optional part of the chart, turned on.
image: {repository: registry.example.com/keywright, pullSecrets: [registry]}
commonLabels: {team: security}
operator: &workload
  serviceAccountAnnotations: {eks.amazonaws.com/role-arn: "arn:aws:iam::111122223333:role/keywright"}
  podLabels: {azure.workload.identity/use: "true"}
  podAnnotations: {prometheus.io/scrape: "true"}
  extraArgs: [--certificate-lifetime=7d]
  extraEnv: [{name: AWS_REGION, value: eu-west-1}]
  extraVolumes: [{name: identity, projected: {sources: [{serviceAccountToken: {path: token, audience: vault}}]}}]
  extraVolumeMounts: [{name: identity, mountPath: /identity, readOnly: true}]
  priorityClassName: system-cluster-critical
  tolerations: [{key: dedicated, operator: Exists}]
signer:
  <<: *workload
  extraHosts: [signer.example.com, 192.0.2.1, "2001:db8::1"]
  rateLimit: 1000000
  requireAudit: true
  unsealWait: 0s
agent:
  enabled: true
  pkcs11Modules: {vendor: /opt/vendor/libpkcs11.so}
  smartcardhsmModule: /usr/lib/opensc-pkcs11.so
  tpm: /dev/tpmrm0
  yubikeys: true
  pcscdDirectory: /run/pcscd
  resources: {limits: {example.com/tpm: 1}}
ingress: {enabled: true, className: public, host: keys.example.com, tlsSecretName: keys, paths: [/shop/api]}
httpRoute: {enabled: true, parentRefs: [{name: public}], hostnames: [keys.example.com]}
networkPolicy:
  enabled: true
  metricsFrom: [{namespaceSelector: {matchLabels: {kubernetes.io/metadata.name: monitoring}}}]
  egress: [{ports: [{port: 443, protocol: TCP}, {port: 53, protocol: UDP}]}]
  agentEgress: [{ports: [{port: 1792, protocol: TCP}]}]
monitoring:
  serviceMonitor: {enabled: true, labels: {release: prometheus}}
  prometheusRule: {enabled: true}
  dashboard: {enabled: true}
rbac: {cliUsers: [{kind: Group, name: developers}]}
backup:
  schedule: 0 * * * *
  recipients: [age1ql3z7hjy54pw3hyww5ayyfg7zqgvc7w3j2elw8zmrj2kg5sfn9aqmcac8p]
  volume: {persistentVolumeClaim: {claimName: backups}}
