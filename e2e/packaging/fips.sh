#!/usr/bin/env bash
# Builds keywright on AWS-LC's FIPS module, and has that binary use every algorithm against a real
# control plane. It is a debug build that shares the checkout's compiled dependencies.
set -euo pipefail
# shellcheck source=e2e/packaging/common.sh
source "$(dirname "${BASH_SOURCE[0]}")/common.sh"

tests=(
  accounts::an_account_signs_and_encrypts_with_no_kubeconfig
  compliance::a_fips_build_says_so
  interop::ciphertexts_open_in_jwcrypto_and_the_reverse
  interop::tokens_of_every_algorithm_verify_in_other_libraries
)

need_packages cmake:cmake jq:jq perl:perl
make_scratch
e2e=$(e2e_binary)

step "cargo build --features fips"
CARGO_BUILD_BUILD_DIR=$(realpath "${CARGO_TARGET_DIR:-target}") CARGO_TARGET_DIR=$scratch \
  cargo build --locked --workspace --bin keywright --features keywright/fips

step "Every algorithm, by that binary"
run_e2e "$e2e" "$scratch/debug/keywright" "${tests[@]}"
