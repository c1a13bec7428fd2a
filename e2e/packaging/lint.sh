#!/usr/bin/env bash
# Checks the chart, the manifests, the alerts and the dashboard. It needs no cluster.
set -euo pipefail
# shellcheck source=e2e/packaging/common.sh
source "$(dirname "${BASH_SOURCE[0]}")/common.sh"

need_packages jq:jq
helm=$(tool helm)
kubectl=$(tool kubectl)
kube_linter=$(bash e2e/packaging/tools.sh kube-linter)
promtool=$(bash e2e/packaging/tools.sh promtool)
chart=charts/keywright
everything=(--values e2e/packaging/all-values.yaml)
make_scratch
export KUBECONFIG=/dev/null

render() { "$helm" template keywright "$chart" --namespace keywright-system "$@"; }

# refuses WORDS SETTING: the chart refuses the setting, and says the words.
refuses() {
  if render --set "$2" >/dev/null 2>"$scratch/refusal"; then die "the chart accepts $2"; fi
  grep -qF "$1" "$scratch/refusal" || die "the refusal of $2 lacks '$1': $(<"$scratch/refusal")"
}

step "helm lint"
"$helm" lint --strict "$chart"
"$helm" lint --strict "$chart" "${everything[@]}"

step "The chart has the binary's version"
version=$(workspace_version)
for field in version appVersion; do
  grep -qx "$field: $version" "$chart/Chart.yaml" || die "set $field in $chart/Chart.yaml to $version"
done

step "The chart renders the same bytes each time, and on an upgrade"
render "${everything[@]}" >"$scratch/everything.yaml"
render "${everything[@]}" --is-upgrade | diff "$scratch/everything.yaml" -

step "Bad values are refused"
refuses importExprot importExprot=false
refuses clockSkew clockSkew=60
refuses rateLimit signer.rateLimit=-1
refuses maxUnavailable operator.disruptionBudget.maxUnavailable=0
refuses agent.tpm agent.enabled=true
refuses tpm agent.tpm=tpmrm0
refuses ingress.host ingress.enabled=true
refuses httpRoute.parentRefs httpRoute.enabled=true

step "kube-linter"
"$kubectl" kustomize deploy >"$scratch/deploy.yaml"
for manifests in deploy everything; do
  "$kube_linter" lint --config e2e/packaging/kube-linter.yaml "$scratch/$manifests.yaml"
done

step "promtool"
"$promtool" check rules --lint-fatal "$chart/files/alerts.yaml"
"$promtool" test rules e2e/packaging/alerts-test.yaml
# As recording rules, the dashboard's queries go through Prometheus's parser.
jq '{groups: [{name: "dashboard", rules: [.panels[] | {record: "panel_\(.id)", expr: .targets[].expr}]}]}' \
  "$chart/files/dashboard.json" | sed 's/[$]__rate_interval/5m/g' >"$scratch/dashboard.yaml"
"$promtool" check rules "$scratch/dashboard.yaml"

step "Each alert has a test and a runbook entry"
sed -n 's/.*- alert: //p' "$chart/files/alerts.yaml" | while read -r alert; do
  grep -q -- "- alertname: $alert$" e2e/packaging/alerts-test.yaml || die "$alert has no test"
  grep -qx "### $alert" docs/monitoring.md || die "docs/monitoring.md has no heading for $alert"
done
