#!/usr/bin/env bash
# The life of an installation, from `helm install` to a second one. run.sh calls it.
set -euo pipefail
# shellcheck source=e2e/packaging/common.sh
source "$(dirname "${BASH_SOURCE[0]}")/../packaging/common.sh"
# shellcheck source=e2e/node/cluster.sh
source e2e/node/cluster.sh
[[ $$ == 1 ]] || die "This needs namespaces of its own. Use run.sh."
repository=$PWD
cd "$1"
export KUBECONFIG=$PWD/kubeconfig-admin KUBECACHEDIR=$PWD/kubectl-cache HELM_CACHE_HOME=$PWD/helm-cache

shop() { kubectl --namespace shop "$@"; }
system() { kubectl --namespace keywright-system "$@"; }
keywright() { "$KEYWRIGHT_BIN" --namespace shop "$@"; }
kids() { shop get configmap api-jwks -o 'jsonpath={.data.jwks\.json}' | jq -er '.keys[].kid'; }
signing_kid() { shop get signingprofile api -o 'jsonpath={.status.signingKey.kid}'; }
pods() { system get pods -o name; }
has_pods() { [[ $(pods | wc -l) == "$1" ]]; }
has_rotated_from() { [[ $(signing_kid) != "$1" ]]; }
count() { shop logs "$1" | grep -c -e "$2" || true; }
has_verified() { (($(count "${3:-issuer}" "^ok $1") >= $2)); }

chart() {
  helm "$1" keywright keywright-*.tgz --namespace keywright-system --wait --timeout 10m \
    --set image.repository=localhost/keywright,image.tag=test,clockSkew=5s,mountLag=45s \
    --set signerStaleness=45s --hide-notes "${@:2}" >>helm.log
}

refuses() {
  ! shop create --dry-run=server -f - 2>refusal.log <<END || return
apiVersion: keywright.dev/v1
kind: KeyObject
metadata: {name: bad}
spec: {keyID: "$1", providerRef: {name: software}, keys: [{algorithm: ES256}]}
END
  cat refusal.log
  grep -q "$2" refusal.log
}

is_of_family() { if [[ $2 == 6 ]]; then [[ $1 == *:* ]]; else [[ $1 == *.* ]]; fi; }

# Every port of every pod takes a connection, in each of the cluster's families.
expect_open_ports() {
  local pod index address port
  for pod in $(pods); do
    system get "$pod" -o json >pod.json
    for index in "${!families[@]}"; do
      address=$(jq -r ".status.podIPs[$index].ip" pod.json)
      is_of_family "$address" "${families[index]}" || die "$pod has $address for IPv${families[index]}"
      for port in $(jq '.spec.containers[].ports[].containerPort' pod.json); do
        timeout 60 bash -c ": </dev/tcp/$address/$port" || die "$pod takes no connection at $address, port $port"
      done
      curl --fail --silent --show-error --noproxy '*' --max-time 60 "http://$(bracketed "$address"):8081/healthz" >/dev/null
      echo "$pod answers at $address"
    done
  done
}

# start_issuer INDEX: it calls that address of the signer's Service, 0 for the first or -1 for the last.
start_issuer() {
  local signer
  signer=$(system get service keywright-signer -o json | jq -r ".spec.clusterIPs[$1]")
  is_of_family "$signer" "${families[$1]}" || die "the signer's Service has $signer for IPv${families[$1]}"
  echo "The issuer calls $signer"
  sed -e "s/SIGNER_ADDRESS/$signer/" \
    -e "s/VERIFIER_ADDRESS/$(bracketed "$(shop get pod verifier -o 'jsonpath={.status.podIP}')")/" \
    "$repository/e2e/node/issuer.yaml" | shop apply -f -
  shop wait --for=condition=Ready pod/issuer --timeout=5m
}

# start_example FILE VERB: applies one of the manual's examples, with the test's images and addresses.
start_example() {
  local signer verifier
  signer=$(system get service keywright-signer -o 'jsonpath={.spec.clusterIP}')
  verifier=http://$(bracketed "$(shop get pod verifier -o 'jsonpath={.status.podIP}')"):8080
  shop create --dry-run=client -o json -f "$repository/examples/clients/$1" |
    jq --arg verb "$2" --arg signer "$signer" --arg verifier "$verifier" '
      (.. | objects | select(.containers)) |= (
        .hostAliases = [{ip: $signer, hostnames: ["keywright-signer.keywright-system.svc"]}]
        | .terminationGracePeriodSeconds = 1
        | (.initContainers[]?.image) = "localhost/keywright:test"
        | .containers[0] += {image: "localhost/workload:test", args: [$verb], env: [{name: "VERIFIER", value: $verifier}]})' |
    shop apply -f -
}

