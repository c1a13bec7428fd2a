#!/usr/bin/env bash
# Installs the last commit in two ways, from Git and from `cargo package`'s crates. With the
# sources gone, each binary then does the main job against a real control plane.
# These are debug builds that share the checkout's compiled dependencies, to save time.
set -euo pipefail
# shellcheck source=e2e/packaging/common.sh
source "$(dirname "${BASH_SOURCE[0]}")/common.sh"

main_job=(cli::a_token_is_followed_from_signing_to_revocation)

need_packages jq:jq
version=$(workspace_version)
make_scratch
e2e=$(cargo test --locked --workspace --no-run --message-format json |
  jq -ers '.[] | select(.target.name == "e2e" and .executable).executable')
CARGO_BUILD_BUILD_DIR=$(realpath "${CARGO_TARGET_DIR:-target}")
export CARGO_BUILD_BUILD_DIR CARGO_TARGET_DIR=$scratch/target
git clone --quiet . "$scratch/clone"
cd "$scratch"

step "cargo install --git"
cargo install --locked --debug --root from-git --git "file://$scratch/clone" keywright

step "cargo package"
(cd clone && cargo package --quiet --locked --workspace --exclude keywright-e2e --no-verify)
mkdir crates
for crate in target/package/*.crate; do tar -xzf "$crate" -C crates; done
# The packages name each other by version, as they would in a registry. They lack the workspace's
# profiles, without which every dependency would be compiled again.
mkdir crates/.cargo
{
  sed -n '/^\[profile\./,/^$/p' clone/Cargo.toml
  echo '[patch.crates-io]'
  for folder in "$scratch"/crates/keywright-*-"$version"; do
    echo "$(basename "$folder" "-$version") = { path = '$folder' }"
  done
} >crates/.cargo/config.toml
(cd "crates/keywright-$version" && cargo build)
mkdir -p from-package/bin
mv target/debug/keywright from-package/bin
rm -rf clone crates target

for way in from-git from-package; do
  step "The main job, by the binary $way"
  KEYWRIGHT_BIN=$scratch/$way/bin/keywright "$e2e" --exact "${main_job[@]}" | tee results
  grep -q "ok. ${#main_job[@]} passed" results || die "a test named in $0 does not exist"
done
