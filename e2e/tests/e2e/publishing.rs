//! What verifiers see.

use std::collections::BTreeSet;

use keywright_keys::sha256_hex;
use serde_json::{Value, json};

use crate::lab::*;

#[test]
fn edits_and_deletions_of_config_maps_are_repaired() {
    let lab = Lab::new();
    let team = lab.namespace("team");
    team.apply(
        &[
            key_object("api", ES256),
            profile("api", "keyObjects: [{name: api}], token: {issuer: 'https://id.example.com'}"),
        ]
        .concat(),
    );
    team.await_ready(PROFILES, "api");
    assert_eq!(
        team.get(PROFILES, "api")["status"]["jwksSHA256"],
        sha256_hex(team.file("api-jwks", "jwks.json").as_bytes())
    );
    assert_has(
        team.file("api-jwks", "openid-configuration"),
        r#""jwks_uri":"https://id.example.com/jwks.json""#,
    );

    for name in ["api-jwks", "keywright-jwks"] {
        let data = team.get("configmaps", name)["data"].clone();
        for damage in [
            json!({"data": {"jwks.json": "{}", "extra": "x"}}),
            json!({"binaryData": {"blob": "AA=="}, "data": {"jwks.json": null}}),
            json!({"metadata": {"labels": null, "annotations": null}, "data": null}),
            json!({"immutable": true, "data": {"jwks.json": "{}"}}),
        ] {
            team.patch("configmaps", name, damage);
            eventually_eq!(team.get("configmaps", name)["data"], data);
            assert!(team.get("configmaps", name)["binaryData"].is_null());
        }
        team.delete("configmaps", name);
        eventually_eq!(team.get("configmaps", name)["data"], data);
    }
    team.annotate("configmaps", "api-jwks", "reloader/match", "true");
    team.patch("configmaps", "api-jwks", json!({"data": {"jwks.json": ""}}));
    eventually_eq!(team.kids("api-jwks").len(), 2);
    assert_eq!(
        team.get("configmaps", "api-jwks")["metadata"]["annotations"]["reloader/match"],
        "true"
    );
}

#[test]
fn a_config_map_of_someone_else_is_never_overwritten() {
    let lab = Lab::new();
    let team = lab.namespace("team");
    for name in ["api-jwks", "keywright-jwks"] {
        team.kubectl(&["create", "configmap", name, "--from-literal=jwks.json=mine"], "").unwrap();
    }
    team.apply(&[key_object("api", ES256), profile("api", "keyObjects: [{name: api}]")].concat());
    team.await_condition(PROFILES, "api", "Stalled", "ConfigMapConflict");
    assert_eq!(
        (team.file("api-jwks", "jwks.json"), team.signing_kid("api")),
        ("mine".into(), String::new())
    );
    lab.settle();

    team.delete("configmaps", "api-jwks");
    team.await_ready(PROFILES, "api");
    team.await_condition(PROFILES, "api", "UnionIncomplete", "");
    assert_eq!(team.file("keywright-jwks", "jwks.json"), "mine");
}

#[test]
fn copies_go_only_where_they_are_selected_and_accepted() {
    let lab = Lab::new();
    let [team, willing, unwilling, unselected] =
        ["team", "willing", "unwilling", "unselected"].map(|name| lab.namespace(name));
    [&willing, &unwilling].iter().for_each(|space| space.mark("label", "verifies=api"));
    [&willing, &unselected]
        .iter()
        .for_each(|space| space.mark("annotate", "keywright.dev/accept-from=other, team"));
    team.apply(&key_object(
        "api",
        "keys: [{algorithm: ES256}], rotation: {publishAhead: 1s, standby: false}",
    ));
    team.apply(&profile(
        "api",
        "keyObjects: [{name: api}], publish: {namespaceSelector: {matchLabels: {verifies: api}}}",
    ));
    team.await_ready(PROFILES, "api");
    assert_eq!(
        willing.get("configmaps", "api-jwks")["data"],
        team.get("configmaps", "api-jwks")["data"]
    );
    assert!(
        unwilling.get("configmaps", "api-jwks").is_null()
            && unselected.get("configmaps", "api-jwks").is_null()
    );

    unwilling.mark("annotate", "keywright.dev/accept-from=*");
    eventually_eq!(unwilling.kids("api-jwks").len(), 1);
    unwilling.deny_writes("configmaps");
    team.patch(KEY_OBJECTS, "api", json!({"spec": {"rotation": {"trigger": "a"}}}));
    eventually_eq!(team.active("api"), "es256 v2");
    assert_has(team.await_condition(PROFILES, "api", "CopyUnwritable", ""), "unwilling/api-jwks");
    assert_eq!(willing.kids("api-jwks").len(), 2);

    willing.mark("annotate", "keywright.dev/accept-from-");
    eventually!(willing.get("configmaps", "api-jwks").is_null());
}

