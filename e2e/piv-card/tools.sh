#!/usr/bin/env bash
# usage: tools.sh [lint]
# Prints the path of the virtual PIV card, which is built once, outside the checkout, and installs
# what it runs under. With `lint`, checks its source instead.
set -euo pipefail
# shellcheck source=e2e/packaging/common.sh
source "$(dirname "${BASH_SOURCE[0]}")/../packaging/common.sh"
cd e2e/piv-card
export CARGO_TARGET_DIR=$cache/piv-card-target
PATH=$PATH:/usr/sbin:/sbin

# The applet's file system is C, and bindgen reads its headers.
need_compiler() {
  need_packages cc:build-essential '/usr/lib/*/libclang-*.so*:libclang-dev' \
    '/usr/lib/llvm-*/lib/clang/*/include/stddef.h:libclang-dev'
}

if [[ ${1:-} == lint ]]; then
  need_compiler
  cargo fmt --check
  exec cargo clippy --locked -- -D warnings
fi

need_packages pcscd:pcscd ip:iproute2 unshare:util-linux mount:mount opensc-tool:opensc \
  yubico-piv-tool:yubico-piv-tool \
  /usr/lib/pcsc/drivers/serial/libifdvpcd.so:vsmartcard-vpcd
program=$cache/piv-card-$(cat Cargo.toml Cargo.lock src/*.rs | cksum | cut -d' ' -f1)
if [[ ! -x $program ]]; then
  need_compiler
  echo "Building the virtual PIV card into $program (once; about two minutes)" >&2
  cargo build --locked --quiet >&2
  # Tests start this several times at once, and none may see half a file.
  cp "$CARGO_TARGET_DIR/debug/keywright-piv-card" "$program.$$"
  mv "$program.$$" "$program"
fi
echo "$program"
