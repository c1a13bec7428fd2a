//! A key's life.

use std::collections::BTreeSet;

use serde_json::json;

use crate::lab::*;

#[test]
fn a_key_goes_through_every_state_and_the_jwks_follows() {
    let lab = Lab::new();
    let team = lab.namespace("team");
    team.apply(&key_object(
        "api",
        "keys: [{algorithm: ES256}], rotation: {every: 4s, publishAhead: 1s, retainFor: 2s}",
    ));
    team.apply(&profile("api", "keyObjects: [{name: api}], kid: KeyID"));
    team.kubectl(&["wait", "--for=condition=Ready", "--timeout=60s", "kwk/api", "kws/api"], "")
        .unwrap();
    let kid = |number: u64| format!("software:api-es256-v{number}");

    eventually_eq!(team.version("api", 1)["state"], "Retained");
    assert!(team.kids("api-jwks").is_superset(&[kid(1), kid(2)].into()));
    eventually_eq!(team.version("api", 1)["state"], "Expired");
    eventually!(!team.kids("api-jwks").contains(&kid(1)));
    let (first, second) = (team.version("api", 1), team.version("api", 2));
    assert_eq!(first["privatePart"], "Destroyed");
    assert_eq!(first["retainedAt"], second["validFrom"]);
    assert!(time(&second["validFrom"]).duration_since(time(&first["validFrom"])).as_secs() >= 4);
    assert!(
        time(&first["expiresAt"]).duration_since(time(&first["retainedAt"])).as_secs() >= 2 + 3
    );

    team.patch(KEY_OBJECTS, "api", json!({"spec": {"suspend": true}}));
    team.await_condition(KEY_OBJECTS, "api", "Ready", "Suspended");
    lab.settle();
    let signing = team.signing_kid("api");
    team.patch(
        KEY_OBJECTS,
        "api",
        json!({"spec": {"revoke": [{"kid": signing, "reason": "compromised"}]}}),
    );
    eventually_eq!(team.revoked("api-jwks"), BTreeSet::from([signing.clone()]));
    assert!(!team.kids("api-jwks").contains(&signing));
    eventually!(!team.kids("keywright-jwks").contains(&signing));

    for event in [
        "Created: es256 v1",
        "Activated: es256 v2 is active, because rotation.every has passed",
        "Retained: es256 v1",
        "Expired: es256 v1",
        "Destroyed: the private part of es256 v1",
        "is revoked (compromised)",
        "SigningKeyChanged",
        "software:api-es256-v1 left the set",
    ] {
        eventually!(team.events("api").iter().any(|seen| seen.contains(event)));
    }
    let table = team.kubectl(&["get", "keywright"], "").unwrap();
    ["NEXT ROTATION", "SIGNS WITH", "api-jwks", "Available"]
        .iter()
        .for_each(|column| assert_has(&table, column));
}

#[test]
fn a_version_that_cannot_be_published_does_not_become_active() {
    let lab = Lab::new();
    let team = lab.namespace("team");
    team.pair("api", "keys: [{algorithm: ES256}], rotation: {publishAhead: 2s, standby: false}");
    let (jwks, kid) = (team.file("api-jwks", "jwks.json"), team.signing_kid("api"));
    team.deny_writes("configmaps");
    team.patch(KEY_OBJECTS, "api", json!({"spec": {"rotation": {"trigger": "now"}}}));

    let why = team.await_condition(KEY_OBJECTS, "api", "RotationBlocked", "");
    assert_has(&why, "team/api-jwks cannot be written");
    assert_has(&why, "frozen by policy");
    team.await_condition(PROFILES, "api", "Reconciling", "PublishFailed");
    pause(4.0);
    assert_eq!(
        (team.active("api"), team.signing_kid("api"), team.file("api-jwks", "jwks.json")),
        ("es256 v1".into(), kid, jwks)
    );

    let allowed_at = jiff::Timestamp::now();
    team.allow_writes();
    eventually_eq!(team.active("api"), "es256 v2");
    assert!(
        time(&team.version("api", 2)["validFrom"]).duration_since(allowed_at).as_secs() >= 2,
        "the wait counts from the real write"
    );
}

