//! A provider whose only KEK is a passphrase.

use super::*;

#[test]
fn a_wrong_passphrase_changes_nothing_and_holds_up_no_revocation() {
    let mut lab = Lab::new();
    let team = lab.namespace("team");
    let passphrase = |fields: &str| {
        format!(
            "{{name: safe, passphrase: {{secretRef: {{name: safe, key: passphrase}}, {fields}}}}}"
        )
    };
    for (spec, complaint) in [
        (
            format!("software, keks: [{}]", passphrase("iterations: 99999")),
            "greater than or equal to 100000",
        ),
        (
            format!("software, keks: [{}]", passphrase("rotateEvery: 0s")),
            "spec.keks[0].passphrase.rotateEvery",
        ),
        (format!("software, keks: [{SAFE}, {SAFE}]"), "spec.keks[1]: an earlier entry"),
        ("software, keks: [{name: neither}]".into(), "give either passphrase or keyObject"),
        (format!("vault, keks: [{SAFE}]"), "keks is for the backends"),
    ] {
        assert_has(
            team.refusal(&manifest("KeyProvider", "faulty", &format!("backend: {spec}"))),
            complaint,
        );
    }
    assert_eq!(lab.system().list("secrets", "keywright.dev/kind%3Dkeyring"), [Value::Null; 0]);
    set_passphrase(&lab, json!({"passphrase": "eleven long"}));
    Software(&lab).set_keks(&[SAFE]);
    assert_has(Software(&lab).await_condition("Stalled", "InvalidKek"), "at least 12 bytes");
    set_passphrase(&lab, json!({"passphrase": PASSPHRASE}));
    team.pair("api", &format!("keys: [{{algorithm: ES256}}, {{name: cookie, algorithm: HS256}}], export: {{secretName: api-key}}, {QUICK}"));
    eventually_eq!(Software(&lab).keks(), ["safe Active 4"]);
    let derivation = &team.ledgers("api")[0]["seals"][0]["wraps"][0]["kek"]["source"]["passphrase"];
    assert_eq!(derivation["iterations"], 600_000);
    assert_eq!(secret_bytes(&json!({"data": derivation}), "salt").len(), 16);

    // A restart writes nothing.
    let writes = lab.settle();
    let (exported, sealed) = (team.get("secrets", "api-key"), handles(&lab));
    restart_operator(&mut lab);
    pause(2.0);
    assert_eq!(lab.settle(), writes);

    set_passphrase(&lab, json!({"passphrase": "correct horse battery stable"}));
    assert_has(Software(&lab).await_condition("Stalled", "WrongPassphrase"), "passphrase.previous");
    restart_operator(&mut lab);
    let app = cold_signer(&mut lab);
    let team = lab.namespace("team");
    team.await_condition(KEY_OBJECTS, "api", "Stalled", "WrongPassphrase");
    eventually!(app.refusal("signingprofiles/api/sign", json!({"claims": {}})).starts_with("503"));
    let writes = lab.settle();
    pause(3.0);
    assert_eq!((lab.settle(), handles(&lab)), (writes, sealed));
    assert_eq!(team.get("secrets", "api-key"), exported);

    // The key leaves the JWKS and the exported Secret. Its successor waits, and is never plain.
    let leaked = team.signing_kid("api");
    team.keywright(&["revoke", "api", &leaked, "--reason=compromised", "--wait"], "").unwrap();
    assert!(team.revoked("api-jwks").contains(&leaked) && team.kids("api-jwks").len() == 1);
    let file = |name: &str| secret_bytes(&team.get("secrets", "api-key"), name);
    eventually_eq!(file("es256.key"), b"");
    let listed = kids(&String::from_utf8(file("keys.json")).unwrap());
    assert_eq!((listed.contains(&leaked), listed.len()), (false, 3));
    assert_eq!(file("cookie.key"), secret_bytes(&exported, "cookie.key"));
    assert_eq!((handles(&lab).len(), seals(&lab).contains("plain")), (3, false));

    let standby =
        team.versions("api").into_iter().find(|it| it["name"] == "cookie" && it["version"] == 2);
    let standby = text(&standby.unwrap()["id"]);
    team.keywright(&["revoke", "api", &standby, "--reason=compromised"], "").unwrap();
    eventually_eq!(kids(&String::from_utf8(file("keys.json")).unwrap()).len(), 2);
    assert_eq!(file("cookie.key"), secret_bytes(&exported, "cookie.key"));

    set_passphrase(&lab, json!({"passphrase": PASSPHRASE}));
    eventually_eq!(Software(&lab).keks(), ["safe Active 4"]);
    team.await_ready(KEY_OBJECTS, "api");
    assert_eq!(file("es256.kid"), team.signing_kid("api").as_bytes());
    assert_eq!(app.verdict("api", &app.sign("api")), "valid");

    // An operator that has kept running saves the keys from the loss of their only KEK.
    set_passphrase(&lab, json!({"new": "another long passphrase"}));
    Software(&lab).set_keks(&["{name: new, passphrase: {secretRef: {name: safe, key: new}}}"]);
    eventually_eq!(Software(&lab).keks(), ["new Active 4", "safe Retired 0"]);
    let app = cold_signer(&mut lab);
    assert_eq!(app.verdict("api", &app.sign("api")), "valid");
}

