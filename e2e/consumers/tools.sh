#!/usr/bin/env bash
# Prints a folder that holds haproxy, prometheus, nimbus.jar and panva's jose (node_modules/).
# They are installed once, outside the checkout.
set -euo pipefail
shopt -s inherit_errexit
# shellcheck source=e2e/packaging/common.sh
source "$(dirname "${BASH_SOURCE[0]}")/../packaging/common.sh"
folder=$cache/consumers-$(cat e2e/consumers/*.sh | cksum | cut -d' ' -f1)
nimbus=$(bash e2e/consumers/nimbus.sh)

mkdir -p "$folder"
cd "$folder"
# Tests start this several times at once.
exec 9>lock
flock 9
if [[ ! -e complete ]]; then
  command -v apt-get >/dev/null || die "These tests take HAProxy and Prometheus from Debian's packages."
  need_packages node:nodejs npm:npm
  [[ $EUID != 0 ]] || apt-get update -qq >&2
  echo "Installing HAProxy, Prometheus and jose into $folder (once)" >&2
  # Unpacked and not installed, since the packages would start their servers.
  apt-get download -qq haproxy prometheus liblua5.3-0 libopentracing-c-wrapper0 libopentracing1 >&2
  for package in ./*.deb; do dpkg-deb --extract "$package" debian && rm "$package"; done
  ln -sf debian/usr/bin/prometheus .
  printf '#!/bin/sh\nLD_LIBRARY_PATH=%q exec %q "$@"\n' "$(echo "$folder"/debian/usr/lib/*-linux-gnu)" \
    "$folder/debian/usr/sbin/haproxy" >haproxy
  chmod +x haproxy
  ln -sf "$nimbus" nimbus.jar
  npm install --silent --no-audit --no-fund --prefix "$folder" jose@6.3.1 >&2
  touch complete
fi
echo "$folder"
