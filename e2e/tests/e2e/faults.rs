//! Crashes, pauses and outages.

use std::collections::BTreeSet;

use keywright_e2e::{Ports, Process, free_port, output};
use serde_json::{Value, json};

use crate::lab::*;

const QUICK: &str = "keys: [{algorithm: ES256}], rotation: {publishAhead: 1s}";

#[test]
fn kill_9_during_rotations_leaves_one_successor_and_the_same_bytes() {
    let mut lab = Lab::new();
    lab.namespace("team").pair("api", "keys: [{algorithm: ES256}], rotation: {publishAhead: 0s}");
    for round in 1..=4 {
        lab.namespace("team").patch(
            KEY_OBJECTS,
            "api",
            json!({"spec": {"rotation": {"trigger": round.to_string()}}}),
        );
        pause(0.008 * f64::from(round - 1));
        lab.kill_operator();
        lab.start_operator();
        eventually_eq!(lab.namespace("team").active("api"), format!("es256 v{}", round + 1));
    }
    // Until the last operator has the Lease, it is quiet even with a version left to publish.
    eventually_eq!(items(&lab.namespace("team").get(PROFILES, "api")["status"]["keys"]).len(), 6);
    lab.settle();
    let before = lab.namespace("team").get("configmaps", "api-jwks");
    assert_eq!(
        (
            lab.namespace("team").versions("api").len(),
            kids(&text(&before["data"]["jwks.json"])).len()
        ),
        (6, 6)
    );

    lab.kill_operator();
    lab.namespace("team").delete("configmaps", "api-jwks");
    lab.start_operator();
    eventually_eq!(lab.namespace("team").get("configmaps", "api-jwks")["data"], before["data"]);
}

#[test]
fn a_leader_that_wakes_after_its_lease_changes_nothing() {
    let lab = Lab::new();
    let team = lab.namespace("team");
    team.pair("api", QUICK);
    let second = lab
        .cluster
        .start_operator("second", Ports { webhook: free_port(), ..lab.ports }, &[])
        .unwrap();
    let first = &lab.operator.as_ref().unwrap().process;
    first.signal("STOP").unwrap();
    team.annotate(KEY_OBJECTS, "api", "keywright.dev/rotate", team.version("api", 1)["id"].clone());
    eventually_eq!(team.active("api"), "es256 v2");
    assert_has(second.process.log(), "leading");
    eventually_eq!(team.version("api", 1)["privatePart"], "Destroyed");
    lab.settle();
    let (jwks, ledgers) = (team.file("api-jwks", "jwks.json"), team.ledgers("api"));

    first.signal("CONT").unwrap();
    eventually!(first.log().contains("no longer leading"));
    lab.settle();
    assert_eq!((team.file("api-jwks", "jwks.json"), team.versions("api").len()), (jwks, 3));
    assert!(team.ledgers("api") == ledgers);
}

#[test]
fn an_edit_that_was_undone_before_the_operator_saw_it_takes_no_key_away() {
    let lab = Lab::new();
    let team = lab.namespace("team");
    team.pair("api", ES256);
    lab.settle();
    let histories = || lab.system().list("secrets", "keywright.dev/kind%3Dhistory");
    let before = histories();
    assert_eq!(before.len(), 1);

    let operator = &lab.operator.as_ref().unwrap().process;
    operator.signal("STOP").unwrap();
    // The webhook is paused too, and each edit would wait for it.
    lab.kubectl(&["delete", "validatingwebhookconfiguration", "--all"]);
    for name in (0..40).map(|n| format!("other-{n}")).chain(["api".into()]) {
        team.patch(PROFILES, "api", json!({"spec": {"keyObjects": [{"name": name}]}}));
    }
    operator.signal("CONT").unwrap();
    eventually_eq!(team.get(PROFILES, "api")["status"]["observedGeneration"], 42);
    lab.settle();
    assert_eq!(histories(), before);
}

#[test]
fn sigterm_stops_cleanly_and_gives_up_the_lease() {
    let mut lab = Lab::new();
    let operator = lab.operator.as_mut().unwrap();
    assert_eq!(operator.health.get("/healthz").unwrap().status, 200);
    operator.process.signal("TERM").unwrap();
    assert!(operator.process.wait().unwrap().success());
    assert_eq!(
        lab.kubectl(&[
            "get",
            "lease",
            "-n",
            "keywright-system",
            "keywright-operator",
            "-o",
            "jsonpath={.spec.holderIdentity}"
        ]),
        ""
    );
}

#[test]
fn a_settled_cluster_sees_no_writes_not_even_after_a_restart() {
    let mut lab = Lab::new();
    let team = lab.namespace("team");
    team.pair("api", ES256);
    team.pair("ring", "keys: [{algorithm: RS256}, {algorithm: oct}], deletionPolicy: Destroy, revoke: [{kid: 'software:ring-rs256-v9'}]");
    team.apply(
        &[
            profile("waiting", "keyObjects: [{name: absent}]"),
            key_object("homeless", &format!("{ES256}, keyID: 'aes:x'")),
        ]
        .concat(),
    );
    team.await_condition(PROFILES, "waiting", "Reconciling", "KeyNotFound");
    let writes = lab.settle();
    pause(5.0);
    lab.kill_operator();
    lab.start_operator();
    eventually_eq!(
        lab.operator.as_ref().unwrap().process.log().matches("the controllers are running").count(),
        2
    );
    lab.settle();
    assert_eq!(lab.cluster.writes().unwrap()[writes..], [] as [Value; 0]);
}

