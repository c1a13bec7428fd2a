#!/usr/bin/env bash
# usage: needs.sh PROGRAM:PACKAGE...
# Installs the Debian packages of the missing programs, or names them. Rust is always needed.
set -euo pipefail
# shellcheck source=e2e/packaging/common.sh
source "$(dirname "${BASH_SOURCE[0]}")/packaging/common.sh"
command -v cargo >/dev/null || die "cargo is missing. Install Rust 1.95 or later (https://rustup.rs)."
need_packages "$@"
