//! Two nodes with a SoftHSM2 each.

use base64::{Engine, engine::general_purpose::STANDARD};

use super::{conformance::placements, *};
use crate::import_export::new_key;

#[test]
fn keys_migrate_to_hsms_are_imported_into_both_and_leave_nothing_behind() {
    let lab = Lab::with_signer(&[]);
    let (team, nodes) = (lab.namespace("team"), ["one", "two"]);
    let hsms = nodes.map(|node| lab.hsm(node));
    let theirs = ["--keypairgen", "--key-type", "EC:prime256v1", "--id", "01", "--label", "theirs"];
    hsms[1].tool(TOKEN_LABEL, &theirs).unwrap();
    let start = |it: usize| lab.agent(nodes[it]).with_hsm(&hsms[it]).unwrap().started().unwrap();
    let (mut agents, counts) = ([0, 1].map(start), || hsms.each_ref().map(keys_in));
    lab.offer_device("pkcs11", json!({"adoptable": [{"namespace": "team", "keys": ["theirs"]}]}));
    eventually_eq!(lab.ready_nodes("pkcs11"), nodes);
    let on_hsm = "providerRef: {name: pkcs11}, deletionPolicy: Destroy";

    team.pair("api", &format!("{ES256}, rotation: {{publishAhead: 2s}}, deletionPolicy: Destroy"));
    let workload = team.workload();
    let in_software = kid(&workload.sign("api"));
    let refusal = workload.refusal("keyobjects/api/attest", json!({"nonce": "AA"}));
    assert_has(refusal, "only a key on a device");
    let migration = Traffic::during(&team, &workload, || {
        pause(0.5);
        team.patch(KEY_OBJECTS, "api", json!({"spec": {"providerRef": {"name": "pkcs11"}}}));
        eventually_eq!(team.active("api"), "es256 v3");
        eventually!(team.get(KEY_OBJECTS, "api")["status"]["migration"].is_null());
        eventually!(kid(&workload.sign("api")) != in_software);
    });
    assert_eq!(migration.refusals, [Value::Null; 0]);
    assert_eq!(migration.assert_verifies(&team, &workload), 2);
    eventually_eq!(counts(), [1, 2]);

    let (pem, secret) = (new_key(), b"an old secret of thirty-two bytes");
    team.offer("old", &[("tls.key", pem.as_bytes()), ("hs", secret)]);
    let entry = |algorithm, key| {
        format!(
            "{{algorithm: {algorithm}, rotate: false, import: {{secretRef: {{name: old, key: {key}}}}}}}"
        )
    };
    team.pair(
        "old",
        &format!("keys: [{}, {}], {on_hsm}", entry("ES256", "tls.key"), entry("HS256", "hs")),
    );
    eventually_eq!(team.versions("old").len(), 2);
    assert_eq!(counts(), [3, 4]);
    let public = crate::import_export::openssl("pkey -pubout", &pem);
    assert_eq!(team.file("old-jwks", "keys.pem").trim(), public.trim());
    let ledger = team.ledgers("old").remove(0);
    assert_eq!(ledger["intents"].as_array().map_or(0, Vec::len), 0);
    for version in items(&ledger["versions"]) {
        let handle = STANDARD.decode(text(&version["material"]["live"])).unwrap();
        let handle: Value = serde_json::from_slice(&handle).expect("a handle, and not the key");
        assert_eq!(items(&handle["record"]["devices"]).len(), 2);
    }
    team.delete("secrets", "old");
    let (old_kid, mac) = (
        kid(&workload.sign("old")),
        super::openssl::hmac("HS256".parse().unwrap(), secret, b"data"),
    );
    for lost in &mut agents {
        lost.process = None;
        assert_eq!(kid(&workload.sign("old")), old_kid);
        let reply = workload.post("keyobjects/old/mac", json!({"data": base64url("data")}));
        assert_eq!(reply["signature"], base64url(&mac));
        lost.restart().unwrap();
    }

    team.pair(
        "adopted",
        &format!(
            "keys: [{{algorithm: ES256, rotate: false, import: {{backendKey: theirs}}}}], {on_hsm}"
        ),
    );
    assert_eq!(workload.verdict("adopted", &workload.sign("adopted")), "valid");

    // A key is not forgotten while a token that has it is away.
    agents[0].process = None;
    for name in ["api", "old", "adopted"] {
        team.delete(KEY_OBJECTS, name);
    }
    team.await_condition(KEY_OBJECTS, "old", "Reconciling", "BackendUnavailable");
    assert_eq!(counts()[0], 3);
    agents[0].restart().unwrap();
    eventually!(team.list(KEY_OBJECTS, "").is_empty());
    assert_eq!((counts(), placements(&lab)), ([0, 1], 0));
}
