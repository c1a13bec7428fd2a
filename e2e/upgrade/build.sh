#!/usr/bin/env bash
# Prints the folder that holds the last release's program and chart, which it builds on first use.
# PROFILE=release gives the optimised program.
set -euo pipefail
# shellcheck source=e2e/upgrade/release.sh
source "$(dirname "${BASH_SOURCE[0]}")/release.sh"

profile=${PROFILE:-debug}
folder=$release_cache/$profile
if [[ ! -x $folder/keywright ]]; then
  step "Building the release into $folder (once)" >&2
  make_scratch
  unpack_release "$scratch" "$profile"
  CARGO_INCREMENTAL=0 CARGO_TARGET_DIR=$scratch/target cargo build --locked --workspace \
    --bin keywright --profile "${profile/debug/dev}" --manifest-path "$scratch/Cargo.toml"
  mkdir -p "$folder"
  cp -r "$scratch/charts" "$folder"
  # The program comes last, and whole, since it marks the cache as complete.
  mv "$scratch/target/$profile/keywright" "$folder/keywright.$$"
  mv "$folder/keywright.$$" "$folder/keywright"
fi
realpath "$folder"
