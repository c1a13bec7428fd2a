#!/usr/bin/env bash
# usage: run.sh [TEST]
# Runs the last release beside this build: the tests in e2e/tests/e2e/upgrade, or those of them
# whose name starts with TEST. Run `make build` first.
set -euo pipefail
# shellcheck source=e2e/upgrade/release.sh
source "$(dirname "${BASH_SOURCE[0]}")/release.sh"
make_scratch

built=$(bash e2e/upgrade/build.sh)
step "The release beside this build"
KEYWRIGHT_RELEASE=$built \
  cargo test --locked --workspace --test e2e -- --ignored "upgrade::${1:-}" | tee "$scratch/results"
grep -q "ok. [1-9]" "$scratch/results" || die "no test's name starts with upgrade::${1:-}"
