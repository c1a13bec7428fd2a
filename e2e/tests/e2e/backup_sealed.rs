//! Backups of a cluster that seals its keys and has accounts.

use serde_json::json;

use crate::{backup::Safe, lab::*};

fn put_passphrase(lab: &Lab, name: &str) {
    let entry = format!("--from-literal=passphrase=the passphrase called {name}");
    lab.system().kubectl(&["create", "secret", "generic", name, &entry], "").unwrap();
}

fn seal(lab: &Lab, name: &str) {
    put_passphrase(lab, name);
    let passphrase =
        json!({"secretRef": {"name": name, "key": "passphrase"}, "iterations": 100_000});
    let patch = json!({"spec": {"keks": [{"name": name, "passphrase": passphrase}]}});
    lab.kubectl(&["patch", "keyprovider", "software", "--type=merge", "-p", &patch.to_string()]);
}

fn is_sealed(space: &Space<'_>) -> bool {
    let versions = space.ledgers("api").remove(0)["versions"].take();
    items(&versions).iter().all(|version| text(&version["material"]["live"]).starts_with("sealed:"))
}

#[test]
fn sealed_keys_and_accounts_come_back_but_no_plain_key_deleted_account_or_old_password() {
    let (lab, safe) = (Lab::with_signer(&[]), Safe::new());
    let team = lab.namespace("team");
    team.pair(
        "api",
        "keys: [{algorithm: ES256}, {algorithm: oct}], export: {secretName: api, encoding: text}",
    );
    let token = team.workload().sign("api");
    lab.settle();
    let exported = team.get("secrets", "api")["data"].take();
    safe.back_up(&lab, "plain");
    seal(&lab, "safe");
    eventually!(is_sealed(&team));
    assert_has(safe.restore(&lab, "plain", 0), "nothing to write");
    for name in ["kept", "gone"] {
        team.keywright(&["account", "create", name], "the first password").unwrap();
    }
    lab.settle();
    safe.back_up(&lab, "sealed");
    drop(lab);

    let mut lab = Lab::with_signer(&[]);
    assert_has(safe.restore(&lab, "sealed", 1), "the Secret safe, which no backup holds");
    put_passphrase(&lab, "safe");
    let team = lab.namespace("team");
    team.await_ready(KEY_OBJECTS, "api");
    let app = team.workload();
    assert_eq!([&token, &app.sign("api")].map(|token| app.verdict("api", token)), ["valid"; 2]);
    assert!(is_sealed(&team));
    assert_eq!(team.get("secrets", "api")["data"], exported);

    let accounts = || lab.system().list("secrets", "keywright.dev/kind%3Daccount");
    assert_eq!(accounts().len(), 2);
    team.keywright(&["account", "passwd", "kept"], "the second password").unwrap();
    team.keywright(&["account", "delete", "gone"], "").unwrap();
    let before = accounts();
    lab.settle();
    assert_has(safe.restore(&lab, "sealed", 0), "nothing to write");
    assert_eq!(accounts(), before);
    safe.restore(&lab, "sealed --accounts", 0);
    assert_eq!((accounts().len(), accounts().contains(&before[0])), (2, true));

    // The KEK is lost, and a backup from before sealing is at hand.
    lab.kill_operator();
    lab.system().delete("secrets", "safe");
    seal(&lab, "other");
    lab.start_operator();
    lab.system().kubectl(&["delete", "secrets", "-l", "keywright.dev/kind=ledger"], "").unwrap();
    safe.restore(&lab, "plain", 0);
    let team = lab.namespace("team");
    eventually!(is_sealed(&team));
    team.await_ready(KEY_OBJECTS, "api");
    eventually_eq!(part(&app.sign("api"), 0)["kid"], part(&token, 0)["kid"]);
}
