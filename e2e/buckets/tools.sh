#!/usr/bin/env bash
# tools.sh PROGRAM: prints the path of fake-gcs-server, azurite-blob or weed (SeaweedFS). Each is
# installed once, outside the checkout.
set -euo pipefail
shopt -s inherit_errexit
# shellcheck source=e2e/packaging/common.sh
source "$(dirname "${BASH_SOURCE[0]}")/../packaging/common.sh"
cd e2e/buckets
folder=$cache/buckets-$(cat go.mod tools.sh | cksum | cut -d' ' -f1)

mkdir -p "$folder"
# Tests start this several times at once.
exec 9>"$folder/$1.lock"
flock 9
case $1 in
  fake-gcs-server)
    if [[ ! -e $folder/$1 ]]; then
      command -v go >/dev/null || die "The tests need Go 1.26 or later (https://go.dev/dl), to build $1."
      echo "Building $1 into $folder (once; about a minute on two cores)" >&2
      CGO_ENABLED=0 go build -buildvcs=false -gcflags 'all=-N -l -dwarf=false' -ldflags '-s -w' \
        -o "$folder/" github.com/fsouza/fake-gcs-server >&2
    fi
    echo "$folder/$1"
    ;;
  azurite-blob)
    if [[ ! -e $folder/azurite-complete ]]; then
      need_packages node:nodejs npm:npm
      echo "Installing Azurite into $folder (once)" >&2
      npm install --silent --no-audit --no-fund --ignore-scripts --prefix "$folder" azurite@3.35.0 >&2
      touch "$folder/azurite-complete"
    fi
    echo "$folder/node_modules/.bin/$1"
    ;;
  weed)
    has_micromamba || die "SeaweedFS is installed with micromamba, which is missing."
    conda_program weed seaweedfs=4.18
    ;;
  *) die "usage: $0 fake-gcs-server|azurite-blob|weed" ;;
esac