#[test]
fn a_passphrase_rotates_on_schedule_by_a_change_and_in_an_emergency() {
    let mut lab = Lab::new();
    let app = cold_signer(&mut lab);
    let (team, software) = (lab.namespace("team"), Software(&lab));
    team.pair("api", &format!("{ES256}, {QUICK}"));
    team.apply(&key_object("gone", "keys: [{algorithm: HS256}]"));
    team.apply(&key_object("pinned", "keys: [{algorithm: HS256, rotate: false}]"));
    let (token, macs) = (app.sign("api"), ["gone", "pinned"].map(|name| mac(&app, name, "hs256")));
    // Its ledger stays, and is sealed like any other.
    team.delete(KEY_OBJECTS, "gone");

    set_passphrase(&lab, json!({"passphrase": PASSPHRASE}));
    software.set_keks(&["{name: safe, passphrase: {secretRef: {name: safe, key: passphrase}, iterations: 100000, rotateEvery: 2s}}"]);
    eventually!(software.keks().iter().filter(|kek| *kek == "safe Retired 0").count() >= 2);
    software.set_keks(&[SAFE]);
    software.await_ready();
    lab.settle();
    let first = seals(&lab);
    assert_eq!((first.len(), &*software.keks()[0]), (1, "safe Active 5"));
    let first_kek = team.ledgers("api")[0]["seals"][0]["wraps"][0]["kek"]["id"].take();
    let state_of = |id: &Value| {
        let status = software.status();
        items(&status["keks"]).iter().find(|kek| kek["id"] == *id).map(|kek| text(&kek["state"]))
    };
    assert_eq!(state_of(&first_kek).unwrap(), "Active");

    set_passphrase(
        &lab,
        json!({"passphrase": "the second passphrase", "passphrase.previous": PASSPHRASE}),
    );
    eventually!(seals(&lab).is_disjoint(&first));
    eventually_eq!(state_of(&first_kek), Some("Retired".into()));
    assert_eq!(software.keks()[0], "safe Active 5");

    let revoke = |more: &[&str], input: &str| {
        team.keywright(&[&["kek", "revoke", "software", "safe"], more].concat(), input)
    };
    let with_file =
        ["--new-passphrase-file=-", "--rotate-keys", "--note=a laptop was stolen", "--wait"];
    assert_has(revoke(&[], "").unwrap_err().to_string(), "--new-passphrase-file");
    assert_has(
        revoke(&with_file, "the second passphrase\n").unwrap_err().to_string(),
        "is the old one",
    );
    assert_eq!(software.status()["incidents"], Value::Null);
    let second = seals(&lab);
    assert_has(revoke(&with_file, "the third passphrase\n").unwrap(), "a laptop was stolen");
    assert!(seals(&lab).is_disjoint(&second));
    assert!(software.keks().contains(&"safe Revoked 0".into()));

    // The standby was under it too, so it never signs. What does not rotate is left, and counted.
    eventually_eq!(team.active("api"), "es256 v3");
    assert_eq!(team.version("api", 2)["validFrom"], Value::Null);
    assert_eq!(app.verdict("api", &token), "valid");
    eventually_eq!(software.status()["incidents"][0]["keysToRotate"], 3);
    assert_eq!(software.status()["incidents"][0]["keys"], 5);
    eventually!(lab.namespace("default").events("software").concat().contains("EmergencyRotation"));

    // Neither a revert of the annotation nor of the Secret brings it back.
    lab.kubectl(&["annotate", "keyprovider", "software", "keywright.dev/revoke-keks-"]);
    set_passphrase(
        &lab,
        json!({"passphrase": "the second passphrase", "passphrase.previous": "the third passphrase"}),
    );
    software.await_condition("Stalled", "KekRevoked");
    set_passphrase(&lab, json!({"passphrase": "the third passphrase"}));
    software.await_ready();
    team.apply(&key_object("gone", "keys: [{algorithm: HS256}]"));
    eventually_eq!(team.active("gone"), "hs256 v3");

    // A ledger opens without its provider and its keyring.
    lab.kill_operator();
    lab.kubectl(&["delete", "keyprovider", "software"]);
    lab.kubectl(&[
        "delete",
        "secret",
        "-n",
        "keywright-system",
        "-l",
        "keywright.dev/kind=keyring",
    ]);
    let app = cold_signer(&mut lab);
    assert_eq!(mac(&app, "pinned", "hs256"), macs[1]);
    let old = json!({"data": base64url("hello"), "signature": macs[0]});
    assert_eq!(app.post("keyobjects/gone/verify-mac", old)["valid"], true);
}

#[test]
fn a_new_passphrase_file_may_have_64_kib() {
    let lab = Lab::new();
    let team = lab.namespace("team");
    set_passphrase(&lab, json!({"passphrase": PASSPHRASE}));
    Software(&lab).set_keks(&[SAFE]);
    eventually_eq!(Software(&lab).keks(), ["safe Active 0"]);
    let file = lab.folder.path().join("successor");
    let revoke = |length: usize| {
        std::fs::write(&file, "p".repeat(length)).unwrap();
        let flag = format!("--new-passphrase-file={}", file.display());
        team.keywright(&["kek", "revoke", "software", "safe", "--yes", &flag], "")
    };
    assert_has(revoke(65_537).unwrap_err().to_string(), "over the limit of 65536 bytes");
    revoke(65_536).unwrap();
}
