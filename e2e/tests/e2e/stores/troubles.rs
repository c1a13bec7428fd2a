//! Stores that cannot be written, and those who may not write.

use serde_json::json;

use super::{SET, Store, refusal, store_state};
use crate::{backup::Safe, lab::*};

#[test]
fn a_store_that_fails_is_named_and_holds_only_rotation() {
    let (sound, failing, lab) = (Store::start("gcs"), Store::start("s3"), Lab::with_signer(&[]));
    sound.apply(&lab, "sound", json!({}));
    failing.apply(&lab, "failing", json!({}));
    let shop = lab.namespace("shop");
    shop.apply(&sound.pair(&["failing", "sound"]));
    shop.await_ready(PROFILES, "api");
    let app = shop.workload();

    for (fault, reason) in [("deny", "StoreRefused"), ("hang", "StoreUnavailable")] {
        failing.server.inject("any", fault, u32::MAX).unwrap();
        let leaked = kid(&app.sign("api"));
        let said =
            refusal(&shop, &format!("revoke --reason=compromised --wait --timeout=3s -- {leaked}"));
        assert_has(said, "the JWKSStore failing still has");
        assert!(!sound.kids().contains(&leaked) && failing.kids().contains(&leaked));
        assert!(sound.go_oidc_accepts(&app.sign("api")));

        assert_has(shop.await_condition(PROFILES, "api", reason, ""), "the JWKSStore failing");
        eventually_eq!(store_state(&lab, "failing"), reason);
        let active = shop.active("api");
        shop.keywright(&["rotate", "api"], "").unwrap();
        assert_has(shop.await_condition(KEY_OBJECTS, "api", "RotationBlocked", ""), "failing");
        let said = refusal(&shop, "doctor");
        assert_has(&said, &format!("JWKSStore failing is {reason}"));
        assert_has(&said, "still has the revoked key");
        let up = |store| {
            lab.operator
                .as_ref()
                .unwrap()
                .metric(&format!("keywright_store_up{{store=\"{store}\"}}"))
        };
        assert_eq!((up("failing").unwrap(), up("sound").unwrap()), (0.0, 1.0));

        failing.server.heal().unwrap();
        eventually!(shop.active("api") != active && failing.kids() == shop.kids("api-jwks"));
        eventually_eq!(store_state(&lab, "failing"), "Available");
    }
}

#[test]
fn a_store_that_ignores_conditions_gets_only_revocations() {
    let (store, mut lab) = (Store::start("s3"), Lab::new());
    store.apply(&lab, "public", json!({}));
    lab.namespace("shop").apply(&store.pair(&["public"]));
    lab.namespace("shop").await_ready(PROFILES, "api");
    store.server.ask("heed_conditions", json!([false])).unwrap();
    lab.restart();
    let (shop, mut before) = (lab.namespace("shop"), store.kids());

    let leaked = shop.signing_kid("api");
    shop.keywright(&["revoke", "--reason=compromised", "--wait", "--", &leaked], "").unwrap();
    eventually_eq!(store_state(&lab, "public"), "StoreUnsafe");
    assert!(before.remove(&leaked));
    assert_eq!(store.kids(), before);
}

#[test]
fn a_namespace_publishes_only_to_a_store_that_selects_it() {
    let (store, lab) = (Store::start("s3"), Lab::new());
    let shop = lab.namespace("shop");
    shop.apply(&store.pair(&["public"]));
    assert_has(shop.await_condition(PROFILES, "api", "Reconciling", "StoreNotFound"), "public");

    store.apply(&lab, "public", json!({"namespaceSelector": {"matchLabels": {"keys": "public"}}}));
    shop.await_condition(PROFILES, "api", "Stalled", "StoreNotAllowed");
    eventually_eq!(store_state(&lab, "public"), "Available");
    assert_eq!(store.get(SET).status, 404);
    assert_has(lab.namespace("other").refusal(&store.pair(&["public"])), "does not select other");

    shop.mark("label", "keys=public");
    shop.await_ready(PROFILES, "api");
    assert_eq!(store.kids(), shop.kids("api-jwks"));
}

#[test]
fn a_restored_cluster_writes_nothing_until_it_is_claimed_and_brings_no_revoked_key_back() {
    let (store, first, safe) = (Store::start("s3"), Lab::with_signer(&[]), Safe::new());
    store.apply(&first, "public", json!({}));
    let shop = first.namespace("shop");
    shop.apply(&store.pair(&["public"]));
    shop.await_ready(PROFILES, "api");
    safe.back_up(&first, "backup");
    let (app, leaked) = (shop.workload(), shop.signing_kid("api"));
    shop.keywright(&["revoke", "--reason=compromised", "--wait", "--", &leaked], "").unwrap();
    shop.rotate("api");
    let later = app.sign("api");
    first.settle();
    let set = store.get(SET).text;

    let second = Lab::with_signer(&[]);
    assert_has(
        safe.restore(&second, "backup", 1),
        "the JWKSStore public names the Secret s3-credentials",
    );
    store.apply(&second, "public", json!({}));
    eventually_eq!(store_state(&second, "public"), "StoreConflict");
    let restored = second.namespace("shop");
    eventually!(restored.revoked("api-jwks").contains(&leaked));
    let verifier = restored.workload();
    eventually_eq!(verifier.verdict("api", &later), "valid");
    let standby = restored.version("api", 3)["id"].clone();
    let said = refusal(
        &restored,
        &format!("revoke api {} --reason=superseded --wait --timeout=3s", text(&standby)),
    );
    assert_has(said, "the JWKSStore public cannot be written for shop/api (StoreConflict)");
    assert_eq!(store.get(SET).text, set);

    assert_has(
        restored.keywright(&["claim", "--all", "-A"], "").unwrap(),
        "Claimed the JWKSStore public",
    );
    eventually_eq!(store.get(SET).text, restored.file("api-jwks", "jwks.json"));
    assert!(store.go_oidc_accepts(&later) && !store.kids().contains(&leaked));
    // The first cluster finds out when it next has something to write.
    shop.keywright(&["rotate", "api"], "").unwrap();
    eventually_eq!(store_state(&first, "public"), "StoreConflict");
    assert_eq!(store.kids(), restored.kids("api-jwks"));
}
