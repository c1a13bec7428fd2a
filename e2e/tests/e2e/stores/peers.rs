//! Several control planes with one store.

use serde_json::{Value, json};

use super::{SET, Store, refusal, store_state, store_status};
use crate::lab::*;

const NAMES: [&str; 3] = ["eu", "us", "ap"];

/// Clusters that list each other, each with the profile `shop/api`.
pub fn federation(store: &Store, count: usize) -> Vec<Lab> {
    let labs: Vec<Lab> = (0..count).map(|_| Lab::with_signer(&[])).collect();
    labs.iter()
        .zip(NAMES)
        .for_each(|(lab, name)| store.apply(lab, "public", json!({"cluster": name})));
    labs.iter().for_each(|lab| eventually_eq!(store_state(lab, "public"), "Available"));
    list_peers(store, &labs);
    labs.iter().for_each(|lab| lab.namespace("shop").apply(&store.pair(&["public"])));
    eventually_eq!(store.kids().len(), 2 * count);
    for lab in &labs {
        eventually_eq!(lab.namespace("shop").file("api-jwks", "jwks.json"), store.get(SET).text);
        eventually_eq!(
            items(&lab.namespace("shop").get(PROFILES, "api")["status"]["conditions"]).len(),
            1
        );
    }
    labs
}

fn list_peers(store: &Store, labs: &[Lab]) {
    let peer = |(lab, name)| json!({"name": name, "identity": store_status(lab, "public")["identity"], "namespaces": ["shop"]});
    let all: Vec<Value> = labs.iter().zip(NAMES).map(peer).collect();
    for (lab, name) in labs.iter().zip(NAMES) {
        let others: Vec<&Value> = all.iter().filter(|peer| peer["name"] != name).collect();
        store.apply(lab, "public", json!({"cluster": name, "peers": others}));
    }
}

#[test]
fn three_clusters_are_one_issuer_through_rotations_and_revocations() {
    let store = Store::start("azureblob");
    let labs = federation(&store, 3);
    let shops: Vec<Space<'_>> = labs.iter().map(|lab| lab.namespace("shop")).collect();
    let apps: Vec<Workload> = shops.iter().map(Space::workload).collect();
    // With no second try: a key is everywhere before it signs.
    let verifies_everywhere = |token: &String| {
        let in_map = |shop: &Space<'_>| {
            let job =
                json!({"jwks": shop.file("api-jwks", "jwks.json"), "token": token, "alg": "ES256"});
            crate::interop::go("verify", job).is_ok()
        };
        shops.iter().all(in_map)
            && apps.iter().all(|it| it.verdict("api", token) == "valid")
            && store.go_oidc_accepts(token)
    };
    let mut tokens: Vec<String> = apps.iter().map(|app| app.sign("api")).collect();
    for (shop, app) in shops.iter().zip(&apps).cycle().take(4) {
        shop.rotate("api");
        tokens.push(app.sign("api"));
        assert!(tokens.last().is_some_and(verifies_everywhere));
    }
    assert!(tokens.iter().all(verifies_everywhere));

    // ap revokes the key that us signs with.
    let leaked = apps[1].sign("api");
    assert_has(shops[2].keywright(&["inspect", &leaked], "").unwrap(), "of the cluster us");
    shops[2]
        .keywright(&["revoke", "--reason=compromised", "--wait", "--", &kid(&leaked)], "")
        .unwrap();
    assert!(!store.go_oidc_accepts(&leaked));
    assert!(shops.iter().all(|shop| !shop.kids("api-jwks").contains(&kid(&leaked))));
    apps.iter().for_each(|app| eventually_eq!(app.verdict("api", &leaked), "Revoked"));
    eventually_eq!(shops[1].version("api", 2)["state"], "Revoked");
    eventually_eq!(shops[1].active("api"), "es256 v3");
    assert!(verifies_everywhere(&apps[1].sign("api")));
}

#[test]
fn whoever_can_write_only_the_bucket_gets_no_key_into_a_cluster() {
    const PART: &str = "shop/api/parts/us.json";
    let store = Store::start("gcs");
    let mut labs = federation(&store, 2);
    let old = store.get(PART).text;
    let leaked = labs[1].namespace("shop").signing_kid("api");
    labs[1]
        .namespace("shop")
        .keywright(&["revoke", "--reason=compromised", "--wait", "--", &leaked], "")
        .unwrap();
    eventually_eq!(labs[0].namespace("shop").kids("api-jwks").len(), 4);
    labs[1].settle();
    labs[1].kill_operator();
    let (kids, present) = (labs[0].namespace("shop").kids("api-jwks"), store.get(PART).text);
    let theirs = labs[1].namespace("shop").signing_kid("api");

    for (part, why) in
        [(old, "a newer part"), (present.replace(&theirs, "forged"), "not signed by")]
    {
        store.put(PART, &part);
        store.put(SET, &store.get(SET).text.replace(&theirs, "forged"));
        // A new operator reads the store at once, and has no memory but the history.
        labs[0].restart();
        let shop = labs[0].namespace("shop");
        eventually!(text(&shop.condition(PROFILES, "api", "PeerSilent")["message"]).contains(why));
        assert_eq!(shop.kids("api-jwks"), kids);
        eventually!(store.kids().is_superset(&kids));
        eventually!(store_status(&labs[0], "public").to_string().contains(why));
        assert_has(refusal(&shop, "doctor"), "a peer of the JWKSStore public holds rotation");
    }
}

#[test]
fn an_identity_is_rotated_and_a_peer_of_another_namespace_gets_nothing() {
    let store = Store::start("s3");
    let labs = federation(&store, 2);
    let old = text(&store_status(&labs[0], "public")["identity"]);
    labs[0].kubectl(&["annotate", "jwksstore", "public", &format!("keywright.dev/rotate={old}")]);
    eventually_eq!(store_status(&labs[0], "public")["formerIdentities"], json!([old]));
    let shops = [labs[0].namespace("shop"), labs[1].namespace("shop")];
    shops[0].rotate("api");
    list_peers(&store, &labs);
    eventually!(store_status(&labs[0], "public")["formerIdentities"].is_null());
    shops[0].rotate("api");
    eventually!(!store.get("shop/api/parts/eu.json").text.contains(&old));
    assert_eq!(shops[1].workload().verdict("api", &shops[0].workload().sign("api")), "valid");

    // The peers are not listed for this namespace, so the first to come has the prefix.
    let banks = [labs[0].namespace("bank"), labs[1].namespace("bank")];
    banks[0].apply(&store.pair(&["public"]));
    banks[0].await_ready(PROFILES, "api");
    banks[1].apply(&store.pair(&["public"]));
    banks[1].await_condition(PROFILES, "api", "Stalled", "StoreConflict");
    assert_eq!(store.get("bank/api/jwks.json").text, banks[0].file("api-jwks", "jwks.json"));
    assert!(banks[0].kids("api-jwks").is_disjoint(&banks[1].kids("api-jwks")));
}
