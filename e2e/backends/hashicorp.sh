#!/usr/bin/env bash
# Runs the tests of the backend `vault` on HashiCorp Vault in place of OpenBao. KEYWRIGHT_VAULT
# names the program. Without it, micromamba installs one.
set -euo pipefail
# shellcheck source=e2e/packaging/common.sh
source "$(dirname "${BASH_SOURCE[0]}")/../packaging/common.sh"

if [[ -z ${KEYWRIGHT_VAULT:-} ]]; then
  has_micromamba || die "Install micromamba, or set KEYWRIGHT_VAULT to a vault."
  KEYWRIGHT_VAULT=$(conda_program vault vault=2.0.1)
fi
export KEYWRIGHT_VAULT
"$KEYWRIGHT_VAULT" version
cargo test --locked --workspace --test providers --test e2e -- vault
