# `enabled` and `global` are accepted too, for a parent chart. `enabled` has no default, since one
# would overrule the parent's tags.

image:
  # The image that you built from the Dockerfile and pushed or loaded.
  repository: keywright
  # Empty: the chart's appVersion.
  tag: ""
  # sha256:...; it wins over the tag.
  digest: ""
  # true: the default tag ends in -fips, and no pod starts on a build without the FIPS module.
  fips: false
  pullPolicy: IfNotPresent
  # Names of Secrets in the release's namespace.
  pullSecrets: []

# For the pods, and every object but the CRDs and admission policies.
# They do not replace the chart's own.
commonLabels: {}

crds:
  # false: you apply deploy/crds.yaml yourself. Helm never deletes them either way.
  install: true

# false: KeyObjects cannot import from or export to a Secret, and Keywright has no access to
# Secrets outside its own namespace.
importExport: true
# Create the KeyProvider `software` if it is missing.
defaultProvider: true

gitOps:
  # For writes by these field managers, a rule across objects that another object of the same
  # commit could cure is a warning and not a refusal. []: for none. See docs/gitops.md.
  fieldManagers: [kustomize-controller, helm-controller, argocd-controller, argocd-application-controller, helm]
  # Installs the two admission policies that keep Flux from removing a rotation or a revocation
  # that was asked for with kubectl. They match only objects that Flux manages.
  protectRequests: true

# The most that any two clocks differ.
clockSkew: 60s
# How long a signer that is cut off from the API server goes on, for the callers that it knows.
# With 2h, signing outlasts an hour with no control plane. But a signer that is cut off alone then
# uses a revoked key for up to 2h, and old keys stay published that much longer.
# See "Without a control plane" in docs/operations.md.
signerStaleness: 5m
# How long a change to an exported Secret takes to reach a pod's mount.
mountLag: 2m

log:
  # json or text
  format: json
  # error, warn, info or debug, or a filter such as keywright_controllers=debug
  level: info

clusterDomain: cluster.local

rbac:
  # Extend the built-in view, edit and admin roles.
  aggregate: true
  # The ServiceAccount keywright-cli, as which an administrator's CLI calls the signer.
  cli: true
  # Who else may reach the signer with the CLI, by a port-forward to this namespace's pods. They still
  # need a ServiceAccount that may sign. Such as: [{kind: Group, name: developers}]
  cliUsers: []
  # Who may list the KeyProviders, KeyPolicies and JWKSStores, beside cliUsers. They hold no secret.
  platformViewers: []

operator:
  replicas: 2
  resources:
    requests: {cpu: 50m, memory: 128Mi}
    limits: {memory: 512Mi}
  # For workload identity. Give the signer one of its own, with fewer rights.
  serviceAccountAnnotations: {}
  podLabels: {}
  podAnnotations: {}
  extraArgs: []
  extraEnv: []
  extraVolumes: []
  extraVolumeMounts: []
  # Where the platform assigns users, as OpenShift does, set runAsUser and runAsGroup to null.
  podSecurityContext:
    runAsNonRoot: true
    runAsUser: 65532
    runAsGroup: 65532
    seccompProfile: {type: RuntimeDefault}
  priorityClassName: ""
  nodeSelector: {kubernetes.io/os: linux}
  tolerations: []
  # Empty: replicas prefer different nodes.
  affinity: {}
  # Empty: replicas prefer different zones.
  topologySpreadConstraints: []
  disruptionBudget: {enabled: true, maxUnavailable: 1}

signer:
  # null leaves the number to an autoscaler.
  replicas: 2
  # Requests a second that each caller may make of each replica; 0 is no limit.
  rateLimit: 1000
  # true: a request whose audit line cannot be written gets 503. false: it is served, and the line
  # is counted as dropped.
  requireAudit: false
  # How long a provider whose sealed keys cannot be opened keeps new signers from being ready, and
  # so holds a rollout. 0s: not at all.
  unsealWait: 15m
  # How long the token of an account's login lives, up to 24h.
  loginLifetime: 15m
  # DNS names or IP addresses for its certificate, besides the names of its Service.
  extraHosts: []
  # Of its Service. SingleStack gives it only the cluster's first IP family.
  ipFamilyPolicy: PreferDualStack
  resources:
    requests: {cpu: 100m, memory: 128Mi}
    limits: {memory: 512Mi}
  # The rest is as for the operator.
  serviceAccountAnnotations: {}
  podLabels: {}
  podAnnotations: {}
  extraArgs: []
  extraEnv: []
  extraVolumes: []
  extraVolumeMounts: []
  podSecurityContext:
    runAsNonRoot: true
    runAsUser: 65532
    runAsGroup: 65532
    seccompProfile: {type: RuntimeDefault}
  priorityClassName: ""
  nodeSelector: {kubernetes.io/os: linux}
  tolerations: []
  affinity: {}
  topologySpreadConstraints: []
  disruptionBudget: {enabled: true, maxUnavailable: 1}

