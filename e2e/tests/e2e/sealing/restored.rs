//! Sealed ledgers that are copied, merged and lost.

use super::*;
use crate::restore::{export, restore};

#[test]
fn a_ledger_and_its_passphrase_are_enough_elsewhere_and_a_lost_kek_can_be_left_behind() {
    let mut lab = Lab::new();
    let app = cold_signer(&mut lab);
    let team = lab.namespace("team");
    team.pair("api", &format!("keys: [{{algorithm: ES256}}, {{algorithm: HS256}}], {QUICK}"));
    let expected = mac(&app, "api", "hs256");
    let plain = export(&lab, "keywright-system", "secrets");
    set_passphrase(&lab, json!({"passphrase": PASSPHRASE}));
    Software(&lab).set_keks(&[SAFE]);
    eventually_eq!(Software(&lab).keks(), ["safe Active 4"]);
    let parts = [("keywright-system", "secrets"), ("team", "keyobjects,signingprofiles")];
    let backup = parts.map(|(namespace, resources)| export(&lab, namespace, resources));
    let (token, sealed) = (app.sign("api"), handles(&lab));
    drop(lab);

    let mut lab = Lab::new();
    let app = cold_signer(&mut lab);
    let (team, software) = (lab.namespace("team"), Software(&lab));
    backup.iter().for_each(|part| restore(&lab, part));
    set_passphrase(&lab, json!({"passphrase": "not what was in the safe"}));
    software.set_keks(&[SAFE]);
    software.await_condition("Stalled", "WrongPassphrase");
    eventually_eq!(app.verdict("api", &token), "valid");

    // A merge with a copy from before sealing brings no plain key back, though no KEK is at hand.
    restore(&lab, &plain.replace("\"name\":\"ledger-api-", "\"name\":\"ledger-copy-"));
    eventually_eq!(team.ledgers("api").len(), 1);
    assert_eq!(handles(&lab), sealed);
    set_passphrase(&lab, json!({"passphrase": PASSPHRASE}));
    assert_eq!(mac(&app, "api", "hs256"), expected);
    team.keywright(&["claim", "api"], "").unwrap();
    software.await_ready();
    assert_eq!(handles(&lab), sealed);

    // The passphrase is lost for good. The steps are those of docs/sealing.md.
    lab.system().delete("secrets", "safe");
    assert_has(software.await_condition("Reconciling", "KekUnavailable"), "no KEK is at hand");
    restart_operator(&mut lab);
    let app = cold_signer(&mut lab);
    let (team, software) = (lab.namespace("team"), Software(&lab));
    team.await_condition(KEY_OBJECTS, "api", "Reconciling", "KekUnavailable");
    let create =
        ["create", "secret", "generic", "new", "--from-literal=passphrase=another long passphrase"];
    lab.system().kubectl(&create, "").unwrap();
    software.set_keks(&["{name: new, passphrase: {secretRef: {name: new, key: passphrase}}}"]);
    software.await_ready();
    assert_has(software.await_condition("KekUnavailable", "KekUnavailable"), "the seal on 4 keys");
    team.keywright(&["kek", "revoke", "software", "safe", "--rotate-keys"], "").unwrap();
    eventually_eq!(team.active("api"), "es256 v3, hs256 v3");
    assert_eq!(app.verdict("api", &app.sign("api")), "valid");
    assert_eq!(app.verdict("api", &token), "valid");
    for version in
        team.versions("api").iter().filter(|it| it["name"] == "hs256" && it["state"] == "Retained")
    {
        team.keywright(&["revoke", "api", &text(&version["id"]), "--reason=superseded"], "")
            .unwrap();
    }
    eventually_eq!(software.keks(), ["new Active 4", "safe Revoked 0"]);
    team.await_ready(KEY_OBJECTS, "api");
}
