#!/usr/bin/env bash
# Checks the chart, the manifests, the release, the workflows, the alerts and the dashboard.
# It needs no cluster.
set -euo pipefail
# shellcheck source=e2e/packaging/common.sh
source "$(dirname "${BASH_SOURCE[0]}")/common.sh"

need_packages jq:jq shellcheck:shellcheck
helm=$(tool helm)
kubectl=$(tool kubectl)
actionlint=$(bash e2e/packaging/tools.sh actionlint)
kube_linter=$(bash e2e/packaging/tools.sh kube-linter)
promtool=$(bash e2e/packaging/tools.sh promtool)
chart=charts/keywright
everything=(--values e2e/packaging/all-values.yaml)
make_scratch
export KUBECONFIG=/dev/null

render() { "$helm" template keywright "$chart" --namespace keywright-system "$@"; }

# Drops the lines that name a template's file, and empty ones.
bare() { sed -e '/^# Source: /d' -e '/^$/d'; }

# Turns manifests into one JSON list.
objects() { "$kubectl" patch --local --filename - --type merge --patch '{}' --output json | jq --slurp .; }

# holds COMPLAINT FILTER [OPTION...]: jq's filter is true of the input.
holds() { jq --exit-status "${@:2}" >/dev/null || die "$1"; }

