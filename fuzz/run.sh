#!/usr/bin/env bash
# Fuzzes each parser in PARSERS, or all, with FUZZ_INPUTS inputs each. What it learns is kept in the cache.
set -euo pipefail
# shellcheck source=e2e/packaging/common.sh
source "$(dirname "${BASH_SOURCE[0]}")/../e2e/packaging/common.sh"
need_packages c++:build-essential openssl:openssl ssh-keygen:openssh-client
home=$cache/fuzz
PATH=$home/bin:$PATH
[[ -x $home/bin/cargo-fuzz ]] || cargo install --locked --debug --root "$home" cargo-fuzz@0.13.2

# The project keeps no private key but in fixtures, so these seeds are made here.
keys=$home/key_file
if [[ ! -d $keys ]]; then
  mkdir -p "$keys"
  openssl genpkey -quiet -algorithm RSA -out "$keys/rsa"
  openssl genpkey -algorithm ED25519 -out "$keys/ed25519"
  openssl ecparam -genkey -name prime256v1 -out "$keys/ec"
  for key in rsa ec ed25519; do
    openssl pkey -in "$keys/$key" -outform DER -out "$keys/$key.der"
    openssl pkey -in "$keys/$key" -pubout -outform DER -out "$keys/$key.public"
  done
  openssl pkcs8 -topk8 -in "$keys/ec" -iter 1 -passout pass:password -outform DER -out "$keys/locked"
  openssl req -x509 -key "$keys/ec" -subj /CN=seed -outform DER -out "$keys/certificate"
  for type in ecdsa ed25519; do ssh-keygen -q -t $type -N '' -C seed -f "$keys/ssh-$type"; done
fi

# The code is safe Rust, so it needs no sanitizer, and therefore no nightly compiler.
# A little optimisation makes it several times as fast, and keeps the checks for overflow.
export CARGO_PROFILE_DEV_OPT_LEVEL=1
options=(--dev --sanitizer none --features engine --target-dir "$home/target")
for parser in ${PARSERS:-$(ls fuzz/inputs)}; do
  step "$parser"
  mkdir -p "$home/$parser"
  PARSER=$parser cargo fuzz run "${options[@]}" parsers "$home/$parser" "fuzz/inputs/$parser" -- \
    -runs="${FUZZ_INPUTS:-100000}" -timeout=60 -malloc_limit_mb=256 -verbosity=0 \
    -print_final_stats=1 -artifact_prefix="fuzz/inputs/$parser/"
done
