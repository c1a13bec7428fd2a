#!/usr/bin/env bash
# Prints a folder that holds cosign, sops, tofu and dex. They are installed once, outside the checkout.
set -euo pipefail
shopt -s inherit_errexit
# shellcheck source=e2e/packaging/common.sh
source "$(dirname "${BASH_SOURCE[0]}")/../packaging/common.sh"
cd e2e/clients
folder=$cache/clients-$(cat go.mod tools.sh | cksum | cut -d' ' -f1)

mkdir -p "$folder"
# Tests start this several times at once.
exec 9>"$folder/lock"
flock 9
if [[ ! -e $folder/complete ]]; then
  has_micromamba || die "These tests need micromamba, to install cosign, SOPS and OpenTofu."
  for pair in cosign:cosign=3.0.4 sops:go-sops=3.13.1 tofu:opentofu=1.11.5; do
    program=$(conda_program "${pair%:*}" "${pair#*:}")
    ln -sf "$program" "$folder/"
  done
  echo "Building Dex into $folder (once; about 2 min on two cores)" >&2
  CGO_ENABLED=0 go build -buildvcs=false -gcflags 'all=-N -l -dwarf=false' -ldflags '-s -w' \
    -o "$folder/" github.com/dexidp/dex/cmd/dex >&2
  touch "$folder/complete"
fi
echo "$folder"
