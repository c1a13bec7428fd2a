#!/usr/bin/env bash
# usage: versions.sh [VERSION...]
# Runs the core of the end-to-end tests on these versions of Kubernetes; with none, on each in
# cluster/versions. Run `make build` first.
set -euo pipefail
# shellcheck source=e2e/packaging/common.sh
source "$(dirname "${BASH_SOURCE[0]}")/packaging/common.sh"

core=(
  # The schemas and the webhook.
  admission::a_duration_is_taken_or_refused_with_advice_in_every_kind_of_field
  admission::a_gitops_tool_is_warned_of_what_another_object_could_cure_and_refused_the_rest
  admission::each_bad_key_id_is_refused_with_its_one_reason
  admission::rules_about_one_object_hold_with_the_webhook_down_and_the_rest_stall
  limits::the_api_server_holds_every_bound_of_the_schemas
  # The chart and deploy/.
  gitops::applying_the_manifests_again_changes_nothing
  gitops::helm_installs_upgrades_and_removes_the_chart
  gitops::the_chart_grants_what_it_says_and_no_more
  # Rotation, revocation and the signer, by the CLI and by commits.
  cli::a_token_is_followed_from_signing_to_revocation
  flux::a_request_made_with_kubectl_is_never_lost
  flux::the_smallest_example_is_synced_rotated_revoked_and_pruned_by_commits
  # An agent.
  devices::access::only_the_operator_and_the_signer_call_an_agent_and_only_a_selected_one_gets_a_pin
  devices::hsm::keys_migrate_to_hsms_are_imported_into_both_and_leave_nothing_behind
)

make_scratch
e2e=$(e2e_binary)
versions=("$@")
[[ $# -gt 0 ]] || mapfile -t versions < <(kubernetes_versions)
for version in "${versions[@]}"; do
  export KEYWRIGHT_KUBERNETES=$version
  server=$("$(bash e2e/cluster/tools.sh)/kube-apiserver" --version)
  [[ $server == *" v$version"* ]] || die "the API server for $version says that it is $server"
  step "$server"
  run_e2e "$e2e" "$(keywright_binary)" "${core[@]}"
done
