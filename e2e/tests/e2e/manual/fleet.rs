//! The pages about policies, plans and leaks.

use std::fs;

use serde_json::{Value, json};

use super::{Reader, rotate_and_restart};
use crate::{lab::*, stores::Store};

#[test]
fn an_older_key_rotates_under_the_policy_through_a_restart_and_a_new_one_is_refused() {
    let mut lab = Lab::with_signer(&[]);
    lab.namespace("shop").pair("api", "keys: [{algorithm: RS256}]");
    let mut reader = Reader::open(&lab, "policy.md");
    reader.follow_through("Check a pull request");
    rotate_and_restart(&mut lab, "shop");
    let shop = lab.namespace("shop");
    assert_has(reader.run("keywright inventory -A -o csv"), "company");
    let weak = fs::read_to_string(lab.folder.path().join("weak.yaml")).unwrap();
    assert_has(shop.refusal(&weak), "PolicyViolation");
    let app = shop.workload();
    assert_eq!(app.verdict("api", &app.sign("api")), "valid");
}

#[test]
fn the_verbs_that_only_look_print_what_their_page_says() {
    let lab = Lab::with_signer(&[]);
    lab.namespace("shop").pair("api", ES256);
    Reader::open(&lab, "fleet.md").follow_through("Find");
}

#[test]
fn a_leaked_file_in_three_namespaces_an_export_and_a_store_is_shown_to_be_gone() {
    let (store, mut lab) = (Store::start("s3"), Lab::with_signer(&[]));
    store.apply(&lab, "public", json!({}));
    let mut reader = Reader::open(&lab, "leaked-key.md");
    reader.run("openssl ecparam -name prime256v1 -genkey -noout -out leaked.pem");
    let mut tokens = Vec::new();
    for (name, publish) in [("bank", ""), ("shop", "stores: [{name: public}]"), ("team", "")] {
        let space = lab.namespace(name);
        reader.run(&format!("keywright import leaked.pem --name api -n {name}"));
        space.apply(&profile(
            "api",
            &format!("keyObjects: [{{name: api}}], publish: {{{publish}}}"),
        ));
        space.await_ready(PROFILES, "api");
        tokens.push(space.workload().sign("api"));
    }
    let team = lab.namespace("team");
    team.patch(KEY_OBJECTS, "api", json!({"spec": {"export": {"secretName": "keys"}}}));
    eventually!(store.kids().contains(&kid(&tokens[1])) && !team.get("secrets", "keys").is_null());
    let findings = |reader: &Reader| {
        let report = reader.run("keywright evidence leaked.pem -o json || true");
        let report: Value = serde_json::from_str(&report).unwrap();
        let places = items(&report["places"]).iter().filter(|it| it["finding"] != "Clear");
        let mut kinds: Vec<_> = places.map(|it| text(&it["kind"])).collect();
        kinds.dedup();
        (text(&report["verdict"]), kinds.join(", "))
    };
    let everywhere = "ledger, profile, ConfigMap, store, export, import Secret, signer";
    eventually_eq!(findings(&reader), ("Trusted".into(), everywhere.into()));

    reader.follow_through("2. Show that it is gone");
    reader.skip_rest();
    assert!(!store.kids().contains(&kid(&tokens[1])));
    rotate_and_restart(&mut lab, "team");
    eventually_eq!(findings(&reader), ("Destroyed".into(), String::new()));
    for (name, token) in ["bank", "shop", "team"].into_iter().zip(&tokens) {
        let app = lab.namespace(name).workload();
        assert_eq!(
            [token, &app.sign("api")].map(|it| app.verdict("api", it)),
            ["Revoked", "valid"]
        );
    }

    drop(store);
    assert_eq!(findings(&reader), ("Unknown".into(), "store".into()));
}
