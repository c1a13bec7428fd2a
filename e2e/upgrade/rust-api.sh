#!/usr/bin/env bash
# Checks with cargo-semver-checks that code which compiled against the last release's library
# crates still does. rust-api-exceptions.txt lists the breaks that are allowed.
set -euo pipefail
shopt -s inherit_errexit
# shellcheck source=e2e/upgrade/release.sh
source "$(dirname "${BASH_SOURCE[0]}")/release.sh"
exceptions=e2e/upgrade/rust-api-exceptions.txt
make_scratch

# describe FOLDER TARGET: writes each crate's API to TARGET/doc/CRATE.json. One run for the whole
# workspace can use the dependencies that clippy has checked.
describe() {
  rm -f "$2"/doc/keywright*.json
  RUSTDOC=$root/e2e/upgrade/rustdoc.sh CARGO_TARGET_DIR=$2 \
    cargo doc --quiet --locked --workspace --lib --no-deps --manifest-path "$1/Cargo.toml"
}

step "This checkout's API"
target=${CARGO_TARGET_DIR:-target}
describe . "$target"

# The JSON's format changes with the compiler.
baseline=$release_cache/api-$(rustc --version | cut -d' ' -f2)
if [[ ! -d $baseline ]]; then
  step "The release's API, into $baseline (once)"
  unpack_release "$scratch"
  describe "$scratch" "$scratch/target"
  mkdir -p "$baseline.$$"
  cargo metadata --no-deps --format-version 1 --manifest-path "$scratch/Cargo.toml" |
    jq -r '.packages[] | select(.publish != []).targets[] | select(.kind == ["lib"]).name' |
    xargs -I{} cp "$scratch/target/doc/{}.json" "$baseline.$$"
  mv "$baseline.$$" "$baseline"
fi

step cargo-semver-checks
checker=$(bash e2e/packaging/tools.sh cargo-semver-checks)
for released in "$baseline"/*.json; do
  crate=$(basename "$released" .json)
  status=0
  "$checker" semver-checks --color never --release-type minor --baseline-rustdoc "$released" \
    --current-rustdoc "$target/doc/$crate.json" >"$scratch/report" 2>&1 || status=$?
  # One line for each break: the crate, the lint and the item, without the file and line.
  awk -v crate="$crate" '
    /^--- / { lint = $2 == "failure" ? $3 : ""; listing = 0 }
    /^$/ { listing = 0 }
    listing && lint { sub(/^ +/, ""); sub(/,? (previously )?in (file )?[^ ]+:[0-9]+$/, ""); print crate, lint, $0 }
    /^Failed in:/ { listing = 1 }' "$scratch/report" >"$scratch/found"
  [[ $status == 0 || -s $scratch/found ]] || die "$crate could not be checked: $(cat "$scratch/report")"
  cat "$scratch/found" >>"$scratch/breaks"
done

allowed() { grep -v '^#\|^$' "$exceptions" | sort; }
broken=$(comm -23 <(sort -u "$scratch/breaks") <(allowed))
unused=$(comm -13 <(sort -u "$scratch/breaks") <(allowed))
[[ -z $broken ]] || die "These changes break the release's Rust API. Undo them, or see $exceptions:"$'\n'"$broken"
[[ -z $unused ]] || die "These are no breaks. Take them out of $exceptions:"$'\n'"$unused"
step "The release's Rust API holds, with $(allowed | wc -l) exceptions"
