//! The tutorial and the how-to pages. Their commands are read from `docs/` when a test runs.

mod data;
mod fleet;
mod leave_vault;
mod links;
mod reader;
mod stores;

use std::fs;

use jiff::Timestamp;
use serde_json::json;

pub use self::reader::Reader;
use crate::{interop::python, lab::*};

#[test]
fn the_tutorial_does_what_it_says() {
    let lab = Lab::with_signer(&[]);
    let mut reader = Reader::open(&lab, "tutorial.md");
    reader.follow_through("6. Revoke");

    let home = lab.namespace("default");
    assert!(!home.kids("api-jwks").contains(&kid(&reader.run("echo $TOKEN"))));
    let states: Vec<_> =
        (1..=3).map(|number| text(&home.version("api", number)["state"])).collect();
    assert_eq!(states, ["Revoked", "Valid", "Valid"]);
}

#[test]
fn a_protected_service_signs_and_verifies_through_a_rotation_and_a_restart() {
    let mut lab = Lab::with_signer(&[]);
    let mut reader = Reader::open(&lab, "protect-tokens.md");
    reader.follow_through("5. Verify");
    let before = reader.run("echo $TOKEN");

    rotate_and_restart(&mut lab, "shop");
    // The verifier has not read the JWKS since before the rotation.
    reader.repeat("4. Sign");
    reader.repeat("5. Verify");
    assert_ne!(kid(&reader.run("echo $TOKEN")), kid(&before));
    // Now it has, and the token is from before.
    reader.repeat("3. Mount the files");
    reader.run(&format!("TOKEN={before}"));
    reader.repeat("5. Verify");
}

#[test]
fn an_imported_key_keeps_its_tokens_through_a_rotation_and_a_restart() {
    let mut lab = Lab::with_signer(&[]);
    lab.shell("openssl genpkey -algorithm RSA -out signing.pem");
    let key = fs::read_to_string(lab.folder.path().join("signing.pem")).unwrap();
    let claims = json!({"iss": ISSUER, "sub": "alice", "exp": Timestamp::now().as_second() + DAY});
    let job = json!({"claims": claims, "key": key, "alg": "RS256", "headers": {"kid": "old-1"}});
    let old = text(&python("pyjwt_sign", job).unwrap());

    let mut reader = Reader::open(&lab, "import.md");
    reader.run(&format!("TOKEN={old}"));
    reader.follow_through("3. Move the issuer");
    assert_eq!(kid(&reader.run("keywright sign api")), "old-1");
    reader.follow_through("4. Rotate");

    // The page has asked for the rotation, which now need not wait its hour.
    shorten_wait(&lab.namespace("default"));
    eventually_eq!(lab.namespace("default").active("api"), "rs256 v2");
    rotate_and_restart(&mut lab, "default");
    let home = lab.namespace("default");
    let new = reader.run("keywright sign api --claim sub=alice");
    assert_ne!(kid(&new), "old-1");
    for token in [old, new] {
        let job =
            json!({"jwks": home.file("api-jwks", "jwks.json"), "token": token, "issuer": ISSUER});
        assert_eq!(python("pyjwt_verify", job).unwrap()["sub"], "alice");
    }
    let kept_until = time(&home.version("api", 1)["expiresAt"]);
    assert!(kept_until.as_second() > Timestamp::now().as_second() + 29 * DAY);
}

#[test]
fn a_leaked_key_stays_revoked_through_a_rotation_and_a_restart() {
    let mut lab = Lab::with_signer(&[]);
    let shop = lab.namespace("shop");
    shop.pair("api", ES256);
    let (app, known) = (shop.workload(), shop.kids("api-jwks"));
    let mut leaked = vec![app.sign("api")];

    let mut reader = Reader::open(&lab, "leaked-key.md");
    reader.run(&format!("TOKEN={}", leaked[0]));
    reader.skip_to("In your own namespace");
    reader.follow_through("In your own namespace");
    leaked.push(app.sign("api"));
    assert!(known.contains(&kid(&leaked[1])), "verifiers did not have the key that took over");

    reader.follow_through("Revoke every version");
    leaked.push(app.sign("api"));
    reader.run(&format!("KID={}", kid(&leaked[2])));
    reader.follow_through("Without the CLI");
    eventually_eq!(app.verdict("api", &leaked[2]), "Revoked");

    rotate_and_restart(&mut lab, "shop");
    let shop = lab.namespace("shop");
    let app = shop.workload();
    let dropped = app.sign("api");
    assert_eq!(app.verdict("api", &dropped), "valid");
    reader.run(&format!("KID={}", kid(&dropped)));
    reader.follow_through("When the KeyObject is someone else's");
    for token in leaked.iter().chain([&dropped]) {
        assert_eq!(app.verdict("api", token), "Revoked");
        assert!(!shop.kids("api-jwks").contains(&kid(token)));
    }
}