#[test]
fn requests_rotate_once_and_only_now_skips_the_wait() {
    let lab = Lab::new();
    let team = lab.namespace("team");
    team.pair("api", ES256);
    team.annotate(KEY_OBJECTS, "api", "keywright.dev/rotate", team.version("api", 1)["id"].clone());
    eventually!(
        team.await_condition(KEY_OBJECTS, "api", "Ready", "RotationPending").contains("have until")
    );
    assert_eq!(team.active("api"), "es256 v1");

    team.annotate(
        KEY_OBJECTS,
        "api",
        "keywright.dev/rotate-now",
        team.version("api", 1)["id"].clone(),
    );
    eventually_eq!(
        team.get(PROFILES, "api")["status"]["signingKey"]["keyID"],
        "software:api-es256-v2"
    );
    team.patch(KEY_OBJECTS, "api", json!({"spec": {"rotation": {"publishAhead": "0s"}}}));
    lab.settle();
    assert_eq!(
        team.active("api"),
        "es256 v2",
        "annotations that stay name a version that has gone"
    );

    team.patch(KEY_OBJECTS, "api", json!({"spec": {"rotation": {"trigger": "a"}}}));
    eventually_eq!(team.active("api"), "es256 v3");
    lab.settle();
    assert_eq!((team.active("api"), team.kids("api-jwks").len()), ("es256 v3".into(), 4));
}

#[test]
fn a_revocation_hands_over_to_the_standby_and_outlasts_a_revert() {
    let lab = Lab::new();
    let team = lab.namespace("team");
    team.pair("api", ES256);
    let (before, leaked) = (team.kids("api-jwks"), team.signing_kid("api"));
    team.apply(&key_object(
        "api",
        &format!("{ES256}, revoke: [{{kid: '{leaked}', reason: compromised}}, {{kid: typo}}]"),
    ));
    eventually!(![String::new(), leaked.clone()].contains(&team.signing_kid("api")));
    assert!(before.contains(&team.signing_kid("api")), "verifiers hold the heir already");
    assert_has(team.await_condition(KEY_OBJECTS, "api", "KeyNotFound", ""), "typo");

    team.apply(&key_object("api", ES256));
    lab.settle();
    assert_eq!(team.version("api", 1)["state"], "Revoked");
    assert_eq!(team.revoked("api-jwks"), BTreeSet::from([leaked.clone()]));
    assert!(team.kids("api-jwks").len() == 2 && !team.kids("api-jwks").contains(&leaked));

    // With the ledger frozen, the key leaves the set all the same.
    let second = team.signing_kid("api");
    lab.system().deny_writes("secrets");
    team.annotate(KEY_OBJECTS, "api", "keywright.dev/revoke", json!([{"kid": second}]).to_string());
    eventually!(team.revoked("api-jwks").contains(&second));
    assert!(!team.kids("api-jwks").contains(&second));
}

