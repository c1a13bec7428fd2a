#!/usr/bin/env bash
# release.sh IMAGE FOLDER: writes a release's chart and manifests there. The manifests are the
# files of deploy/. Both name the image repository IMAGE. It needs helm on PATH.
set -euo pipefail
[[ $# == 2 ]] || {
  echo "usage: $0 IMAGE FOLDER" >&2
  exit 1
}
image=$1
mkdir -p "$2"
folder=$(realpath "$2")
# shellcheck source=e2e/packaging/common.sh
source "$(dirname "${BASH_SOURCE[0]}")/common.sh"
make_scratch

cp deploy/*.yaml "$folder"
sed -i "s|^\( *image: \"\)keywright:|\1$image:|" "$folder/keywright.yaml"
grep -qF "image: \"$image:$(workspace_version)\"" "$folder/keywright.yaml" ||
  die "deploy/keywright.yaml does not name this version's image. Run: make generate"

cp -R charts/keywright "$scratch"
sed -i "s|^  repository: keywright$|  repository: $image|" "$scratch/keywright/values.yaml"
helm package "$scratch/keywright" --destination "$folder"
