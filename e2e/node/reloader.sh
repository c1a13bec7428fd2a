#!/usr/bin/env bash
# Prints the path of Stakater's Reloader. It is built once, outside the checkout.
set -euo pipefail
# shellcheck source=e2e/packaging/common.sh
source "$(dirname "${BASH_SOURCE[0]}")/../packaging/common.sh"
version=v1.4.22
program=$cache/reloader-$version

if [[ ! -x $program ]]; then
  echo "Building Reloader $version (once; a few minutes)" >&2
  make_scratch
  cd "$scratch"
  go mod init tools 2>/dev/null
  go get "github.com/stakater/Reloader@$version" 2>/dev/null
  CGO_ENABLED=0 go build -mod=mod -gcflags 'all=-N -l -dwarf=false' -ldflags '-s -w' -o built github.com/stakater/Reloader >&2
  mv built "$program"
fi
echo "$program"
