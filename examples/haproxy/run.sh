#!/usr/bin/env bash
# Runs HAProxy in front of a service, and lets through only requests with a valid token.
#
# KEYS is the mounted ConfigMap of a profile with `publish.pemFiles: true`. HAProxy reads each key
# from a file that its configuration names, so this script reloads it when the files change.
set -euo pipefail
: "${KEYS:=/var/run/keywright}" "${ALGORITHM:=ES256}" "${BIND:?such as :8080}" "${UPSTREAM:?such as app:80}"
: "${ISSUER:?the token.issuer of the profile}"
work=$(mktemp -d)
shopt -s nullglob

write_config() {
  local file
  cat <<END
defaults
  mode http
  timeout connect 5s
  timeout client 30s
  timeout server 30s
listen gate
  bind $BIND
  http-request set-var(txn.token) http_auth_bearer
END
  # A copy, so that no file goes between this list and HAProxy's reading of it.
  rm -rf "$work/keys" && mkdir "$work/keys"
  for file in "$KEYS"/*.pem; do
    [[ $file == */keys.pem ]] || cp "$file" "$work/keys/" || true
  done
  for file in "$work"/keys/*; do
    echo "  http-request set-var(txn.signed) var(txn.token),jwt_verify($ALGORITHM,\"$file\") unless { var(txn.signed) -m int 1 }"
  done
  cat <<END
  http-request deny status 401 unless { var(txn.signed) -m int 1 }
  http-request deny status 401 unless { var(txn.token),jwt_payload_query('\$.iss') -m str '$ISSUER' }
  http-request set-var(txn.now) date
  http-request deny status 401 unless { var(txn.token),jwt_payload_query('\$.exp','int'),sub(txn.now) -m int gt 0 }
  server upstream $UPSTREAM
END
}

digest() { cksum <"$KEYS/jwks.json"; }

loaded=$(digest || true)
write_config >"$work/haproxy.cfg"
haproxy -W -db -f "$work/haproxy.cfg" &
master=$!
trap 'kill "$master"; rm -rf "$work"' EXIT
while sleep 1 && kill -0 "$master"; do
  latest=$(digest || true)
  if [[ $latest != "$loaded" ]]; then
    loaded=$latest
    write_config >"$work/haproxy.cfg"
    kill -USR2 "$master"
  fi
done
