#!/usr/bin/env bash
# Checks the licences, bans and sources of the dependencies against deny.toml.
set -euo pipefail
# shellcheck source=e2e/packaging/common.sh
source "$(dirname "${BASH_SOURCE[0]}")/common.sh"

cargo_deny=$(bash e2e/packaging/tools.sh cargo-deny)
"$cargo_deny" --locked check licenses bans sources