#[test]
fn the_union_keeps_tenants_and_novel_keys_apart() {
    let lab = Lab::new();
    let team = lab.namespace("team");
    team.apply(
        &[
            key_object("common", ES256),
            key_object("acme", &format!("{ES256}, tenantScope: [acme]")),
            key_object("novel", "keys: [{algorithm: ML-DSA-44}, {algorithm: HS256}]"),
            profile("plain", "keyObjects: [{selector: {}}]"),
            profile(
                "acme",
                "keyObjects: [{name: acme}, {name: common}], tenant: acme, kid: Thumbprint",
            ),
            profile("novel", "keyObjects: [{name: novel}], algorithms: [ML-DSA-44, HS256]"),
            profile("unnamed", "keyObjects: [{name: novel}]"),
        ]
        .concat(),
    );
    ["plain", "acme", "novel"].iter().for_each(|name| team.await_ready(PROFILES, name));
    team.await_condition(PROFILES, "unnamed", "Stalled", "NoUsableKey");
    lab.settle();
    let union = |file| kids(&team.file("keywright-jwks", file));
    assert_eq!(
        ["plain-jwks", "acme-jwks", "novel-jwks"].map(|name| team.kids(name).len()),
        [2, 4, 2]
    );
    assert_eq!(union("jwks.json"), team.kids("plain-jwks"));
    assert_eq!(union("tenant-acme.jwks.json"), team.kids("acme-jwks"));
    assert_eq!(union("all.jwks.json"), &team.kids("plain-jwks") | &team.kids("novel-jwks"));
    assert_eq!(team.get(PROFILES, "acme")["status"]["signingKey"]["keyObject"], "acme");
    assert!(team.get("configmaps", "unnamed-jwks").is_null(), "no set is better than an empty one");

    team.mark("label", "keywright.dev/tenant=globex");
    team.await_condition(PROFILES, "acme", "Stalled", "TenantMismatch");
    assert_eq!(team.signing_kid("acme"), "");
}

#[test]
fn another_namespace_gets_only_what_is_shared() {
    let lab = Lab::new();
    let (platform, gateway) = (lab.namespace("platform"), lab.namespace("gateway"));
    platform.pair("root", ES256);
    gateway.apply(&profile("edge", "keyObjects: [{name: root, namespace: platform}], kid: KeyID"));
    assert_has(
        gateway.await_condition(PROFILES, "edge", "Reconciling", "KeyNotFound"),
        "shareWith",
    );
    assert!(gateway.get("configmaps", "edge-jwks").is_null());

    platform.patch(KEY_OBJECTS, "root", json!({"spec": {"shareWith": ["gateway"]}}));
    gateway.await_condition(PROFILES, "edge", "Ready", "VerifyOnly");
    assert_eq!((gateway.kids("edge-jwks").len(), gateway.signing_kid("edge")), (2, String::new()));
    platform.patch(KEY_OBJECTS, "root", json!({"spec": {"shareSigningWith": ["*"]}}));
    eventually_eq!(
        gateway.get(PROFILES, "edge")["status"]["signingKey"]["keyObject"],
        "platform/root"
    );

    gateway.apply(
        &[key_object("root", ES256), profile("late", "keyObjects: [{name: root}], kid: KeyID")]
            .concat(),
    );
    gateway.await_condition(PROFILES, "late", "Stalled", "DuplicateKid");
    assert_eq!(gateway.file("keywright-jwks", "jwks.json"), gateway.file("edge-jwks", "jwks.json"));

    // A guest may drop a key from its own sets, and from no others.
    gateway.annotate(
        PROFILES,
        "edge",
        "keywright.dev/revoke",
        r#"[{"kid": "software:root-es256-v1"}]"#,
    );
    eventually_eq!(
        gateway.revoked("edge-jwks"),
        BTreeSet::from(["software:root-es256-v1".to_owned()])
    );
    lab.settle();
    assert_eq!((platform.active("root"), platform.kids("root-jwks").len()), ("es256 v1".into(), 2));
}

