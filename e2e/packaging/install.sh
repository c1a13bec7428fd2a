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
e2e=$(e2e_binary)
CARGO_BUILD_BUILD_DIR=$(realpath "${CARGO_TARGET_DIR:-target}")
export CARGO_BUILD_BUILD_DIR CARGO_TARGET_DIR=$scratch/target
git clone --quiet . "$scratch/clone"
cd "$scratch"

step "cargo install --git"
cargo install --locked --debug --root from-git --git "file://$scratch/clone" keywright

step "cargo package"
(cd clone && cargo package --quiet --locked --workspace --exclude keywright-e2e --exclude keywright-fuzz --no-verify)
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
  run_e2e "$e2e" "$scratch/$way/bin/keywright" "${main_job[@]}"
done

step "The default features have no SM2 or GOST"
run_e2e "$e2e" "$scratch/from-git/bin/keywright" compliance::a_build_without_sm_and_gost_refuses_them
