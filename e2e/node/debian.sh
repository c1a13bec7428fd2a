# shellcheck shell=bash
# Makes trees of Debian 12, from the mirror that apt uses. It needs root, and make_scratch.

# quietly COMMAND...: shows the end of its output only if it fails.
quietly() { "$@" >"${scratch:?}/log" 2>&1 || die "$(tail -20 "$scratch/log")"; }

# bootstrap ROOT
bootstrap() {
  local mirror
  need_packages debootstrap:debootstrap
  # shellcheck disable=SC2016 # apt expands it
  mirror=$(apt-get indextargets --format '$(REPO_URI)' 'Label: Debian' | sed -n 1p)
  # In a mount namespace, so that nothing stays mounted under a folder that is removed later.
  quietly unshare --mount debootstrap --variant=minbase bookworm "$1" ${mirror:+"$mirror"}
  printf '#!/bin/sh\nexit 101\n' | install /dev/stdin "$1/usr/sbin/policy-rc.d"
  quietly chroot "$1" apt-get clean
}

# install_in ROOT PACKAGE...
install_in() {
  DEBIAN_FRONTEND=noninteractive quietly chroot "$1" apt-get install -y --no-install-recommends "${@:2}"
  quietly chroot "$1" apt-get clean
}
