#!/usr/bin/env bash
# Prints a folder with stand-ins for the Dockerfile's three bases, each a tar of its files, so that
# no registry is needed. They are made once, from the mirror that apt uses. It needs root.
set -euo pipefail
# shellcheck source=e2e/packaging/common.sh
source "$(dirname "${BASH_SOURCE[0]}")/../packaging/common.sh"
# shellcheck source=e2e/node/debian.sh
source e2e/node/debian.sh

# These lists follow the real bases, not what Keywright needs, so that a new need fails the test.
in_rust=(ca-certificates g++ gcc libc6-dev libssl-dev make pkg-config)
in_distroless=(base-files libc6 libgcc-s1 libgomp1 libssl3 libstdc++6 netbase tzdata)

wanted=$(sed -n 's/^ARG BUILD_IMAGE=.*rust:\([0-9.]*\)-bookworm$/\1/p' Dockerfile)
rust=$(rustc --version)
[[ $rust == "rustc $wanted."* ]] || die "The Dockerfile compiles with Rust $wanted, and this is $rust. Set RUSTUP_TOOLCHAIN=$wanted."
folder=$cache/bases-bookworm-$(cksum <<<"${in_rust[*]} ${in_distroless[*]} $rust" | cut -d' ' -f1)

if [[ ! -d $folder ]]; then
  echo "Building the base images into $folder (once; about 3 minutes)" >&2
  make_scratch
  root=$scratch/root
  mkdir -p "$scratch"/{bases,runtime/etc/ssl/certs}
  pack() { tar --create --directory "$1" --exclude './dev/*' --file "$scratch/bases/$2.tar" "${@:3}" .; }
  # As in Debian's images, `apt-get install` fails without an `apt-get update`.
  without_lists=(--exclude './var/lib/apt/lists/*')

  bootstrap "$root"
  pack "$root" packages "${without_lists[@]}"

  install_in "$root" "${in_rust[@]}"
  toolchain=$(rustc --print sysroot)
  cp --archive "$toolchain"/bin/{cargo,rustc} "$root/usr/local/bin"
  cp --archive "$toolchain/lib" "$root/usr/local"
  pack "$root" build "${without_lists[@]}"

  # Distroless is these packages unpacked, with none of their scripts run, and root certificates.
  quietly chroot "$root" env --chdir /tmp apt-get download "${in_distroless[@]}"
  for package in "$root"/tmp/*.deb; do dpkg-deb --extract "$package" "$scratch/runtime"; done
  cp "$root/etc/ssl/certs/ca-certificates.crt" "$scratch/runtime/etc/ssl/certs"
  pack "$scratch/runtime" runtime

  mkdir -p "$cache"
  mv "$scratch/bases" "$folder.$$"
  mv "$folder.$$" "$folder"
fi
echo "$folder"
