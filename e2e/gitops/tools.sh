#!/usr/bin/env bash
# Prints the folder that holds Flux's kustomize-controller, its CRD, and the program in health/.
# They are built once, outside the checkout.
set -euo pipefail
# shellcheck source=e2e/packaging/common.sh
source "$(dirname "${BASH_SOURCE[0]}")/../packaging/common.sh"
cd e2e/gitops
flux=github.com/fluxcd/kustomize-controller
folder=$cache/gitops-$(cat go.mod health/main.go | cksum | cut -d' ' -f1)

mkdir -p "$folder"
# Tests start this several times at once.
exec 9>"$folder/lock"
flock 9
if [[ ! -e $folder/complete ]]; then
  command -v go >/dev/null || die "The tests need Go 1.26 or later (https://go.dev/dl), to build Flux."
  echo "Building Flux's kustomize-controller into $folder (once; about 4 min on two cores)" >&2
  # Unoptimised, since it compiles for minutes and works for seconds.
  CGO_ENABLED=0 go build -buildvcs=false -gcflags 'all=-N -l -dwarf=false' -ldflags '-s -w' \
    -o "$folder/" "$flux" ./health >&2
  install -m 644 "$(go list -m -f '{{.Dir}}' "$flux")"/config/crd/bases/*.yaml "$folder/crd.yaml"
  touch "$folder/complete"
fi
echo "$folder"