# refuses WORDS SETTING: the chart refuses the setting, and says the words.
refuses() {
  if "${renderer:-render}" --set "$2" >/dev/null 2>"$scratch/refusal"; then die "the chart accepts $2"; fi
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

step "image.fips picks the FIPS image, and has every pod insist on it"
render "${everything[@]}" --set image.fips=true,image.tag=,image.digest=,agent.image= >"$scratch/fips.yaml"
pods=$(grep -c '^ *image: "' "$scratch/fips.yaml")
for mark in ":$version-fips\"" KEYWRIGHT_REQUIRE_FIPS; do
  [[ $(grep -cF -- "$mark" "$scratch/fips.yaml") == "$pods" ]] || die "a pod lacks $mark"
done

step "Bad values are refused"
refuses "parent chart" enabled=false
refuses importExprot importExprot=false
refuses clockSkew clockSkew=60
refuses rateLimit signer.rateLimit=-1
refuses extraHosts 'signer.extraHosts={signer.example.com:443}'
refuses fieldManagers 'gitOps.fieldManagers={one\,two}'
refuses maxUnavailable operator.disruptionBudget.maxUnavailable=0
refuses agent.tpm agent.enabled=true
refuses tpm agent.tpm=tpmrm0
refuses ingress.host ingress.enabled=true
refuses httpRoute.parentRefs httpRoute.enabled=true

step "The chart works as a dependency"
# The parent is called keywright too, as a wrapper often is, and has templates of the usual names.
parent=$scratch/parent
mkdir -p "$parent"/{charts,templates}
cat >"$parent/templates/_helpers.tpl" <<'END'
{{- define "keywright.labels" }}from: the-parent{{ end }}
{{- define "keywright.image" }}the-parent{{ end }}
END
echo 'global: {imageRegistry: the-parent, labels: {from: the-parent}}' >"$parent/values.yaml"
# Flux adds such build metadata to a chart that it takes from Git.
"$helm" package "$chart" --version "$version+0a1b2c3" --app-version "$version+0a1b2c3" --destination "$parent/charts" >/dev/null
render_parent() { "$helm" template platform "$parent" --namespace keywright-system "$@" | bare; }
for name in keywright keys; do
  alias=${name#keywright}
  cat >"$parent/Chart.yaml" <<END
apiVersion: v2
name: keywright
version: 7.0.0+4d5e6f7
appVersion: 7.0.0
dependencies:
  - {name: keywright, version: $version, ${alias:+alias: $alias,} condition: $name.enabled, tags: [security]}
END
  { echo "$name:" && sed 's/^/  /' e2e/packaging/all-values.yaml; } >"$scratch/nested.yaml"
  render_parent --values "$scratch/nested.yaml" --set "$name.enabled=true" | diff <(bare <"$scratch/everything.yaml") -
  render_parent --set tags.security=true | diff <(render | bare) -
  for off in "$name.enabled=false" tags.security=false; do
    render_parent --set "$off" | diff /dev/null -
  done
  # A null in the parent's values removes one of our defaults.
  echo "$name: {signer: {replicas: null, podSecurityContext: {runAsUser: null}}}" >"$scratch/nested.yaml"
  render_parent --values "$scratch/nested.yaml" |
    diff <(render --set signer.replicas=null,signer.podSecurityContext.runAsUser=null | bare) -
  renderer=render_parent refuses enabeld "$name.enabeld=true"
  renderer=render_parent refuses replicsa "$name.signer.replicsa=3"
done

step "commonLabels reach all but the generated objects, and replace none of ours"
render "${everything[@]}" --set=commonLabels.'app\.kubernetes\.io'/{name,component}=other |
  diff "$scratch/everything.yaml" -
objects <"$scratch/everything.yaml" | holds "an object or a pod lacks commonLabels" '
  map(select(.kind | test("^CustomResourceDefinition$|^ValidatingAdmissionPolicy") | not) | ., .spec.template // empty)
  | all(.metadata.labels.team == "security")'

step "Every port is open to both IP families"
objects <"$scratch/everything.yaml" | holds "a container has a port that it does not listen on at [::]" '
  [.[].spec.template.spec.containers[]?] | length == 3 and all(
    ([.ports[].containerPort | "[::]:\(.)"] | sort) == ([.args[] | capture("listen=(?<at>.*)").at] | sort))'

step "gitOps.fieldManagers reaches the operator"
# passes_managers JSON OPTION...: the list of values that the variable has in all pods.
passes_managers() {
  render --set crds.install=false "${@:2}" | objects | holds "with '${*:2}', KEYWRIGHT_GITOPS_MANAGERS should be $1" '
    [.[].spec.template.spec.containers[]?.env[] | select(.name == "KEYWRIGHT_GITOPS_MANAGERS").value] == '"$1"
}
passes_managers '["kustomize-controller,helm-controller,argocd-controller,argocd-application-controller,helm"]'
passes_managers '["fleet"]' --set 'gitOps.fieldManagers={fleet}'
passes_managers '[""]' --set-json 'gitOps.fieldManagers=[]'
# As after `helm upgrade --reuse-values` from a chart that lacked these values.
passes_managers '[]' --set gitOps=null,commonLabels=null,signer.ipFamilyPolicy=null

step "A release has the files of deploy/ and the chart, with its own image"
image=registry.example.com:5000/team/keywright
release=$scratch/release
PATH=${helm%/*}:$PATH bash e2e/packaging/release.sh "$image" "$release"
"$helm" template keywright "$release/keywright-$version.tgz" --namespace keywright-system |
  diff <(render --set "image.repository=$image") -
rm "$release/keywright-$version.tgz"
"$kubectl" kustomize "$release" | objects | holds "the release's manifests name another image" '
  [.[].spec.template.spec.containers[]?.image] | unique == ["'"$image:$version"'"]'
diff --recursive --ignore-matching-lines '^ *image: ' deploy "$release"
for file in keywright rbac; do
  objects <"$release/$file.yaml" | holds "kubectl delete -f $file.yaml would delete keys or KeyObjects" '
    length > 0 and all(.kind != "CustomResourceDefinition" and .kind != "Namespace")'
done

step "actionlint"
"$actionlint" .github/workflows/*.yml

step "kube-linter"
"$kubectl" kustomize deploy >"$scratch/deploy.yaml"
for manifests in deploy everything; do
  "$kube_linter" lint --config e2e/packaging/kube-linter.yaml "$scratch/$manifests.yaml"
done

step "promtool"
"$promtool" check rules --lint-fatal "$chart/files/alerts.yaml"
"$promtool" test rules e2e/packaging/alerts-test.yaml
# As recording rules, the dashboard's queries go through Prometheus's parser.
jq '{groups: [{name: "dashboard", rules: [.panels[] | .id as $id | .targets[] | {record: "panel_\($id)_\(.refId)", expr}]}]}' \
  "$chart/files/dashboard.json" | sed 's/[$]__rate_interval/5m/g' >"$scratch/dashboard.yaml"
"$promtool" check rules "$scratch/dashboard.yaml"

step "Each alert has a test and a runbook entry"
sed -n 's/.*- alert: //p' "$chart/files/alerts.yaml" | while read -r alert; do
  grep -q -- "- alertname: $alert$" e2e/packaging/alerts-test.yaml || die "$alert has no test"
  grep -qx "### $alert" docs/monitoring.md || die "docs/monitoring.md has no heading for $alert"
done