#[test]
fn a_ring_rotates_together_and_keeps_what_data_depends_on() {
    let lab = Lab::new();
    let team = lab.namespace("team");
    let keys = "{algorithm: Ed25519}, {algorithm: RS256, bits: 3072}, {name: cookie, algorithm: oct, bytes: 64}";
    team.pair("app", &format!("keys: [{keys}, {{name: fixed, algorithm: ES384, rotate: false}}], rotation: {{publishAhead: 1s, retainFor: 1s}}"));
    assert_eq!(team.active("app"), "cookie v1, eddsa v1, fixed v1, rs256 v1");
    team.apply(&key_object(
        "app",
        &format!("keys: [{keys}], rotation: {{publishAhead: 1s, retainFor: 1s, trigger: a}}"),
    ));
    eventually_eq!(team.active("app"), "cookie v2, eddsa v2, rs256 v2");
    let second: BTreeSet<String> = team
        .versions("app")
        .iter()
        .filter(|version| version["version"] == 2)
        .map(|version| text(&version["validFrom"]))
        .collect();
    assert_eq!(second.len(), 1);

    let firsts = || {
        team.versions("app")
            .iter()
            .filter(|version| version["version"] == 1)
            .map(|version| text(&version["state"]))
            .collect::<Vec<_>>()
    };
    eventually_eq!(firsts(), ["Retained", "Expired", "Expired", "Expired"]);
    assert_eq!(team.version("app", 1)["privatePart"], "Kept");
    eventually_eq!(team.kids("app-jwks").len(), 4);
}

#[test]
fn an_expired_ring_is_not_replaced_and_is_then_destroyed() {
    let lab = Lab::new();
    let team = lab.namespace("team");
    team.pair("job", "keys: [{algorithm: A256GCM}, {algorithm: ES256}], rotation: {retainFor: 1s}");
    team.patch(KEY_OBJECTS, "job", json!({"spec": {"expireAfter": "6s", "deleteAfter": "4s"}}));
    team.await_condition(KEY_OBJECTS, "job", "Stalled", "Expired");
    eventually_eq!(team.signing_kid("job"), "");
    eventually!(team.versions("job").iter().all(|version| version["privatePart"] == "Destroyed"));
    eventually_eq!(team.file("job-jwks", "jwks.json"), r#"{"keys":[]}"#);
    assert_eq!(team.versions("job").len(), 4);
}

#[test]
fn destroy_removes_the_keys_and_leaves_tokens_their_time() {
    let lab = Lab::new();
    let team = lab.namespace("team");
    team.pair("api", &format!("{ES256}, deletionPolicy: Destroy"));
    let kids = team.kids("api-jwks");
    team.kubectl(&["delete", "keyobject", "api", "--timeout=60s"], "").unwrap();
    assert!(team.ledgers("api").is_empty());
    team.await_condition(PROFILES, "api", "Reconciling", "KeyNotFound");
    assert_eq!((team.kids("api-jwks"), team.signing_kid("api")), (kids.clone(), String::new()));

    team.apply(&key_object("api", &format!("{ES256}, deletionPolicy: Destroy")));
    team.await_ready(PROFILES, "api");
    assert!(!kids.contains(&team.signing_kid("api")));
    team.await_ready(KEY_OBJECTS, "api");
    team.patch(KEY_OBJECTS, "api", json!({"spec": {"deletionPolicy": "Retain"}}));
    eventually!(team.get(KEY_OBJECTS, "api")["metadata"]["finalizers"].is_null());
}

#[test]
fn a_changed_provider_moves_the_ring() {
    let lab = Lab::new();
    let team = lab.namespace("team");
    team.pair("api", "keys: [{algorithm: ES256}], rotation: {publishAhead: 1s}");
    let before = team.kids("api-jwks");
    team.patch(KEY_OBJECTS, "api", json!({"spec": {"keyID": "PKCS8:api"}}));
    team.await_condition(KEY_OBJECTS, "api", "Reconciling", "ProviderNotFound");
    team.apply(&manifest(
        "KeyProvider",
        "pkcs8",
        "backend: pkcs8, namespaceSelector: {matchLabels: {tier: gold}}",
    ));
    team.await_condition(KEY_OBJECTS, "api", "Stalled", "ProviderNotAllowed");
    assert_eq!(team.kids("api-jwks"), before);

    team.mark("label", "tier=gold");
    eventually_eq!(
        team.get(PROFILES, "api")["status"]["signingKey"]["keyID"],
        "pkcs8:api-es256-v3"
    );
    assert!(team.kids("api-jwks").is_superset(&before));
}
