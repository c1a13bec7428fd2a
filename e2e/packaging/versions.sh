#!/usr/bin/env bash
# Holds the chart, the manual and the pinned source to the range in e2e/cluster/versions.
set -euo pipefail
# shellcheck source=e2e/packaging/common.sh
source "$(dirname "${BASH_SOURCE[0]}")/common.sh"
oldest=$(kubernetes_versions | head -1)
newest=$(kubernetes_versions | tail -1)

helm=$(tool helm)
renders_on() { "$helm" template keywright charts/keywright --kube-version "$1" &>/dev/null; }
# A managed cluster's version has a suffix. A later version than the newest is not refused.
for version in "$oldest.0" "$oldest.4-eks-a737599" "$newest.0" "1.$((${newest#1.} + 1)).0"; do
  renders_on "$version" || die "the chart refuses Kubernetes $version; change kubeVersion in Chart.yaml"
done
if renders_on "1.$((${oldest#1.} - 1)).9"; then
  die "the chart accepts a Kubernetes before $oldest; change kubeVersion in Chart.yaml"
fi

range="Kubernetes $oldest to $newest"
for page in README.md docs/install.md; do
  grep -qF "$range" "$page" || die "$page must say: $range"
done
if grep -rnoE 'Kubernetes 1\.[0-9]+ (to 1\.[0-9]+|or later|and later)' ./*.md docs charts | grep -vF "$range"; then
  die "these must say: $range"
fi

grep -qE "^\s*k8s.io/kubernetes v$(tail -1 e2e/cluster/versions | cut -d' ' -f1)( |$)" e2e/cluster/go.mod ||
  die "e2e/cluster/go.mod must pin the last line of e2e/cluster/versions"
