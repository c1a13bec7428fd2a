//! What status says of a KEK is what was tried.

use super::*;
use crate::cli::expect;

#[test]
fn a_kek_that_opens_nothing_is_not_active_though_its_data_key_is_in_memory() {
    let mut lab = Lab::new();
    let kms = start_kms(&lab, "A256GCM");
    set_passphrase(&lab, json!({"passphrase": PASSPHRASE}));
    Software(&lab).set_keks(&[KMS, SAFE]);
    lab.namespace("team").pair("api", ES256);
    let working = ["kms Active 2", "safe Active 2"];
    eventually_eq!(Software(&lab).keks(), working);

    // The KMS still answers its probe, and the next operator gets the data key by the passphrase.
    kms.inject("decrypt", "deny", 100_000).unwrap();
    restart_operator(&mut lab);
    let (system, software) = (lab.system(), Software(&lab));
    eventually_eq!(software.keks(), ["kms Unavailable 2", "safe Active 2"]);
    software.await_ready();
    expect(&system, &["doctor"], 1, &["the KEK kms of the KeyProvider software does not work"]);
    system.delete("secrets", "safe");
    assert_has(software.await_condition("Reconciling", "KekUnavailable"), "spec.keks[0]");
    kms.heal().unwrap();
    eventually_eq!(software.keks(), working);
    software.await_ready();
    expect(&system, &["doctor"], 0, &[]);

    // With no restart and no other change, the next check finds it.
    let patch = r#"{"spec":{"checkEvery":"1s"}}"#;
    lab.kubectl(&["patch", "keyprovider", "vault", "--type=merge", "-p", patch]);
    lab.settle();
    kms.inject("decrypt", "deny", 100_000).unwrap();
    software.await_condition("Reconciling", "KekUnavailable");
    expect(&system, &["doctor"], 1, &["KeyProvider software is KekUnavailable"]);
}

#[test]
fn a_revoked_kek_shows_before_any_key_is_sealed_anew() {
    let lab = Lab::new();
    let other = "{name: other, passphrase: {secretRef: {name: safe, key: other}}}";
    set_passphrase(&lab, json!({"passphrase": PASSPHRASE, "other": "another long passphrase"}));
    let (team, software) = (lab.namespace("team"), Software(&lab));
    software.set_keks(&[SAFE, other]);
    team.pair("api", ES256);
    eventually_eq!(software.keks(), ["other Active 2", "safe Active 2"]);
    let before = lab.settle();
    team.keywright(&["kek", "revoke", "software", "safe", "--wait"], "").unwrap();
    let writes = lab.cluster.writes().unwrap();
    let first =
        |part: &str| writes[before..].iter().position(|it| text(&it["requestURI"]).contains(part));
    assert!(first("keyproviders/software/status").unwrap() < first("secrets/ledger-api").unwrap());
    eventually!(lab.namespace("default").events("software").concat().contains("EmergencyRotation"));
}

#[test]
fn a_passphrase_is_the_same_in_either_spelling_of_an_accent() {
    let mut lab = Lab::new();
    set_passphrase(&lab, json!({"passphrase": "un caf\u{e9} sans sucre"}));
    Software(&lab).set_keks(&[SAFE]);
    lab.namespace("team").pair("api", ES256);
    eventually_eq!(Software(&lab).keks(), ["safe Active 2"]);
    let sealed = seals(&lab);
    set_passphrase(&lab, json!({"passphrase": "un cafe\u{301} sans sucre"}));
    let app = cold_signer(&mut lab);
    assert_eq!(app.verdict("api", &app.sign("api")), "valid");
    lab.settle();
    Software(&lab).await_ready();
    assert_eq!(seals(&lab), sealed);
    let revoke = ["kek", "revoke", "software", "safe", "--new-passphrase-file=-"];
    let refusal = lab.system().keywright(&revoke, "un caf\u{e9} sans sucre").unwrap_err();
    assert_has(refusal.to_string(), "is the old one");
}
