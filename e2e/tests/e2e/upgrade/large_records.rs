//! Records that this build splits or shortens, and the release does not.

use super::*;
use crate::meddling::edit_record;

#[test]
#[ignore = "make test-upgrade"]
fn the_first_of_a_thousand_keys_decrypts_through_an_upgrade_and_a_rollback() {
    let mut site = Installation::start(Old);
    site.team()
        .apply(&key_object("data", "keys: [{algorithm: A256GCM}], rotation: {publishAhead: 0s}"));
    let encrypt = |site: &Installation| {
        let reply =
            site.callers.one().post("keyobjects/data/encrypt", json!({"plaintext": "AAAA"}));
        json!({"ciphertext": reply["ciphertext"]})
    };
    let opens = |site: &Installation, ciphertext: &Value| {
        let reply = site.callers.one().post("keyobjects/data/decrypt", ciphertext.clone());
        assert_eq!(reply["plaintext"], "AAAA");
    };
    let secrets = |site: &Installation| site.team().ledgers("data").len();
    let first = encrypt(&site);
    site.cli(Old, "rotate data --wait");
    grow_ledger(&site, 701);

    // The new operator rotates a ring that the release had filled, and the old signer keeps up.
    site.replace_operator(New);
    site.cli(Old, "rotate data --wait");
    site.lab.settle();
    assert_eq!(secrets(&site), 1);
    opens(&site, &first);

    site.replace_signer(New);
    grow_ledger(&site, 800);
    eventually_eq!(secrets(&site), 2);
    opens(&site, &first);
    let second = encrypt(&site);

    site.replace_signer(Old);
    opens(&site, &second);
    opens(&site, &encrypt(&site));
    site.replace_operator(Old);
    eventually_eq!(secrets(&site), 1);
    site.lab.settle();
    opens(&site, &first);
    site.cli(Old, &format!("revoke data --reason=compromised --wait {:024}", 1000));

    site.replace_signer(New);
    site.replace_operator(New);
    eventually_eq!(secrets(&site), 2);
    site.team().await_ready(KEY_OBJECTS, "data");
    site.lab.settle();
    opens(&site, &first);
    opens(&site, &second);
    site.assert_nothing_is_reported_as_damaged();
}

/// Adds retired versions, as years of rotations do.
fn grow_ledger(site: &Installation, kib: usize) {
    site.lab.settle();
    edit_record(&site.lab, "ledger", "data", |ledger| {
        let (model, mut bytes) = (ledger["versions"][0].clone(), ledger.to_string().len());
        let mut number = ledger["numbers"]["a256gcm"].as_u64().unwrap();
        while bytes < kib * 1024 {
            number += 1;
            let mut version = model.clone();
            version["key"]["id"] = json!(format!("{number:024}"));
            version["key"]["number"] = json!(number);
            version["key"]["keyId"] = json!(format!("software:data-a256gcm-v{number}"));
            bytes += version.to_string().len() + 1;
            ledger["versions"].as_array_mut().unwrap().push(version);
        }
        ledger["numbers"]["a256gcm"] = json!(number);
    });
    site.lab.settle();
}

#[test]
#[ignore = "make test-upgrade"]
fn the_release_takes_over_a_new_installation_with_a_shortened_revocation_list() {
    let mut site = Installation::start(New);
    site.team().pair("api", ES256);
    let leaked = site.callers.one().sign("api");
    site.cli(New, &format!("revoke api --reason=compromised --wait -- {}", kid(&leaked)));
    site.lab.settle();
    edit_record(&site.lab, "history", "api", |history| {
        let model = history["revoked"][0].clone();
        let earlier = (0..2000).map(|number| {
            let mut item = model.clone();
            (item["kid"], item["version"]) =
                (json!(format!("{number:043}")), json!(format!("{number:024}")));
            item["revocation"]["at"] = json!("2020-01-01T00:00:00Z");
            item
        });
        history["revoked"].as_array_mut().unwrap().extend(earlier);
    });
    eventually!((500..2000).contains(&site.team().revoked("api-jwks").len()));
    site.lab.settle();
    let (files, token) =
        (site.team().get("configmaps", "api-jwks"), site.callers.one().sign("api"));

    site.replace_signer(Old);
    site.replace_operator(Old);
    site.lab.settle();
    assert_eq!(site.team().get("configmaps", "api-jwks"), files);
    let app = site.callers.one();
    assert_eq!([&leaked, &token].map(|it| app.verdict("api", it)), ["Revoked", "valid"]);
    site.cli(Old, &format!("revoke api --reason=compromised --wait -- {}", kid(&token)));
    eventually_eq!(app.verdict("api", &token), "Revoked");
    site.assert_nothing_is_reported_as_damaged();
}
