#!/bin/sh
# Prints the signer's reply, with a token for alice. The defaults are the mounts of workload.yaml.
set -eu
: "${MOUNT:=/var/run/keywright}" "${NAMESPACE:=default}"
# The header goes in on standard input, where other processes cannot see it.
printf 'Authorization: Bearer %s' "$(cat "$MOUNT/token")" |
  curl --silent --show-error --fail-with-body --max-time 10 --cacert "$MOUNT/ca.crt" --header @- \
    --json '{"claims": {"sub": "alice"}, "ttl": "15m"}' \
    "$(cat "$MOUNT/url")/v1/namespaces/$NAMESPACE/signingprofiles/api/sign"
