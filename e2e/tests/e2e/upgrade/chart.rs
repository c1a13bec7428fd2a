//! The commands of docs/upgrade.md. There is no node, so no pod runs.

use keywright_e2e::Cluster;

use super::*;

#[test]
#[ignore = "make test-upgrade"]
fn helm_upgrades_the_releases_chart_and_rolls_it_back() {
    let folder = tempfile::tempdir().unwrap();
    let cluster = Cluster::start(folder.path(), &[]).unwrap();
    let run = |mut command: std::process::Command, line: &str| {
        command.args(line.split(' ')).args(["-n", "keywright-system"]);
        output(command.current_dir(keywright_e2e::repository()), "").unwrap()
    };
    let kubectl = |line: &str| run(cluster.kubectl(), line);
    let helm = |line: &str| run(cluster.helm().unwrap(), line);
    let pods = || {
        let list = kubectl("get deployments,daemonsets -o json");
        let list: Value = serde_json::from_str(&list).unwrap();
        items(&list["items"]).iter().map(|it| it["spec"]["template"].clone()).collect::<Vec<_>>()
    };
    let policies = || kubectl("get validatingadmissionpolicies -o name").lines().count();

    kubectl("apply --server-side -f deploy/namespace.yaml -f deploy/crds.yaml");
    let mut install = cluster.helm().unwrap();
    install.args(["install", "keywright"]).arg(release().join("charts/keywright"));
    run(
        install,
        "--set crds.install=false,agent.enabled=true,agent.yubikeys=true,networkPolicy.enabled=true",
    );
    let released = pods();
    assert_eq!((released.len(), policies()), (3, 0));

    helm("upgrade keywright charts/keywright --reset-then-reuse-values");
    assert!(pods().len() == 3 && pods() != released);
    assert_eq!(policies(), 4);

    helm("rollback keywright");
    assert_eq!((pods(), policies()), (released, 0));
}