#[test]
fn a_rotation_that_fell_due_in_an_outage_happens_once() {
    let mut lab = Lab::new();
    lab.namespace("team")
        .pair("api", "keys: [{algorithm: ES256}], rotation: {every: 8s, publishAhead: 1s}");
    lab.cluster.stop_api_server();
    pause(9.0);
    let back_at = jiff::Timestamp::now();
    lab.cluster.start_api_server().unwrap();
    let team = lab.namespace("team");
    eventually_eq!(team.version("api", 1)["state"], "Retained");
    assert!(
        time(&team.version("api", 2)["validFrom"]) > back_at,
        "missed rotations are not made up for"
    );
}

#[test]
fn a_process_that_starts_before_the_api_server_waits_for_it() {
    let mut lab = Lab::without_operator();
    lab.cluster.stop_api_server();
    let listen = [
        format!("--webhook-listen=127.0.0.1:{}", lab.ports.webhook),
        "--health-listen=127.0.0.1:0".into(),
    ];
    let operator = Process::start(
        lab.cluster.keywright().unwrap().arg("operator").args(listen),
        lab.folder.path(),
        "operator",
    )
    .unwrap();
    eventually!(operator.log().contains("waiting for the API server"));
    lab.cluster.start_api_server().unwrap();
    lab.cluster.wait_for_operator().unwrap();
}

#[test]
fn what_cannot_be_parsed_stops_no_other_and_is_left_as_it_is() {
    let lab = Lab::new();
    let team = lab.namespace("team");
    ["odd", "newer", "damaged"].iter().for_each(|name| team.pair(name, ES256));
    let sets = || ["odd-jwks", "newer-jwks", "damaged-jwks"].map(|name| team.kids(name));
    let before = sets();

    // As if a later release had added an algorithm.
    let path = "/spec/versions/0/schema/openAPIV3Schema/properties/spec/properties/keys/items/properties/algorithm/enum/-";
    lab.kubectl(&[
        "patch",
        "crd",
        "keyobjects.keywright.dev",
        "--type=json",
        "-p",
        &json!([{"op": "add", "path": path, "value": "XS999"}]).to_string(),
    ]);
    lab.kubectl(&["delete", "validatingwebhookconfiguration", "keywright"]);
    eventually!(
        team.kubectl(&["apply", "-f", "-"], &key_object("odd", "keys: [{algorithm: XS999}]"))
            .is_ok()
    );
    let uid =
        text(&lab.cluster.api.get("/api/v1/namespaces/team").unwrap().json()["metadata"]["uid"]);
    for (name, contents) in [("newer", r#"{"format": 99, "record": {}}"#), ("damaged", "{")] {
        lab.system().patch(
            "secrets",
            &format!("ledger-{name}-{uid}"),
            json!({"stringData": {"ledger.json": contents}}),
        );
    }
    assert_has(team.await_condition(KEY_OBJECTS, "odd", "Stalled", "InvalidSpec"), "XS999");
    assert_has(
        team.await_condition(KEY_OBJECTS, "newer", "Stalled", "LedgerUnreadable"),
        "upgrade Keywright",
    );
    assert_has(
        team.await_condition(KEY_OBJECTS, "damaged", "Stalled", "LedgerUnreadable"),
        "restore it",
    );

    team.pair("fine", ES256);
    pause(4.0);
    assert_eq!(sets(), before);
    assert_eq!(
        secret_bytes(&lab.system().get("secrets", &format!("ledger-damaged-{uid}")), "ledger.json"),
        b"{"
    );
}

#[test]
fn no_private_byte_is_outside_the_ledger() {
    let mut lab = Lab::without_operator();
    lab.operator =
        Some(lab.cluster.start_operator("operator", lab.ports, &["--log-level=trace"]).unwrap());
    let team = lab.namespace("team");
    team.pair("api", "keys: [{algorithm: EdDSA}, {algorithm: HS256}, {algorithm: oct}], rotation: {publishAhead: 0s}");
    let handles: BTreeSet<String> = items(&team.ledgers("api")[0]["versions"])
        .iter()
        .map(|version| text(&version["material"]["live"]))
        .collect();
    team.patch(KEY_OBJECTS, "api", json!({"spec": {"rotation": {"trigger": "a"}}}));
    eventually!(team.active("api").contains("v2"));

    let seen = lab.kubectl(&["get", "keywright,configmaps,events", "-A", "-o", "json"])
        + &lab.operator.as_ref().unwrap().process.log();
    assert_eq!(handles.len(), 6);
    for handle in handles {
        // Its end is the secret, in every kind of handle.
        let end = &handle[handle.len() - 24..handle.len() - 4];
        assert!(!seen.contains(end) && !seen.contains(&end.replace('+', "-").replace('/', "_")));
    }
}

#[test]
fn operator_install_needs_only_a_kubeconfig() {
    let folder = tempfile::tempdir().unwrap();
    let cluster = keywright_e2e::Cluster::start(folder.path(), &[]).unwrap();
    let listen = ["--webhook-listen=127.0.0.1:0", "--health-listen=127.0.0.1:0"];
    let complaint =
        output(cluster.keywright().unwrap().arg("operator").args(listen), "").unwrap_err();
    assert_has(complaint.to_string(), "--install");

    let _operator = Process::start(
        cluster.keywright().unwrap().args(["operator", "--install"]).args(listen),
        folder.path(),
        "operator",
    )
    .unwrap();
    cluster.wait_for_operator().unwrap();
    output(
        cluster
            .kubectl()
            .args(["apply", "-f"])
            .arg(keywright_e2e::repository().join("examples/minimal.yaml")),
        "",
    )
    .unwrap();
    output(
        cluster.kubectl().args([
            "wait",
            "--for=condition=Ready",
            "--timeout=60s",
            "signingprofile/api",
        ]),
        "",
    )
    .unwrap();
}
