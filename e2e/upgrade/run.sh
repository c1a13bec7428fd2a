#!/usr/bin/env bash
# usage: run.sh [TEST]
# Runs the last release beside this build: the tests in e2e/tests/e2e/upgrade, or those of them
# whose name starts with TEST. Run `make build` first.
set -euo pipefail
# shellcheck source=e2e/upgrade/release.sh
source "$(dirname "${BASH_SOURCE[0]}")/release.sh"
make_scratch

if [[ ! -x $release_cache/keywright ]]; then
  step "Building the release into $release_cache (once)"
  unpack_release "$scratch"
  CARGO_INCREMENTAL=0 CARGO_TARGET_DIR=$scratch/target \
    cargo build --locked --workspace --bin keywright --manifest-path "$scratch/Cargo.toml"
  mkdir -p "$release_cache"
  cp -r "$scratch/charts" "$release_cache"
  # The program comes last, and whole, since it marks the cache as complete.
  mv "$scratch/target/debug/keywright" "$release_cache/keywright.$$"
  mv "$release_cache/keywright.$$" "$release_cache/keywright"
fi

step "The release beside this build"
KEYWRIGHT_RELEASE=$(realpath "$release_cache") \
  cargo test --locked --workspace --test e2e -- --ignored "upgrade::${1:-}" | tee "$scratch/results"
grep -q "ok. [1-9]" "$scratch/results" || die "no test's name starts with upgrade::${1:-}"
