#!/usr/bin/env bash
# Prints the folder that holds other people's verifiers: python (with PyJWT, jwcrypto and Django), envoy
# and go-jose. They are installed once, outside the checkout.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")"
cache=${KEYWRIGHT_CACHE:-${XDG_CACHE_HOME:-$HOME/.cache}/keywright}
folder=$cache/interop-$(cat requirements.txt go.sum main.go | cksum | cut -d' ' -f1)

if [[ ! -e $folder/complete ]]; then
  if ! python3 -c 'import ensurepip, sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null ||
    ! command -v go >/dev/null; then
    echo "The tests need Go, and Python 3.11 or later with venv (Debian: python3-venv)." >&2
    exit 1
  fi
  echo "Installing the verifiers into $folder (once)" >&2
  python3 -m venv --clear "$folder" >&2
  "$folder/bin/pip" install --quiet --disable-pip-version-check -r requirements.txt >&2
  go build -buildvcs=false -o "$folder/bin/go-jose" . >&2
  touch "$folder/complete"
fi
echo "$folder/bin"