#[test]
fn a_deleted_profile_keeps_its_config_maps_until_its_tokens_expire() {
    let lab = Lab::new();
    let team = lab.namespace("team");
    team.apply(
        &[
            key_object("api", ES256),
            profile("api", "keyObjects: [{name: api}], token: {maxTTL: 3s}"),
        ]
        .concat(),
    );
    team.await_ready(PROFILES, "api");
    eventually_eq!(team.kids("api-jwks").len(), 2);
    let deleted_at = jiff::Timestamp::now();
    team.delete(PROFILES, "api");
    eventually!(team.kids_unless_deleted("api-jwks").len() < 2);
    assert!(jiff::Timestamp::now().duration_since(deleted_at).as_secs() >= 3 + 3);
    eventually_eq!(
        ["api-jwks", "keywright-jwks"].map(|name| team.get("configmaps", name)),
        [Value::Null, Value::Null]
    );
    eventually!(lab.system().list("secrets", "keywright.dev/kind%3Dhistory").is_empty());
}

#[test]
fn a_renamed_profile_takes_over_the_config_maps_and_keeps_what_they_owe() {
    let lab = Lab::with_signer(&[]);
    let (team, edge) = (lab.namespace("team"), lab.namespace("edge"));
    edge.mark("annotate", "keywright.dev/accept-from=team");
    let named = |name: &str, key: &str| {
        let publish = "publish: {configMapName: shared, namespaceSelector: {}}";
        profile(name, &format!("keyObjects: [{{name: {key}}}], {publish}"))
    };
    team.apply(&[key_object("a", ES256), key_object("b", ES256), named("old", "a")].concat());
    let app = team.workload();
    let revoked = app.sign("old");
    team.keywright(&["revoke", "a", &kid(&revoked), "--reason=superseded", "--wait"], "").unwrap();
    eventually_eq!(app.verdict("old", &revoked), "Revoked");
    let (owed, uid) = (app.sign("old"), team.get("configmaps", "shared")["metadata"]["uid"].take());

    team.delete(PROFILES, "old");
    eventually!(team.kubectl(&["apply", "-f", "-"], &named("new", "b")).is_ok());
    team.await_ready(PROFILES, "new");
    let fresh = app.sign("new");
    lab.settle();
    for space in [&team, &edge] {
        assert!([&owed, &fresh].iter().all(|token| space.kids("shared").contains(&kid(token))));
        assert_eq!(space.revoked("shared"), BTreeSet::from([kid(&revoked)]));
    }
    assert_eq!(team.get("configmaps", "shared")["metadata"]["uid"], uid);
    assert_eq!(app.verdict("old", &owed), "valid");

    // The old keys can still be revoked, and two deleted profiles do not take turns at writing.
    team.delete(PROFILES, "new");
    team.annotate(
        KEY_OBJECTS,
        "a",
        "keywright.dev/revoke",
        json!([{"kid": kid(&owed)}]).to_string(),
    );
    eventually!(!edge.kids("shared").contains(&kid(&owed)));
    lab.settle();
    assert!(
        team.kids("shared").contains(&kid(&fresh)) && !team.kids("shared").contains(&kid(&owed))
    );
}
