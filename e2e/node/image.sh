#!/usr/bin/env bash
# image.sh FOLDER: writes keywright.tar and workload.tar there, with no registry and no daemon.
# The Dockerfile compiles Keywright, and the image is kept until the sources change.
# With BINARY=prebuilt it takes the keywright under test instead, which is far quicker.
set -euo pipefail
images=$(realpath "$1")
# shellcheck source=e2e/packaging/common.sh
source "$(dirname "${BASH_SOURCE[0]}")/../packaging/common.sh"

need_packages buildah:buildah strip:binutils
bases=$(bash e2e/node/bases.sh)
make_scratch
export BUILDAH_ISOLATION=chroot
# In a mount namespace, so that nothing stays mounted under a folder that is removed later.
buildah() { unshare --mount buildah --root "$scratch/storage" --runroot "$scratch/run" "$@"; }

# from_scratch NAME FOLDER INSTRUCTION...
from_scratch() {
  printf '%s\n' 'FROM scratch' "${@:3}" >"$scratch/Dockerfile"
  buildah build --quiet --tag "localhost/$1" --file "$scratch/Dockerfile" "$2" >/dev/null
}

load_base() { from_scratch "$1" "$bases" "ADD $1.tar /" 'ENV PATH=/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin'; }

save() {
  # Buildah refuses to replace an archive.
  rm -f "$images/$1.tar"
  buildah push --quiet "localhost/$1:test" "docker-archive:$images/$1.tar:localhost/$1:test"
}

# build_keywright FOLDER OPTION...
build_keywright() {
  local lent=() roots=${SSL_CERT_FILE:-/etc/ssl/certs/ca-certificates.crt} config=${CARGO_HOME:-$HOME/.cargo}/config.toml
  load_base packages
  load_base runtime
  # How this host reaches its mirrors is lent to each RUN, and is in no layer.
  apt-config dump | sed -En '/^Acquire::(Check-|https?::Proxy)/p' >"$scratch/apt.conf"
  lent+=(--volume "$scratch/apt.conf:/etc/apt/apt.conf:ro" --volume "$roots:/etc/ssl/certs/ca-certificates.crt:ro")
  [[ ! -f $config ]] || lent+=(--volume "$config:/root/.cargo/config.toml:ro")
  buildah build --pull-never --tag localhost/keywright:test --file Dockerfile "${lent[@]}" \
    --build-arg BUILD_IMAGE=localhost/build --build-arg PACKAGES_IMAGE=localhost/packages \
    --build-arg RUNTIME_IMAGE=localhost/runtime "${@:2}" "$1"
  save keywright
}

# A digest of all that can change the image.
sources() {
  {
    echo "${bases##*/}"
    git ls-files -z --cached --others --exclude-standard -- ':!'{'*.md',.ci,.github,Makefile,charts,deploy,e2e,examples} |
      sort -z | while IFS= read -r -d '' file; do [[ ! -f $file ]] || sha256sum "$file"; done
  } | sha256sum | cut -c-16
}

case ${BINARY:-compiled} in
  compiled)
    kept=$cache/image-$(sources).tar
    if [[ -f $kept ]]; then
      echo "The sources are those of $kept"
      cp "$kept" "$images/keywright.tar"
    else
      load_base build
      build_keywright .
      rm -f "$cache"/image-*.tar
      cp "$images/keywright.tar" "$kept.$$"
      mv "$kept.$$" "$kept"
    fi
    ;;
  prebuilt)
    keywright=$(keywright_binary)
    mkdir "$scratch/binary"
    strip -o "$scratch/binary/keywright" "$keywright"
    build_keywright "$scratch/binary" --build-arg BINARY=prebuilt
    ;;
  *) die "BINARY is '$BINARY'. Set it to compiled or prebuilt." ;;
esac

CGO_ENABLED=0 go build -C e2e/node/workload -buildvcs=false -ldflags '-s -w' -o "$scratch/workload/workload"
from_scratch workload:test "$scratch/workload" 'COPY workload /' 'USER 65532' 'ENTRYPOINT ["/workload"]'
save workload
