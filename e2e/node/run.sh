#!/usr/bin/env bash
# Builds the image, boots a real node in QEMU, and runs scenario.sh against it.
# It needs root on x86-64 Linux, and `cargo build` first, for the CLI.
#
# FAMILIES=4, 6 or 4,6 gives the cluster those IP families, in place of 6,4.
# BINARY=prebuilt puts that CLI in the image, in place of compiling one.
set -euo pipefail
# shellcheck source=e2e/packaging/common.sh
source "$(dirname "${BASH_SOURCE[0]}")/../packaging/common.sh"

[[ $EUID == 0 && $(uname -sm) == "Linux x86_64" ]] ||
  die "The node test needs root on x86-64 Linux, for its network namespace and the node's disk."
[[ ${FAMILIES:-6,4} =~ ^(4|6|4,6|6,4)$ ]] || die "FAMILIES is '$FAMILIES'. Set it to 4, 6, 4,6 or 6,4."
command -v go >/dev/null || die "Go is missing. Install Go 1.26 or later (https://go.dev/dl)."
need_packages qemu-system-x86_64:qemu-system-x86 ip:iproute2 mkfs.ext4:e2fsprogs openssl:openssl jq:jq curl:curl swtpm:swtpm age:age
KEYWRIGHT_BIN=$(keywright_binary)
RELOADER=$(bash e2e/node/reloader.sh)
export KEYWRIGHT_BIN RELOADER
tools=$(bash e2e/cluster/tools.sh etcd kubectl kubelet helm kube-{apiserver,controller-manager,scheduler,proxy})
disk=$(bash e2e/node/disk.sh)

echo "Building the images"
make_scratch
mkdir "$scratch/payload"
bash e2e/node/image.sh "$scratch/payload"

# All that the scenario starts ends with its PID namespace.
if ! PATH=$tools:$PATH unshare --net --pid --mount-proc --kill-child bash e2e/node/scenario.sh "$scratch" "$disk"; then
  logs=$(mktemp -d)
  cp "$scratch"/*.log "$logs"
  die "The node test failed. Its logs are in $logs."
fi
