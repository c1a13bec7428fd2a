//! A ring that has more versions than one Secret holds.

use super::*;
use crate::backup::Safe;

#[test]
fn the_first_of_a_thousand_keys_still_decrypts_and_can_be_revoked_here_and_after_a_restore() {
    let lab = Lab::with_signer(&[]);
    let team = lab.namespace("team");
    let ring =
        "keys: [{algorithm: A256GCM}], rotation: {publishAhead: 0s}, deletionPolicy: Destroy";
    team.apply(&key_object("data", ring));
    let (app, plaintext) = (team.workload(), base64url("data"));
    let encrypted = app.post("keyobjects/data/encrypt", json!({"plaintext": plaintext}));
    let (ciphertext, first) =
        (json!({"ciphertext": encrypted["ciphertext"]}), team.version("data", 1));
    let rotate = |trigger: &str| {
        team.patch(KEY_OBJECTS, "data", json!({"spec": {"rotation": {"trigger": trigger}}}))
    };
    rotate("once");
    eventually_eq!(team.active("data"), "a256gcm v2");
    lab.settle();

    // As the release left a ring that it could rotate no more.
    edit_record(&lab, "ledger", "data", |ledger| {
        let model = ledger["versions"][0].clone();
        let more = (4..1500).map(|number| {
            let mut version = model.clone();
            version["key"]["id"] = json!(format!("{number:024}"));
            version["key"]["number"] = json!(number);
            version["key"]["keyId"] = json!(format!("software:data-a256gcm-v{number}"));
            version
        });
        ledger["versions"].as_array_mut().unwrap().extend(more);
        ledger["numbers"]["a256gcm"] = json!(1499);
        assert!(ledger.to_string().len() > 700 * 1024);
    });
    rotate("twice");
    eventually!(!team.version("data", 1500).is_null());
    lab.settle();
    let holder = |lab: &Lab| {
        let has_it = |ledger: &Value| {
            items(&ledger["versions"]).iter().any(|it| it["key"]["id"] == first["id"])
        };
        let holders: Vec<Value> =
            lab.namespace("team").ledgers("data").into_iter().filter(has_it).collect();
        assert_eq!(holders.len(), 1);
        holders[0].clone()
    };
    assert_has(text(&holder(&lab)["header"]["id"]), ".");
    assert_eq!(app.post("keyobjects/data/decrypt", ciphertext.clone())["plaintext"], plaintext);
    assert_has(team.keywright(&["gc"], "").unwrap(), "No ledgers");

    let (safe, elsewhere) = (Safe::new(), Lab::with_signer(&[]));
    safe.back_up(&lab, "backup");
    safe.restore(&elsewhere, "backup", 0);
    let restored = elsewhere.namespace("team");
    restored.await_ready(KEY_OBJECTS, "data");
    assert_eq!(
        restored.workload().post("keyobjects/data/decrypt", ciphertext.clone())["plaintext"],
        plaintext
    );
    assert_eq!(restored.ledgers("data").len(), team.ledgers("data").len());

    revoke(&team, "data", &[&text(&first["id"])]);
    eventually_eq!(holder(&lab)["versions"][0]["state"], "Revoked");
    safe.restore(&lab, "backup", 0);
    lab.settle();
    assert_eq!(holder(&lab)["versions"][0]["state"], "Revoked");
    assert_has(app.refusal("keyobjects/data/decrypt", ciphertext), "Revoked");

    team.delete(KEY_OBJECTS, "data");
    eventually!(team.get(KEY_OBJECTS, "data").is_null());
    let ledgers = team.ledgers("data");
    assert!(
        ledgers
            .iter()
            .flat_map(|it| items(&it["versions"]))
            .all(|it| it["material"] == "destroyed")
    );
}
