#!/usr/bin/env bash
# image.sh FOLDER: writes keywright.tar and workload.tar there, with no registry and no daemon.
set -euo pipefail
images=$(realpath "$1")
# shellcheck source=e2e/packaging/common.sh
source "$(dirname "${BASH_SOURCE[0]}")/../packaging/common.sh"

need_packages buildah:buildah strip:binutils
keywright=$(keywright_binary)
make_scratch
export BUILDAH_ISOLATION=chroot
buildah() { command buildah --root "$scratch/storage" --runroot "$scratch/run" --storage-driver vfs "$@" >/dev/null; }

# from_folder NAME FOLDER INSTRUCTION: an image with nothing but the folder's files.
from_folder() {
  printf 'FROM scratch\nCOPY . /\n%s\n' "$3" >"$scratch/Dockerfile"
  buildah build --quiet --tag "$1" --file "$scratch/Dockerfile" "$2"
}

mkdir "$scratch"/{base,binary,workload}
mkdir -p "$scratch/packages/libraries"
strip -o "$scratch/binary/keywright" "$keywright"
# In place of distroless and of Debian's packages: the libraries that the binary links, and no shell.
ldd "$keywright" | grep -o '/[^ ]*' >"$scratch/linked"
copy_to() { xargs cp --dereference --parents --target-directory "$scratch/$1"; }
grep -v -e libtss2 -e libpcsclite "$scratch/linked" | copy_to base
# libtss2 loads its way to /dev/tpmrm0 by name.
sed -n -e '/libtss2\|libpcsclite/p' -e 's/libtss2-tctildr/libtss2-tcti-device/p' "$scratch/linked" |
  copy_to packages/libraries
from_folder localhost/packages "$scratch/packages" ""
from_folder localhost/base "$scratch/base" ""
buildah build --quiet --pull-never --tag localhost/keywright:test --file Dockerfile \
  --build-arg BINARY=prebuilt --build-arg RUNTIME_IMAGE=localhost/base \
  --build-arg LIBRARIES=localhost/packages "$scratch/binary"

CGO_ENABLED=0 go build -C e2e/node/workload -buildvcs=false -ldflags '-s -w' -o "$scratch/workload/workload"
from_folder localhost/workload:test "$scratch/workload" $'USER 65532\nENTRYPOINT ["/workload"]'

for image in keywright workload; do
  buildah push --quiet "localhost/$image:test" "docker-archive:$images/$image.tar:localhost/$image:test"
done
