#!/usr/bin/env bash
# usage: tools.sh [PROGRAM...]
# Prints a folder that holds these programs; with none, those of a control plane, and kubectl.
# Each comes from the first of these that has it, and is cached outside the checkout:
#   1. the folder KUBEBUILDER_ASSETS
#   2. conda-forge, if micromamba is installed
#   3. its source
# KEYWRIGHT_KUBERNETES, such as 1.30, picks a line of `versions` and overrules KUBEBUILDER_ASSETS.
set -euo pipefail
shopt -s inherit_errexit
# shellcheck source=e2e/packaging/common.sh
source "$(dirname "${BASH_SOURCE[0]}")/../packaging/common.sh"
cd e2e/cluster

programs=("$@")
[[ $# -gt 0 ]] || programs=(kube-apiserver kube-controller-manager kubectl etcd)
pinned() { awk -v module="$1" '$1 == module && $2 ~ /^v/ { print substr($2, 2); exit }' go.mod; }

assets=${KUBEBUILDER_ASSETS:-}
if [[ -n ${KEYWRIGHT_KUBERNETES:-} ]]; then
  assets=
  line=$(awk -v minor="$KEYWRIGHT_KUBERNETES." 'index($1 ".", minor) == 1' versions | tail -1)
  [[ -n $line ]] || die "KEYWRIGHT_KUBERNETES is '$KEYWRIGHT_KUBERNETES'. Use one of: $(kubernetes_versions | xargs)."
elif has_micromamba; then
  line=$(grep '^1.* prebuilt$' versions | tail -1)
else
  line=$(tail -1 versions)
fi
read -r kubernetes prebuilt <<<"$line"
has_micromamba || prebuilt=
[[ -z $assets || -d $assets ]] || die "KUBEBUILDER_ASSETS is '$assets', which is not a folder." \
  "Unset it, or give the absolute path of a folder that holds: ${programs[*]}."

# Prints the path of a program from conda-forge.
install_prebuilt() {
  case $1 in
    helm) conda_program helm kubernetes-helm=4.2.0 ;;
    etcd) conda_program etcd etcd=3.4.16 ;;
    kubectl) conda_program kubectl "kubernetes-client=$kubernetes" ;;
    *) conda_program "$1" "kubernetes-server=$kubernetes" ;;
  esac
}

# Prints the path of a program that is built from its source.
build() {
  local program=$1 version=$kubernetes minutes=1 path
  case $program in
    helm) version=4.3.2 minutes=2 ;;
    etcd) version=$(pinned go.etcd.io/etcd/server/v3) ;;
    kube-apiserver) minutes=7 ;;
    # It shares most of its code with the API server.
    kube-controller-manager) if [[ -e $cache/kube-apiserver-$version ]]; then minutes=2; else minutes=7; fi ;;
  esac
  path=$cache/$program-$version/$program
  if [[ ! -x $path ]]; then
    command -v go >/dev/null || die "$program is missing. Install micromamba, which has it prebuilt," \
      "or Go 1.26 or later (https://go.dev/dl), or set KUBEBUILDER_ASSETS to a folder that holds it."
    echo "Building $program $version into $cache (once; about $minutes min on two cores)" >&2
    mkdir -p "$path.$$"
    CGO_ENABLED=0 compile "$program" "$version" "$path.$$" >&2
    mv "$path.$$/$program" "$path"
    rm -r "$path.$$"
  fi
  echo "$path"
}

# compile PROGRAM VERSION FOLDER
compile() {
  local flags="-s -w" major minor stamp
  case $1 in
    # Helm has its own versions of the Kubernetes libraries, so it stays out of go.mod.
    helm) GOBIN=$3 go install -ldflags "$flags" "helm.sh/helm/v4/cmd/helm@v$2" ;;
    etcd) go build -ldflags "$flags" -o "$3/etcd" go.etcd.io/etcd/server/v3 ;;
    *)
      IFS=. read -r major minor _ <<<"$2"
      for stamp in k8s.io/component-base/version k8s.io/client-go/pkg/version; do
        flags+=" -X $stamp.gitVersion=v$2 -X $stamp.gitMajor=$major -X $stamp.gitMinor=$minor"
      done
      if [[ $2 != "$(pinned k8s.io/kubernetes)" ]]; then
        cd "$3"
        write_module "$2"
        export GOFLAGS=-mod=mod
      fi
      go build -buildvcs=false -ldflags "$flags" -o "$3/$1" "k8s.io/kubernetes/cmd/$1"
      ;;
  esac
}

# Kubernetes asks for its sibling modules at v0.0.0, so whoever builds it must say which to take.
write_module() {
  go mod init kubernetes
  go mod edit -require "k8s.io/kubernetes@v$1"
  go mod download -json "k8s.io/kubernetes@v$1" | jq -r .GoMod | xargs cat |
    awk -v version="v0.${1#1.}" '/=> \.\/staging/ { print "replace", $1, "=>", $1, version }' >>go.mod
}

# Links in one folder, since a set may be mixed: envtest's has no kube-controller-manager.
folder=$cache/cluster-$kubernetes-$(cksum <<<"$assets $prebuilt" | cut -d' ' -f1)
mkdir -p "$folder"
for program in "${programs[@]}"; do
  if [[ -n $assets && -x $assets/$program ]]; then
    source=$assets/$program
  elif [[ -n $prebuilt ]] || { [[ $program == helm ]] && has_micromamba; }; then
    source=$(install_prebuilt "$program") || source=$(build "$program")
  else
    source=$(build "$program")
  fi
  [[ $folder/$program -ef $source ]] || ln -sf "$source" "$folder/$program"
done
echo "$folder"
