#!/usr/bin/env bash
# Prints a Python that has the packages pinned in requirements.txt. They are installed once,
# outside the checkout.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")"

cache=${KEYWRIGHT_CACHE:-${XDG_CACHE_HOME:-$HOME/.cache}/keywright}
installed=$cache/backends-$(cksum <requirements.txt | cut -d' ' -f1)

if [[ ! -x $installed/bin/python ]]; then
  if ! python3 -c 'import ensurepip, sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null; then
    echo "The local backends need Python 3.11 or later with venv (Debian: apt install python3-venv)." >&2
    exit 1
  fi
  echo "Installing the local backends into $installed (once; about a minute)" >&2
  mkdir -p "$cache"
  # Tests start this several times at once. Each builds its own, and the first link stands.
  own=$(mktemp -d "$installed.XXXXXX")
  trap '[[ $installed -ef $own ]] || rm -rf "$own"' EXIT
  python3 -m venv "$own"
  "$own/bin/pip" install --quiet --disable-pip-version-check --no-deps -r requirements.txt >&2
  ln -sn "$own" "$installed" 2>/dev/null || true
fi
echo "$installed/bin/python"
