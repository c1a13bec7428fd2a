//! Records with a field that only a later release knows.

use super::*;

#[test]
fn a_record_from_a_later_release_is_named_as_that_and_never_written_over() {
    let lab = Lab::new();
    let (system, team) = (lab.system(), lab.namespace("team"));
    let example = keywright_e2e::repository().join("examples/sealing.yaml");
    lab.kubectl(&["apply", "-f", example.to_str().unwrap()]);
    lab.namespace("default").await_ready(KEY_OBJECTS, "sealed");
    team.pair("ledger", QUICK);
    team.pair("history", QUICK);
    lab.settle();
    let sets = || ["ledger-jwks", "history-jwks"].map(|name| team.file(name, "jwks.json"));
    let published = sets();

    for kind in ["ledger", "history"] {
        edit_record(&lab, kind, kind, |record| record["later"] = json!(true));
    }
    // A restore from another cluster puts its keyring beside this cluster's.
    let mut keyring = system.list("secrets", "keywright.dev/kind%3Dkeyring").remove(0);
    let mut stored: Value =
        serde_json::from_slice(&secret_bytes(&keyring, "keyring.json")).unwrap();
    stored["record"]["later"] = json!(true);
    let Value::Object(metadata) = keyring["metadata"].take() else { panic!("no metadata") };
    let (labels, annotations) = (&metadata["labels"], &metadata["annotations"]);
    let copy = json!({
        "apiVersion": "v1", "kind": "Secret", "type": keyring["type"],
        "metadata": {"name": "keyring-restored", "labels": labels, "annotations": annotations},
        "stringData": {"keyring.json": stored.to_string()},
    });
    system.kubectl(&["create", "-f", "-"], &copy.to_string()).unwrap();
    let records = || {
        let [ledger, history] = ["ledger", "history"].map(|kind| record_of(&lab, kind, kind));
        [ledger, history, system.get("secrets", "keyring-restored")]
    };
    let before = records();

    // Each record now has a reason to be written.
    for name in ["ledger", "history"] {
        team.patch(KEY_OBJECTS, name, json!({"spec": {"rotation": {"trigger": "now"}}}));
    }
    let of_provider = || {
        text(&crate::backends::provider_condition(&lab, "sealed", "KeyringUnreadable")["message"])
    };
    eventually!(!of_provider().is_empty());
    for message in [
        team.await_condition(KEY_OBJECTS, "ledger", "Stalled", "LedgerUnreadable"),
        team.await_condition(PROFILES, "history", "Stalled", "HistoryUnreadable"),
        of_provider(),
    ] {
        assert_has(&message, "a later release wrote it");
        assert_has(&message, "upgrade Keywright");
        assert!(!message.contains("damaged") && !message.contains("backup"), "{message}");
    }
    lab.settle();
    assert_eq!((records(), sets()), (before, published));
}
