//! Changes of mind, midway.

use serde_json::{Value, json};

use crate::{
    import_export::{new_key, openssl},
    interop::exported,
    lab::*,
};

fn signing_key_id(space: &Space<'_>, profile: &str) -> String {
    text(&space.get(PROFILES, profile)["status"]["signingKey"]["keyID"])
}

#[test]
fn no_edit_lets_a_key_sign_before_its_time() {
    let lab = Lab::new();
    let team = lab.namespace("team");
    let ring = |algorithm: &str, wait: &str| {
        key_object(
            "api",
            &format!("keys: [{{algorithm: {algorithm}}}], rotation: {{publishAhead: {wait}}}"),
        )
    };
    team.pair("api", ES256);
    team.apply(&ring("ES384", "0s"));
    eventually_eq!(team.active("api"), "es384 v1");
    team.apply(&ring("ES256", "1h"));
    lab.settle();
    assert_eq!(
        signing_key_id(&team, "api"),
        "software:api-es384-v1",
        "an entry that comes back waits like a new one"
    );

    team.pair("hurried", ES256);
    team.keywright(&["rotate", "hurried", "--now"], "").unwrap();
    eventually_eq!(signing_key_id(&team, "hurried"), "software:hurried-es256-v2");
    team.pair("late", ES256);
    team.apply(&profile("late", "keyObjects: [{name: hurried}, {name: late}]"));
    lab.settle();
    assert_eq!(
        signing_key_id(&team, "late"),
        "software:late-es256-v1",
        "--now is not for profiles that come later"
    );
}

#[test]
fn no_edit_leaves_a_profile_without_a_key_or_with_an_empty_set() {
    let lab = Lab::new();
    let team = lab.namespace("team");
    let allowing = |algorithm: &str| {
        profile(
            "api",
            &format!(
                "keyObjects: [{{name: api}}], algorithms: [{algorithm}], token: {{maxTTL: 1s}}"
            ),
        )
    };
    team.apply(&[key_object("api", ES256), allowing("ES256")].concat());
    team.await_ready(PROFILES, "api");
    team.apply(&key_object("api", "keys: [{algorithm: EdDSA}]"));
    assert_has(
        team.await_condition(KEY_OBJECTS, "api", "RotationBlocked", ""),
        "would be left with no key",
    );
    assert_eq!(signing_key_id(&team, "api"), "software:api-es256-v1");

    team.apply(&allowing("RS256"));
    eventually_eq!(team.kids("api-jwks").len(), 1);
    let last = team.kids("api-jwks");
    pause(5.0);
    assert_eq!(team.kids("api-jwks"), last);
    team.apply(&allowing("EdDSA"));
    eventually!(team.kids("api-jwks").is_disjoint(&last));

    let patch = [
        "patch",
        "keyobject",
        "api",
        "--type=merge",
        "--warnings-as-errors",
        "-p",
        r#"{"spec": {"expireAfter": "1s"}}"#,
    ];
    assert_has(team.kubectl(&patch, "").unwrap_err().to_string(), "so it stops signing now");
}

#[test]
fn only_a_profile_that_signs_holds_a_rotation_up() {
    let lab = Lab::new();
    let (team, guest) = (lab.namespace("team"), lab.namespace("guest"));
    team.pair("api", "keys: [{algorithm: ES256}], rotation: {publishAhead: 1s, standby: false}, shareSigningWith: [guest]");
    guest.apply(&profile("edge", "keyObjects: [{name: api, namespace: team}]"));
    guest.await_ready(PROFILES, "edge");
    guest.deny_writes("configmaps");
    team.delete(PROFILES, "api");
    eventually!(
        team.kubectl(
            &["apply", "-f", "-"],
            // Another tenant's profile does not take the ConfigMap over.
            &profile(
                "renamed",
                "keyObjects: [{name: api}], tenant: other, publish: {configMapName: api-jwks}"
            )
        )
        .is_ok()
    );
    assert_has(
        team.await_condition(PROFILES, "renamed", "Stalled", "ConfigMapConflict"),
        "the SigningProfile team/api has it",
    );
    team.keywright(&["rotate", "api"], "").unwrap();
    eventually!(
        team.await_condition(KEY_OBJECTS, "api", "RotationBlocked", "").contains("guest/edge")
    );
    team.patch(
        KEY_OBJECTS,
        "api",
        json!({"spec": {"shareSigningWith": null, "shareWith": ["guest"]}}),
    );
    eventually_eq!(team.active("api"), "es256 v2");
}

