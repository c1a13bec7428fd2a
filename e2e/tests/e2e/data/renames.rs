//! `renamedFrom` under Flux, and beside a backup from before the rename. The simulation has the orders,
//! the crashes and the conflicts.

use super::{decrypt, encrypt};
use crate::{fleet::run, lab::*};

#[test]
fn one_commit_renames_and_its_revert_goes_back_with_the_same_kids_tokens_and_rows() {
    let lab = Lab::with_signer(&[]);
    let team = lab.namespace("team");
    let (flux, app) = (Flux::start(&lab, Some("team")), team.workload());
    let git = |name: &str, more: &str| {
        let keys = "keys: [{algorithm: ES256, certificate: {subject: CN=api}}, {algorithm: HS256}, {algorithm: A256GCM}]";
        let rest = "keyID: 'software:api', deletionPolicy: Destroy, export: {secretName: keys}";
        let rings = format!("keyObjects: [{{name: {name}}}]");
        key_object(name, &format!("{keys}, {rest}{more}"))
            + &profile("api", &rings)
            + &profile("mac", &format!("{rings}, algorithms: [HS256]"))
    };
    flux.commit(&git("old", ""));
    let (row, mac) = (encrypt(&app, "old"), app.sign("mac"));
    let facts = |name| {
        let certificate = team
            .versions(name)
            .into_iter()
            .find_map(|it| it["certificate"]["x5t"].as_str().map(str::to_owned));
        (
            team.file("api-jwks", "jwks.json"),
            team.get("secrets", "keys")["data"].take(),
            certificate.unwrap(),
        )
    };
    lab.settle();
    let before = facts("old");

    for (name, gone, more) in [("new", "old", ", renamedFrom: old"), ("old", "new", "")] {
        let (code, planned) = run(&team, "plan --prune -f -", &git(name, more));
        assert!(code == 0 && planned.contains("No key's life changes"), "{planned}");
        let tokens = Traffic::during(&team, &app, || {
            flux.commit(&git(name, more));
            eventually!(team.get(KEY_OBJECTS, gone).is_null());
        });
        assert!(tokens.assert_verifies(&team, &app) > 0);
        team.await_ready(KEY_OBJECTS, name);
        eventually_eq!(decrypt(&app, "software:api", &row), "row");
        assert_eq!((app.verdict("mac", &mac), facts(name)), ("valid".into(), before.clone()));
        assert_eq!((team.ledgers(name).len(), team.ledgers(gone).len()), (1, 0));
    }
}

#[test]
fn a_backup_from_before_the_rename_brings_no_revoked_key_back() {
    let lab = Lab::with_signer(&[]);
    let team = lab.namespace("team");
    team.pair("api", ES256);
    let app = team.workload();
    let leaked = app.sign("api");
    lab.shell("echo twelve letters or more >passphrase");
    assert_eq!(run(&team, "backup old.age --passphrase-file passphrase --work-factor=10", "").0, 0);
    team.apply(&key_object("new", &format!("{ES256}, renamedFrom: api")));
    team.apply(&profile("api", "keyObjects: [{name: new}]"));
    team.await_condition(KEY_OBJECTS, "new", "Reconciling", "AwaitingRename");
    lab.settle();
    assert_eq!(kid(&app.sign("api")), kid(&leaked));
    team.delete(KEY_OBJECTS, "api");
    team.await_ready(KEY_OBJECTS, "new");
    team.keywright(&["revoke", "new", &kid(&leaked), "--reason=compromised", "--wait"], "")
        .unwrap();

    run(&team, "restore old.age --passphrase-file passphrase", "");
    lab.settle();
    assert_eq!((team.ledgers("new").len(), team.ledgers("api").len()), (1, 0));
    assert_eq!(team.version("new", 1)["state"], "Revoked");
    assert_eq!([&leaked, &app.sign("api")].map(|it| app.verdict("api", it)), ["Revoked", "valid"]);
}
