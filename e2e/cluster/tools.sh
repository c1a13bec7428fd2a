#!/usr/bin/env bash
# Prints a folder that holds the programs named as arguments; with none, those of the local
# cluster: etcd, kube-apiserver, kube-controller-manager, kubectl and helm.
# What KUBEBUILDER_ASSETS has is used as it is. The rest is built once from the versions
# pinned here and in go.mod, and cached outside the checkout.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")"

pinned() { awk -v module="$1" '$1 == module && $2 ~ /^v/ { print $2; exit }' go.mod; }
kubernetes=$(pinned k8s.io/kubernetes)
etcd=$(pinned go.etcd.io/etcd/server/v3)
helm=v4.3.2
cache=${KEYWRIGHT_CACHE:-${XDG_CACHE_HOME:-$HOME/.cache}/keywright}
built=$cache/kubernetes-$kubernetes-etcd-$etcd
programs=("$@")
[[ $# -gt 0 ]] || programs=(kube-apiserver kube-controller-manager kubectl etcd helm)

announce() {
  if ! command -v go >/dev/null; then
    echo "$1 is missing. Install Go 1.26 or later (https://go.dev/dl) so that it can be" \
      "built, or set KUBEBUILDER_ASSETS to a folder that holds: ${programs[*]}." >&2
    exit 1
  fi
  echo "Building $1 into $cache (once; a cluster's five take about 14 minutes on two cores)" >&2
}

# Helm has its own versions of the Kubernetes libraries, so it stays out of go.mod.
build_helm() {
  local folder=$cache/helm-$helm
  if [[ ! -x $folder/helm ]]; then
    announce helm
    CGO_ENABLED=0 GOBIN=$folder/$$ go install -ldflags "-s -w" "helm.sh/helm/v4/cmd/helm@$helm" >&2
    mv "$folder/$$/helm" "$folder/helm"
    rmdir "$folder/$$"
  fi
  [[ $built/helm -ef $folder/helm ]] || ln -sf "../helm-$helm/helm" "$built/helm"
}

build() {
  local program=$1 package=k8s.io/kubernetes/cmd/$1 flags="-s -w" major minor stamp
  mkdir -p "$built"
  if [[ $program == helm ]]; then
    build_helm
    return
  fi
  [[ -x $built/$program ]] && return
  announce "$program"
  [[ $program == etcd ]] && package=go.etcd.io/etcd/server/v3
  IFS=. read -r major minor _ <<<"${kubernetes#v}"
  for stamp in k8s.io/component-base/version k8s.io/client-go/pkg/version; do
    flags+=" -X $stamp.gitVersion=$kubernetes -X $stamp.gitMajor=$major -X $stamp.gitMinor=$minor"
  done
  CGO_ENABLED=0 go build -ldflags "$flags" -o "$built/$program.$$" "$package" >&2
  mv "$built/$program.$$" "$built/$program"
}

if [[ -z ${KUBEBUILDER_ASSETS:-} ]]; then
  for program in "${programs[@]}"; do build "$program"; done
  echo "$built"
  exit
fi

if [[ ! -d $KUBEBUILDER_ASSETS ]]; then
  echo "KUBEBUILDER_ASSETS is '$KUBEBUILDER_ASSETS', which is not a folder. Unset it, or give" \
    "the absolute path of a folder that holds: ${programs[*]}." >&2
  exit 1
fi
# envtest's archives have no kube-controller-manager, so the two sources are mixed.
mixed=$cache/assets-$(cksum <<<"$KUBEBUILDER_ASSETS" | cut -d' ' -f1)
mkdir -p "$mixed"
for program in "${programs[@]}"; do
  source=$KUBEBUILDER_ASSETS/$program
  if [[ ! -x $source ]]; then
    build "$program"
    source=$built/$program
  fi
  [[ $mixed/$program -ef $source ]] || ln -sf "$source" "$mixed/$program"
done
echo "$mixed"