#[test]
fn the_example_of_encryption_gets_its_plaintext_back() {
    let lab = Lab::with_signer(&[]);
    Reader::open(&lab, "signer.md").follow_through("Keys");
}

#[test]
fn signed_files_and_stored_data_outlast_a_rotation_and_a_restart() {
    let mut lab = Lab::with_signer(&[]);
    let mut reader = Reader::open(&lab, "files.md");
    reader.follow_through("Rewrap");
    lab.namespace("default").rotate("releases");
    lab.namespace("default").rotate("data");
    lab.restart();
    reader.repeat("Verify it");
    reader.repeat("Rewrap");
    let opened = reader.run("keywright decrypt data backup-17.key --aad backup-17 -o json");
    assert_has(opened, "software:data-a256gcm-v2");
}

#[test]
fn oauth_clients_and_token_files_outlast_a_rotation_and_a_restart() {
    let mut lab = Lab::with_signer(&[]);
    let mut reader = Reader::open(&lab, "tokens.md");
    reader.follow_through("A token in a file");
    let before = reader.run("cat jwt");
    rotate_and_restart(&mut lab, "shop");
    reader.repeat("OAuth 2");
    reader.repeat("A token in a file");
    assert_ne!(kid(&reader.run("cat jwt")), kid(&before));
    reader.run(&format!("keywright verify api -n shop {before}"));
}

#[test]
fn a_ca_answers_for_each_standby_through_a_rotation_and_a_restart() {
    let mut lab = Lab::with_signer(&[]);
    let mut reader = Reader::open(&lab, "certificates.md");
    reader.follow_through("Answer a request");
    for _ in 0..2 {
        rotate_and_restart(&mut lab, "default");
        reader.run("keywright certificate show api | openssl verify -CAfile ca.pem");
        let shown = reader.run("keywright certificate show api -o json | jq -r .x5t");
        assert_eq!(part(&reader.run("keywright sign api"), 0)["x5t"], shown);
        reader.repeat("Answer a request");
    }
}

/// Rotates the KeyObject `api`, kills the operator and the signer, and waits for their successors.
fn rotate_and_restart(lab: &mut Lab, namespace: &str) {
    let space = lab.namespace(namespace);
    shorten_wait(&space);
    space.keywright(&["rotate", "api", "--wait"], "").unwrap();
    // The active version and the next standby.
    eventually_eq!(space.versions("api").iter().filter(|it| it["state"] == "Valid").count(), 2);
    lab.settle();
    let published = space.kids("api-jwks");

    lab.kill_operator();
    lab.signer = None;
    // Only a new operator that has read the records can write this again.
    lab.namespace(namespace).delete("configmaps", "api-jwks");
    lab.start_operator();
    let flags = ["--signer-staleness=5m"];
    lab.signer = Some(lab.cluster.start_signer("signer", lab.ports.signer, &flags).unwrap());
    let space = lab.namespace(namespace);
    eventually!(!space.get("configmaps", "api-jwks").is_null());
    assert_eq!(space.kids("api-jwks"), published);
    space.await_ready(KEY_OBJECTS, "api");
    space.await_ready(PROFILES, "api");
}

fn shorten_wait(space: &Space<'_>) {
    space.patch(KEY_OBJECTS, "api", json!({"spec": {"rotation": {"publishAhead": "1s"}}}));
}

const ISSUER: &str = "https://id.example.com";
const DAY: i64 = 86_400;
