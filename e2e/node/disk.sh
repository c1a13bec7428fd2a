#!/usr/bin/env bash
# Prints a folder with the node's kernel, initrd and root disk: Debian 12 with containerd.
# It is made once, from the mirror that apt uses. It needs root.
set -euo pipefail
# shellcheck source=e2e/packaging/common.sh
source "$(dirname "${BASH_SOURCE[0]}")/../packaging/common.sh"
# shellcheck source=e2e/node/debian.sh
source e2e/node/debian.sh

packages=(linux-image-cloud-amd64 containerd runc containernetworking-plugins iproute2 iptables conntrack kmod)
# The rest of the boot comes from a second disk, so that changing it needs no new root.
init='mount /dev/vdb /mnt && exec bash /mnt/boot.sh'
folder=$cache/node-bookworm-$(cksum <<<"${packages[*]} $init" | cut -d' ' -f1)

if [[ ! -d $folder ]]; then
  need_packages mkfs.ext4:e2fsprogs
  echo "Building the node's disk into $folder (once; about 4 minutes)" >&2
  make_scratch
  root=$scratch/root
  bootstrap "$root"
  install_in "$root" "${packages[@]}"
  printf '#!/bin/sh\n%s\n' "$init" | install /dev/stdin "$root/init"
  : >"$root/etc/resolv.conf"

  mkdir -p "$folder.$$"
  mv "$root"/boot/vmlinuz-* "$folder.$$/kernel"
  mv "$root"/boot/initrd.img-* "$folder.$$/initrd"
  mkfs.ext4 -q -d "$root" "$folder.$$/root.ext4" 6G >&2
  mv "$folder.$$" "$folder"
fi
echo "$folder"