# Whether the Deployment's only pod has sent tokens of this key.
holder_uses() {
  local pod
  pod=$(shop get pods --selector app=holder -o name) && [[ $pod != *$'\n'* ]] && has_verified "$1" 5 "$pod"
}

# Twenty more tokens of the present key go round, and none has failed so far.
expect_traffic() {
  local kid pod
  kid=$(signing_kid)
  patiently 300 has_verified "$kid" $(($(count issuer "^ok $kid") + 20))
  for pod in issuer verifier; do
    shop logs "$pod" >"$pod.log"
    if grep -v '^ok ' "$pod.log"; then die "the $pod has failed"; fi
  done
  echo "$(wc -l <issuer.log) tokens signed and verified, with no failure"
}

keep_logs() {
  kubectl get pods,events --all-namespaces -o wide
  system logs --selector app.kubernetes.io/name=keywright --prefix --tail 1000
  shop logs issuer --tail 20
}
trap '[[ $? == 0 ]] || keep_logs >cluster.log 2>&1' EXIT
trap 'exit 130' INT TERM

step "Boot a node, with the IP families $FAMILIES"
write_credentials
start_network
start_control_plane
start_node "$2" "$repository/e2e/node"

step "helm install, into a restricted namespace"
helm package "$repository/charts/keywright"
kubectl apply -f "$repository/deploy/namespace.yaml"
chart install
system get pods
has_pods 4 || die "there should be two operators and two signers"
expect_open_ports

step "The webhook refuses a bad Key ID"
kubectl create namespace shop
kubectl label namespace shop pod-security.kubernetes.io/enforce=restricted
# Only the webhook knows the provider's backend. The schema refuses the second by itself.
patiently 120 refuses vault:api 'admission webhook .* denied .*BackendMismatch'
cat refusal.log
refuses software:a:b InvalidKeyIDFormat || die "a Key ID with two colons was not refused"

step "One pod signs, and another verifies from its mounted JWKS"
shop apply -f - <<'END'
apiVersion: keywright.dev/v1
kind: KeyObject
metadata: {name: api}
spec: {keys: [{algorithm: ES256}], rotation: {publishAhead: 45s}}
---
apiVersion: keywright.dev/v1
kind: SigningProfile
metadata: {name: api}
spec: {keyObjects: [{name: api}]}
END
shop wait --for=condition=Ready signingprofile/api --timeout=5m
patiently 60 shop apply -f "$repository/e2e/node/verifier.yaml"
shop wait --for=condition=Ready pod/verifier --timeout=5m
start_issuer 0
expect_traffic

step "One more pod reads its token from a sidecar's file, and one holds the exported key under Reloader"
"$RELOADER" --log-format json >reloader.log 2>&1 &
shop patch keyobject api --type merge --patch '{"spec": {"export": {"secretName": "api-key"}}}'
patiently 120 shop get secret api-key
start_example sidecar.yaml read
start_example reloader.yaml hold
patiently 300 has_verified "$(signing_kid)" 5 reader
patiently 300 holder_uses "$(signing_kid)"

# The second rotation is to a key that was not in the set when the verifier started.
for rotation in first second; do
  step "Through a $rotation rotation"
  kid=$(signing_kid)
  shop patch keyobject api --type merge --patch "{\"spec\": {\"rotation\": {\"trigger\": \"$rotation\"}}}"
  patiently 300 has_rotated_from "$kid"
  patiently 300 holder_uses "$(signing_kid)"
  expect_traffic
done
shop logs reader --container app >reader.log
if grep -v '^ok ' reader.log; then die "the reader has failed"; fi
echo "Reloader has restarted the holder $(grep -c 'Changes detected' reloader.log) times"
shop delete deployment holder
shop patch keyobject api --type merge --patch '{"spec": {"export": null}}'