#[test]
fn an_exported_kid_stays_with_its_profile_and_copies_are_left_alone() {
    let lab = Lab::new();
    let team = lab.namespace("team");
    team.apply(&key_object("api", &format!("{ES256}, export: {{secretName: key}}")));
    let thumbprint = exported(&team, "key", "es256.kid");
    team.apply(&profile("web", "keyObjects: [{name: api}], token: {maxTTL: 1s}"));
    team.await_ready(PROFILES, "web");
    let kid = team.signing_kid("web");
    eventually_eq!(exported(&team, "key", "es256.kid"), kid);
    assert!(kids(&exported(&team, "key", "keys.json")).contains(&thumbprint));

    team.apply(&profile("admin", "keyObjects: [{name: api}]"));
    for (resource, name) in [("secrets", "key"), ("configmaps", "web-jwks")] {
        let mut copy = team.get(resource, name);
        copy["metadata"] = json!({"name": "copy", "labels": copy["metadata"]["labels"], "annotations": copy["metadata"]["annotations"]});
        team.apply(&copy.to_string());
    }
    pause(3.0);
    lab.settle();
    assert_eq!(exported(&team, "key", "es256.kid"), kid);
    assert!(!team.get("secrets", "copy").is_null() && !team.get("configmaps", "copy").is_null());

    team.delete(KEY_OBJECTS, "api");
    eventually_eq!(team.kids("web-jwks").len(), 1);
    assert!(team.kids("web-jwks").contains(&kid), "pods go on signing with it");
}

#[test]
fn imports_can_be_put_right_and_hold_nothing_else_up() {
    let lab = Lab::new();
    let team = lab.namespace("team");
    let (key, other) = (new_key(), new_key());
    team.offer(
        "mine",
        &[
            ("private", key.as_bytes()),
            ("public", openssl("pkey -pubout", &key).as_bytes()),
            ("other", other.as_bytes()),
        ],
    );
    let spec = |name: &str, entry: &str| {
        format!(
            "keys: [{{name: {name}, algorithm: ES256, rotate: false, import: {{secretRef: {{name: mine, key: {entry}}}}}}}], rotation: {{publishAhead: 0s}}"
        )
    };
    team.pair("api", &spec("main", "public"));
    let published = team.kids("api-jwks");
    team.apply(&key_object("api", &spec("main", "private")));
    eventually!(published.contains(&team.signing_kid("api")));
    team.apply(&key_object("api", &spec("renamed", "private")));
    assert_has(
        team.await_condition(KEY_OBJECTS, "api", "Stalled", "DuplicateKid"),
        "is this key already",
    );
    assert_eq!(team.active("api"), "main v2");
    team.apply(&key_object("api", &spec("main", "other")));
    eventually_eq!(team.active("api"), "main v3");
    team.apply(&key_object("api", &spec("main", "private")));
    team.await_condition(KEY_OBJECTS, "api", "ImportIgnored", "");

    team.pair("twin", &spec("main", "other"));
    team.keywright(&["revoke", "api", "--all", "--reason=compromised"], "").unwrap();
    eventually_eq!(team.version("twin", 1)["state"], "Revoked");

    team.pair("busy", ES256);
    let absent = "{name: later, algorithm: RS256, import: {secretRef: {name: absent}}}";
    team.apply(&key_object("busy", &format!("keys: [{{algorithm: ES256}}, {absent}]")));
    team.await_condition(KEY_OBJECTS, "busy", "Reconciling", "ImportNotFound");
    team.keywright(&["revoke", "busy", "--all", "--reason=compromised", "--wait"], "").unwrap();
    eventually_eq!(team.active("busy"), "es256 v3");
}

#[test]
fn an_object_that_a_finalizer_holds_tells_the_truth_and_can_be_revoked() {
    let lab = Lab::new();
    let team = lab.namespace("team");
    team.pair("api", ES256);
    for resource in [KEY_OBJECTS, PROFILES] {
        team.patch(resource, "api", json!({"metadata": {"finalizers": ["example.com/hold"]}}));
        team.delete(resource, "api");
        team.await_condition(resource, "api", "Reconciling", "Deleting");
    }
    assert_eq!(team.get(PROFILES, "api")["status"]["signingKey"], Value::Null);
    team.patch(KEY_OBJECTS, "api", json!({"spec": {"revoke": [{"kid": "software:api-es256-v1"}]}}));
    eventually_eq!(team.ledgers("api")[0]["versions"][0]["state"], "Revoked");
}
