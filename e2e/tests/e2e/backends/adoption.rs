//! Keys that were in a backend before Keywright.

use super::*;

#[test]
fn an_offered_key_is_adopted_by_one_key_object_and_outlives_it() {
    let lab = Lab::with_signer(&[]);
    let (team, other) = (lab.namespace("team"), lab.namespace("other"));
    let workload = team.workload();
    for remote in &Remote::all(&lab) {
        let (name, key) = (remote.name, text(&remote.ask("make_key", json!(["legacy-api"]))));
        let adopting = |key: &str| {
            let entry =
                format!("{{algorithm: ES256, import: {{backendKey: '{key}', kid: old-{name}}}}}");
            format!(
                "keys: [{entry}], providerRef: {{name: {name}}}, {QUICK}, deletionPolicy: Destroy"
            )
        };
        remote.offer(&lab, json!({"adoptable": [{"namespace": "team", "keys": ["*"]}]}));
        other.apply(&key_object(name, &adopting(&key)));
        assert_has(
            other.await_condition(KEY_OBJECTS, name, "Stalled", "NotAdoptable"),
            "does not offer",
        );
        assert_eq!(remote.held(), ["api"]);

        team.pair(name, &adopting(&key));
        let token = workload.sign(name);
        assert_eq!(part(&token, 0)["kid"], format!("old-{name}"));

        eventually!(!team.version(name, 2).is_null());
        let standby = key.replace("legacy-api", &remote.name_of(&team.version(name, 2)));
        for (rival, key, why) in [("twin", &key, "has adopted"), ("thief", &standby, "owns it")] {
            let rival = format!("{rival}-{name}");
            team.apply(&key_object(&rival, &adopting(key)));
            assert_has(team.await_condition(KEY_OBJECTS, &rival, "Stalled", "NotAdoptable"), why);
            team.delete(KEY_OBJECTS, &rival);
        }

        // Once it is adopted, neither the offer nor the provider is asked for it again.
        remote.offer(&lab, json!({}));
        team.patch(KEY_OBJECTS, name, json!({"spec": {"providerRef": {"name": "software"}}}));
        eventually_eq!(team.active(name), "es256 v3");
        assert_eq!(workload.verdict(name, &token), "valid");
        team.delete(KEY_OBJECTS, name);
        eventually!(team.get(KEY_OBJECTS, name).is_null());
        assert_eq!(remote.held(), ["api"]);
    }
}

#[test]
fn the_name_of_an_adopted_secret_gives_another_namespace_no_say_over_it() {
    let lab = Lab::new();
    let (team, other, vault) =
        (lab.namespace("team"), lab.namespace("other"), Remote::start(&lab, "vault"));
    let key = text(&vault.ask("make_key", json!(["legacy-data", "aes256-gcm96"])));
    vault.offer(&lab, json!({"adoptable": [{"namespace": "team", "keys": ["*"]}]}));
    let entry = format!("{{algorithm: A256GCM, import: {{backendKey: '{key}'}}}}");
    team.apply(&key_object("data", &format!("keys: [{entry}], providerRef: {{name: vault}}")));
    team.await_ready(KEY_OBJECTS, "data");

    let adopted = team.ledgers("data")[0]["versions"][0].clone();
    let handle = secret_bytes(&json!({"data": adopted["material"]}), "live");
    let jwk = json!({"kty": "oct", "k": base64url(handle)}).to_string();
    other.offer("guess", &[("key", jwk.as_bytes())]);
    other.apply(&key_object(
        "guess",
        "keys: [{algorithm: oct, import: {secretRef: {name: guess}}}]",
    ));
    other.await_ready(KEY_OBJECTS, "guess");
    assert_eq!(other.ledgers("guess")[0]["versions"][0]["secretDigest"], adopted["secretDigest"]);
    let revoke = json!([{"kid": other.version("guess", 1)["id"]}]);
    other.patch(KEY_OBJECTS, "guess", json!({"spec": {"revoke": revoke}}));
    eventually_eq!(other.version("guess", 1)["state"], "Revoked");
    lab.settle();
    assert_eq!(team.version("data", 1)["state"], "Valid");
}

#[test]
fn all_versions_of_a_vault_key_are_adopted_together_or_not_at_all() {
    let lab = Lab::new();
    let (team, vault) = (lab.namespace("team"), Remote::start(&lab, "vault"));
    let admin = |path: &str, body| {
        vault.ask("admin", json!(["POST", format!("transit/keys/legacy-api/{path}"), body]))
    };
    vault.ask("make_key", json!(["legacy-api"]));
    admin("rotate", json!({}));
    admin("config", json!({"min_encryption_version": 2}));
    vault.offer(&lab, json!({"adoptable": [{"namespace": "team", "keys": ["legacy-api/*"]}]}));
    let adopting = |key: &str| {
        let entry = format!(
            "{{algorithm: ES256, rotate: false, import: {{backendKey: '{key}', kid: old}}}}"
        );
        format!("keys: [{entry}], providerRef: {{name: vault}}")
    };
    team.apply(&key_object("api", &adopting("legacy-api/*")));
    assert_has(
        team.await_condition(KEY_OBJECTS, "api", "Stalled", "NotAdoptable"),
        "min_encryption_version",
    );
    assert_eq!(team.versions("api").len(), 0);

    admin("config", json!({"min_encryption_version": 0}));
    team.pair("api", &adopting("legacy-api/*"));
    assert_eq!((team.active("api"), team.signing_kid("api")), ("es256 v2".into(), "old".into()));
    eventually_eq!(team.kids("api-jwks").len(), 2);
    team.apply(&key_object("twin", &adopting("legacy-api/1")));
    assert_has(team.await_condition(KEY_OBJECTS, "twin", "Stalled", "NotAdoptable"), "has adopted");
}

#[test]
fn versions_that_would_lose_their_numbers_are_adopted_only_under_a_new_name() {
    let lab = Lab::new();
    let (team, vault) = (lab.namespace("team"), Remote::start(&lab, "vault"));
    vault.ask("make_key", json!(["legacy-data", "aes256-gcm96"]));
    vault.ask("admin", json!(["POST", "transit/keys/legacy-data/rotate", {}]));
    vault.offer(&lab, json!({"adoptable": [{"namespace": "team", "keys": ["*"]}]}));
    let adopt = |name: &str, key: &str| {
        let entry = format!(
            "{{name: {name}, algorithm: A256GCM, rotate: false, import: {{backendKey: '{key}'}}}}"
        );
        team.apply(&key_object("data", &format!("keys: [{entry}], providerRef: {{name: vault}}")));
    };
    adopt("main", "legacy-data");
    eventually_eq!(team.active("data"), "main v1");
    adopt("main", "legacy-data/*");
    assert_has(team.await_condition(KEY_OBJECTS, "data", "Stalled", "NotAdoptable"), "a new name");
    assert_eq!(team.active("data"), "main v1");
    adopt("all", "legacy-data/*");
    eventually_eq!(team.active("data"), "all v2");
    team.await_ready(KEY_OBJECTS, "data");
}
