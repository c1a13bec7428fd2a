#!/usr/bin/env bash
# Runs the tests of the backend `vault` on HashiCorp Vault in place of OpenBao. KEYWRIGHT_VAULT
# names the program. Without it, micromamba installs one.
set -euo pipefail
# shellcheck source=e2e/packaging/common.sh
source "$(dirname "${BASH_SOURCE[0]}")/../packaging/common.sh"

version=2.0.1
if [[ -z ${KEYWRIGHT_VAULT:-} ]]; then
  KEYWRIGHT_VAULT=$cache/vault-$version/bin/vault
  if [[ ! -x $KEYWRIGHT_VAULT ]]; then
    command -v micromamba >/dev/null || die "Install micromamba, or set KEYWRIGHT_VAULT to a vault."
    micromamba create --quiet --yes --prefix "$cache/vault-$version" -c conda-forge vault=$version
  fi
fi
export KEYWRIGHT_VAULT
"$KEYWRIGHT_VAULT" version
cargo test --locked --workspace --test providers --test e2e -- vault
