#!/usr/bin/env bash
# A key's life, on the cluster that `make up` has started.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."
# shellcheck source=/dev/null
source .dev/env

step() { printf '\n\n== %s\n' "$*"; }
run() {
  printf '\n$ %s\n' "$*"
  "$@"
}
jwks() { kubectl get configmap api-jwks -o 'jsonpath={.data.jwks\.json}'; }
kids() { jwks | jq -r '.keys[].kid'; }
signing_kid() { kubectl get signingprofile api -o 'jsonpath={.status.signingKey.kid}'; }
await_signing() {
  kubectl wait signingprofile/api --for "jsonpath={.status.signingKey.keyID}=software:api-es256-v$1" >/dev/null
}
# Shows how the set differs from the kids in $1.
changes() {
  printf '\nThe kids in the ConfigMap api-jwks (+ new, - gone):\n'
  diff --unchanged-line-format='    %L' --old-line-format='  - %L' --new-line-format='  + %L' \
    <(echo "$1") <(kids) || true
}

step "1. Apply the smallest manifest"
run cat examples/minimal.yaml
run kubectl apply -f examples/minimal.yaml
run kubectl wait --for=condition=Ready keyobject/api signingprofile/api
run kubectl get keywright

step "2. The JWKS has two keys: the one that signs, and a standby that verifiers learn in advance"
jwks | jq .

step "3. Sign a token. The private key stays with Keywright"
printf '\n$ keywright sign api --claim sub=alice\n'
first=$(keywright sign api --claim sub=alice)
echo "$first"
first_kid=$(signing_kid)

step "4. Rotate. A key signs only after it has been published for publishAhead, an hour by default"
before=$(kids)
run keywright rotate api
printf '\nThe demo has no hour, so it lowers that.\n'
run kubectl patch keyobject api --type merge -p '{"spec":{"rotation":{"publishAhead":"2s"}}}'
await_signing 2
changes "$before"
printf '\nNo key has gone: v1 is retained for its tokens, and v3 is the new standby.\n'
run keywright status api

step "5. The token from before the rotation still verifies"
printf '\n$ keywright inspect TOKEN\n'
keywright inspect "$first"

step "6. Suppose that v1 has leaked. Revoking it is the one way to cut a token's life short"
before=$(kids)
run keywright revoke api "$first_kid" --reason compromised --yes --wait
changes "$before"
run kubectl get configmap api-jwks -o 'jsonpath={.data.revocations\.json}{"\n"}'
printf '\n$ keywright inspect TOKEN\n'
if keywright inspect "$first"; then
  echo "The revoked key's token still verifies." >&2
  exit 1
fi

step "7. Each change has left an event that says why"
run kubectl events --for keyobject/api

printf '\nThe cluster is still running. Use it with ". .dev/env", and end it with "make down".\n'