# A DaemonSet that offers its nodes' HSMs, TPMs and smart cards. See docs/agent.md.
agent:
  enabled: false
  # A whole image reference, for one with a vendor's module. Empty: Keywright's own.
  image: ""
  # The only PKCS#11 modules that it loads, by the names that KeyProviders use.
  # Such as: {luna: /opt/luna/libCryptoki2.so}
  pkcs11Modules: {}
  # The path of OpenSC's module, for SmartCard-HSMs.
  smartcardhsmModule: ""
  # /dev/tpmrm0 offers the node's TPM. A device plugin, or privileged, gets it into the pod.
  tpm: ""
  yubikeys: false
  # The node's folder with pcscd's socket, /run/pcscd, for YubiKeys and SmartCard-HSMs.
  pcscdDirectory: ""
  # Gives it every device file of the node that its user or groups may open.
  privileged: false
  resources:
    requests: {cpu: 20m, memory: 32Mi}
    limits: {memory: 256Mi}
  # Add the group that owns the device on the node to supplementalGroups.
  podSecurityContext:
    runAsNonRoot: true
    runAsUser: 65532
    runAsGroup: 65532
    seccompProfile: {type: RuntimeDefault}
  podLabels: {}
  podAnnotations: {}
  extraArgs: []
  extraEnv: []
  extraVolumes: []
  extraVolumeMounts: []
  priorityClassName: ""
  nodeSelector: {kubernetes.io/os: linux}
  tolerations: []
  affinity: {}

# A CronJob that writes an encrypted backup of every key. See docs/scheduled-backups.md.
backup:
  # Such as "0 * * * *". Empty: no backups.
  schedule: ""
  # age public keys. Keep the private ones outside the cluster.
  recipients: []
  keep: 48
  # With no newer backup, an alert fires and doctor fails.
  maxAge: 3h
  # Give one of these two. A pod's volume, such as {persistentVolumeClaim: {claimName: backups}}.
  volume: {}
  # A JWKSStore's s3, gcs or azureBlob, such as {s3: {bucket: …}}. It must be a private bucket.
  bucket: {}
  # The folder in that bucket.
  prefix: ""
  resources:
    requests: {cpu: 50m, memory: 128Mi}
    limits: {memory: 1Gi}
  # For workload identity.
  serviceAccountAnnotations: {}
  podLabels: {}
  extraEnv: []
  podSecurityContext:
    runAsNonRoot: true
    runAsUser: 65532
    runAsGroup: 65532
    fsGroup: 65532
    seccompProfile: {type: RuntimeDefault}

# Ingress and httpRoute both lead to the signer's public listener, which serves only
# /<namespace>/<profile>/jwks.json and its neighbours.
ingress:
  enabled: false
  className: ""
  host: ""
  # Prefixes. / shows every profile in the cluster; /shop/api shows one.
  paths: [/]
  tlsSecretName: ""
  annotations: {}

httpRoute:
  enabled: false
  parentRefs: []
  hostnames: []
  paths: [/]
  annotations: {}

networkPolicy:
  enabled: false
  # Who may reach each port, as NetworkPolicy peers. Empty: anyone.
  # The API server calls the webhook, and for the CLI the signer.
  # An ipBlock covers one IP family, so a dual-stack cluster needs one for each.
  webhookFrom: []
  signerFrom: []
  publicFrom: []
  metricsFrom: []
  # Egress rules, which must allow DNS, the API server and your backends. Empty: no limit.
  egress: []
  # The agent's egress rules, for a network HSM. Empty: it reaches nothing.
  agentEgress: []

monitoring:
  # These two need the Prometheus Operator's CRDs.
  serviceMonitor:
    enabled: false
    interval: 30s
    labels: {}
  prometheusRule:
    enabled: false
    labels: {}
  # A ConfigMap for Grafana's dashboard sidecar.
  dashboard:
    enabled: false
    labels: {grafana_dashboard: "1"}