step "Logs are JSON, and every metric that an alert or a panel reads is served"
system logs --selector app.kubernetes.io/name=keywright --tail -1 >keywright.log
jq -es 'length > 0 and all(.level and .message)' keywright.log
for pod in $(pods); do
  kubectl get --raw "/api/v1/namespaces/keywright-system/pods/${pod#pod/}:8081/proxy/metrics"
done >metrics.log
grep -oh 'keywright_[a-z_]*' "$repository"/charts/keywright/files/* | while read -r metric; do
  # One about stores, policies or backups has no series until there are some.
  grep -q -e "^${metric}[ {]" -e "^# TYPE $metric " metrics.log || die "no pod serves $metric"
done

step "Through a helm upgrade that replaces every pod, and takes away access to Secrets"
pods >pods-before.log
may_read_secrets=(auth can-i get secrets --as system:serviceaccount:keywright-system:keywright-operator)
shop "${may_read_secrets[@]}"
chart upgrade --set importExport=false,signer.rateLimit=500,networkPolicy.enabled=true
patiently 300 has_pods 4
if pods | grep -xFf pods-before.log; then die "the upgrade has left a pod in place"; fi
if shop "${may_read_secrets[@]}"; then die "the operator can still read other namespaces' Secrets"; fi
expect_traffic
patiently 120 refuses vault:api 'admission webhook .* denied .*BackendMismatch'

step "The CLI reaches the signer, and doctor is content"
keywright doctor
echo '{"sub": "someone"}' | keywright sign api --claims - | keywright verify api

step "The sidecar replaces a token whose key is revoked"
shop delete pod issuer
sidecar_has_written() { shop logs reader --container token | grep -F -e "with the kid $1"; }
# The verifier would go on checking its first token, which has the same key.
shop delete pod verifier
keywright revoke api --reason compromised --yes -- "$(sidecar_has_written '' | tail -1 | sed 's/.* //; s/[.]$//')"
patiently 60 sidecar_has_written "$(signing_kid)"
shop delete pod reader
shop apply -f "$repository/e2e/node/verifier.yaml"
shop wait --for=condition=Ready pod/verifier --timeout=5m

step "Uninstall and install again: the same kids"
kids >kids-before.log
kid=$(signing_kid)
helm uninstall keywright --namespace keywright-system --wait --timeout 10m
patiently 300 has_pods 0
# So that the kids can only come back from the ledger.
shop delete configmap api-jwks
chart install
patiently 300 kids
kids | diff kids-before.log -
start_issuer -1
patiently 300 has_verified "$kid" 1
expect_traffic

step "The agent signs with the node's TPM, and with the same key after its pod is deleted"
shop delete pod issuer
kubectl label --overwrite namespace keywright-system pod-security.kubernetes.io/enforce=privileged
chart upgrade --set agent.enabled=true,agent.tpm=/dev/tpmrm0,agent.privileged=true \
  --set 'agent.podSecurityContext.supplementalGroups={113}'
shop apply -f "$repository/examples/devices/tpm.yaml"
shop wait --for=condition=Ready signingprofile/node-bound --timeout=5m
kubectl get keyprovider tpm2 -o jsonpath='{.status.devices}' | jq -e '.[] | select(.node == "node")'
signed_kid() {
  keywright sign node-bound >token.log && keywright verify node-bound <token.log >&2 &&
    cut -d. -f1 token.log | jq -Rer 'gsub("-"; "+") | gsub("_"; "/") | @base64d | fromjson.kid'
}
patiently 120 signed_kid
kid=$(tail -1 attempt.log)
agent=$(system get pods --selector app.kubernetes.io/component=agent -o name)
system delete "$agent"
patiently 300 signed_kid
[[ $(tail -1 attempt.log) == "$kid" ]] || die "another key than $kid signs now"
echo "$kid signs before and after"
patiently 300 has_pods 5
expect_open_ports
keywright doctor

step "The CronJob writes backups to a volume, keeps the last, and doctor knows of it"
system apply -f "$repository/e2e/node/backups.yaml"
age-keygen -o backup.key
chart upgrade --reuse-values --set "backup.schedule=* * * * *,backup.keep=1,backup.recipients={$(age-keygen -y backup.key)}" \
  --set backup.volume.persistentVolumeClaim.claimName=backups
has_pruned() { system logs --selector app.kubernetes.io/component=backup | grep '^Deleted keywright-'; }
patiently 400 has_pruned
keywright doctor | grep 'the last is keywright-'

step "Passed"
