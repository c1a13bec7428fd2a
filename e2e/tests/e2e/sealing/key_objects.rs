//! KEKs that are KeyObjects, with lives of their own.

use super::*;

#[test]
fn a_kek_that_is_revoked_expires_or_is_destroyed_is_kept_until_it_seals_nothing() {
    let mut lab = Lab::new();
    let kms = start_kms(&lab, "RSA-OAEP-256");
    Software(&lab).set_keks(&[KMS]);
    lab.namespace("team").apply(&key_object("api", "keys: [{algorithm: HS256}]"));
    eventually_eq!(Software(&lab).keks(), ["kms Active 2"]);
    let expected = mac(&cold_signer(&mut lab), "api", "hs256");
    let private_part =
        |lab: &Lab, number| text(&lab.system().version("kek", number)["privatePart"]);

    // An operator that starts after the revocation needs the revoked version one last time.
    lab.kill_operator();
    let first = text(&lab.system().version("kek", 1)["id"]);
    lab.system().patch(KEY_OBJECTS, "kek", json!({"spec": {"revoke": [{"kid": first}]}}));
    restart_operator(&mut lab);
    let (system, software) = (lab.system(), Software(&lab));
    eventually_eq!(software.keks(), ["kms Active 2", "kms Revoked 0"]);
    assert_eq!(software.status()["incidents"][0]["id"], first);
    eventually_eq!(private_part(&lab, 1), "Disabled");
    assert_has(
        system.keywright(&["kek", "revoke", "software", "kms", "--wait"], "").unwrap(),
        "revoked with 2 keys",
    );
    eventually_eq!(private_part(&lab, 2), "Disabled");
    assert_eq!(lab.namespace("team").active("api"), "hs256 v1");

    system.patch(KEY_OBJECTS, "kek", json!({"spec": {"expireAfter": "1s", "deleteAfter": "1s"}}));
    system.await_condition(KEY_OBJECTS, "kek", "KekInUse", "");
    assert_has(software.await_condition("Reconciling", "KekUnavailable"), "no active version");
    eventually_eq!(kms.live_keys().unwrap().len(), 1);
    assert_eq!(private_part(&lab, 3), "Kept");

    // Deleted with Retain, it still opens, and gc leaves it.
    system.delete(KEY_OBJECTS, "kek");
    let refusal = system.keywright(&["gc", "kek", "--destroy"], "").unwrap_err();
    assert_has(refusal.to_string(), "it is a KEK");
    assert_eq!(mac(&cold_signer(&mut lab), "api", "hs256"), expected);

    let system = lab.system();
    let spec = "keyID: 'vault:kek', keys: [{algorithm: RSA-OAEP-256}], expireAfter: 1s, deletionPolicy: Destroy";
    system.apply(&key_object("kek", spec));
    eventually!(system.get(KEY_OBJECTS, "kek")["metadata"]["finalizers"].is_array());
    system.delete(KEY_OBJECTS, "kek");
    assert_has(system.await_condition(KEY_OBJECTS, "kek", "Stalled", "KekInUse"), "another KEK");
    restart_operator(&mut lab);
    let writes = lab.settle();
    pause(3.0);
    assert_eq!((lab.settle(), kms.live_keys().unwrap().len()), (writes, 1));

    set_passphrase(&lab, json!({"passphrase": PASSPHRASE}));
    Software(&lab).set_keks(&[SAFE]);
    eventually!(lab.system().get(KEY_OBJECTS, "kek").is_null());
    assert_eq!(kms.live_keys().unwrap(), [""; 0]);
    assert_eq!(mac(&cold_signer(&mut lab), "api", "hs256"), expected);
}

#[test]
fn keks_may_form_a_chain_and_a_cycle_changes_nothing() {
    let mut lab = Lab::new();
    let (system, team, software) = (lab.system(), lab.namespace("team"), Software(&lab));
    let inner =
        |keks: &str| manifest("KeyProvider", "aes", &format!("backend: aes, keks: [{keks}]"));
    system.apply(&inner(""));
    system.apply(&key_object(
        "kek",
        "keyID: 'aes:kek', keys: [{algorithm: A256CBC-HS512}, {algorithm: HS256}]",
    ));
    team.apply(&key_object("api", "keys: [{algorithm: HS256}, {algorithm: A256GCM}]"));
    team.pair("signs", ES256);
    team.await_ready(KEY_OBJECTS, "api");

    let own = |name: &str| format!("{{name: own, keyObject: {{namespace: team, name: {name}}}}}");
    software.set_keks(&[&own("api"), KMS]);
    assert_has(
        software.await_condition("Stalled", "KekCycle"),
        "spec.keks[0]: opening the KeyObject team/api",
    );
    software.set_keks(&[
        "{name: kms, keyObject: {namespace: keywright-system, name: kek, key: hs256}}",
    ]);
    assert_has(software.await_condition("Stalled", "InvalidKek"), "exactly one key that encrypts");
    assert_eq!(seals(&lab), ["plain".to_owned()].into());

    software.set_keks(&[KMS]);
    eventually_eq!(software.keks(), ["kms Active 6"]);
    software.await_condition("KekExposed", "KekExposed");
    set_passphrase(&lab, json!({"passphrase": PASSPHRASE}));
    system.apply(&inner(SAFE));
    eventually_eq!(items(&software.status()["conditions"]).len(), 1);

    lab.settle();
    let ledgers = lab.system().list("secrets", "keywright.dev/kind%3Dledger");
    system.apply(&inner(&own("api")));
    software.await_condition("Stalled", "KekCycle");
    lab.settle();
    assert_eq!(lab.system().list("secrets", "keywright.dev/kind%3Dledger"), ledgers);
    let app = cold_signer(&mut lab);
    assert_eq!(app.verdict("signs", &app.sign("signs")), "valid");
}

#[test]
fn whoever_may_decrypt_with_a_kek_cannot_open_a_seal() {
    let lab = Lab::with_signer(&[]);
    let _kms = start_kms(&lab, "RSA-OAEP-256");
    let app = lab.system().workload();
    let unwrap =
        || app.refusal("keyobjects/kek/unwrap", json!({"ciphertext": base64url([1; 256])}));
    eventually!(unwrap().starts_with("400 Undecryptable"));
    Software(&lab).set_keks(&[KMS]);
    eventually!(unwrap().contains("seals other keys"));
}
