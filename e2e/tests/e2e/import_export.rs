//! Keys that come in, and keys that go out.

use std::process::Command;

use keywright_e2e::output;
use serde_json::{Value, json};

use crate::{
    interop::{exported, python},
    lab::*,
};

pub fn openssl(arguments: &str, input: &str) -> String {
    output(Command::new("openssl").args(arguments.split(' ')), input).unwrap()
}

pub fn new_key() -> String {
    openssl("ecparam -name prime256v1 -genkey", "")
}

fn old_token(key: &str, algorithm: &str, kid: Option<&str>) -> String {
    let headers = kid.map(|kid| json!({"kid": kid}));
    text(
        &python(
            "pyjwt_sign",
            json!({"claims": {"sub": "old"}, "key": key, "alg": algorithm, "headers": headers}),
        )
        .unwrap(),
    )
}

fn importing(secret: &str, more: &str) -> String {
    format!(
        "keys: [{{algorithm: ES256, import: {{secretRef: {{name: {secret}}}}}{more}}}], rotation: {{publishAhead: 1s}}"
    )
}

#[test]
fn a_token_from_before_the_import_verifies_after_it_and_after_the_first_rotation() {
    let lab = Lab::with_signer(&[]);
    let team = lab.namespace("team");
    let (key, secret) =
        (openssl("genrsa -traditional 3072", ""), "an old secret of thirty-two bytes\n");
    let tokens = [
        old_token(&key, "RS256", Some("old-1")),
        old_token(&key, "RS256", None),
        old_token(secret, "HS256", None),
    ];
    let locked = openssl("pkcs8 -topk8 -passout pass:hunter2", &key).replace('\n', "\r\n");
    team.kubectl(
        &[
            "create",
            "secret",
            "generic",
            "old",
            &format!("--from-literal=tls.key={locked}"),
            "--from-literal=pw=hunter2",
            &format!("--from-literal=hs={secret}"),
        ],
        "",
    )
    .unwrap();
    let spec = |password: &str| {
        let rsa = format!(
            "{{algorithm: RS256, import: {{secretRef: {{name: old, key: tls.key{password}}}, kid: old-1}}}}"
        );
        key_object(
            "api",
            &format!(
                "keys: [{rsa}, {{algorithm: HS256, import: {{secretRef: {{name: old, key: hs}}}}}}], rotation: {{publishAhead: 1s}}"
            ),
        )
    };
    team.apply(
        &[spec(""), profile("api", "keyObjects: [{name: api}], algorithms: [RS256, HS256]")]
            .concat(),
    );
    assert_has(
        team.await_condition(KEY_OBJECTS, "api", "Reconciling", "ImportNotFound"),
        "kubectl label secret old",
    );
    team.kubectl(&["label", "secret", "old", "keywright.dev/import=true"], "").unwrap();
    team.await_condition(KEY_OBJECTS, "api", "Stalled", "PasswordRequired");
    assert!(team.ledgers("api").is_empty(), "no key is made in its place");

    team.apply(&spec(", passwordKey: pw"));
    eventually_eq!(team.signing_kid("api"), "old-1");
    let app = team.workload();
    let check = || {
        tokens.iter().for_each(|token| eventually_eq!(app.verdict("api", token), "valid"));
        python(
            "pyjwt_verify",
            json!({"jwks": team.file("api-jwks", "jwks.json"), "token": tokens[0]}),
        )
        .unwrap();
    };
    check();
    team.delete("secrets", "old");
    lab.settle();
    assert_eq!(team.active("api"), "hs256 v1, rs256 v1");
    team.keywright(&["rotate", "api", "--wait"], "").unwrap();
    eventually!(part(&app.sign("api"), 0)["kid"] != "old-1");
    check();
}

#[test]
fn a_changed_import_is_the_next_version_and_a_revoked_key_never_returns() {
    let lab = Lab::new();
    let (team, other) = (lab.namespace("team"), lab.namespace("other"));
    let (first, second) = (new_key(), new_key());
    team.offer("mine", &[("key", first.as_bytes())]);
    team.pair("api", &importing("mine", ", rotate: false"));
    let kid = team.signing_kid("api");
    team.offer("mine", &[("key", openssl("pkey", &first).as_bytes())]);
    lab.settle();
    assert_eq!(team.versions("api").len(), 1, "another form of the same key is no change");

    team.offer("mine", &[("key", openssl("ecparam -name secp384r1 -genkey", "").as_bytes())]);
    assert_has(team.await_condition(KEY_OBJECTS, "api", "KeyMismatch", ""), "ES384");
    team.await_ready(KEY_OBJECTS, "api");
    let changed_at = jiff::Timestamp::now();
    team.offer("mine", &[("key", second.as_bytes())]);
    eventually_eq!(team.active("api"), "es256 v2");
    assert!(time(&team.version("api", 2)["validFrom"]).duration_since(changed_at).as_secs() >= 1);
    assert!(team.kids("api-jwks").contains(&kid));

    team.keywright(&["revoke", &kid, "--reason=compromised", "--wait"], "").unwrap();
    team.offer("mine", &[("key", first.as_bytes())]);
    for space in [&team, &other] {
        space.offer("again", &[("tls.key", first.as_bytes()), ("tls.crt", b"")]);
        space.apply(&key_object("again", &importing("again", "")));
        space.await_condition(KEY_OBJECTS, "again", "Stalled", "KeyRevoked");
    }
    assert_eq!((team.active("api"), team.versions("api").len()), ("es256 v2".into(), 2));
}

#[test]
fn a_public_key_is_retained_and_a_destroyed_import_can_come_back() {
    let lab = Lab::with_signer(&[]);
    let team = lab.namespace("team");
    let key = new_key();
    team.offer("public", &[("key", openssl("pkey -pubout", &key).as_bytes())]);
    team.pair("partner", &importing("public", ", rotate: false"));
    team.await_condition(PROFILES, "partner", "Ready", "VerifyOnly");
    assert_eq!(
        team.versions("partner").iter().map(|version| text(&version["state"])).collect::<Vec<_>>(),
        ["Retained"]
    );
    let (app, token) = (team.workload(), old_token(&openssl("pkey", &key), "ES256", None));
    eventually_eq!(app.verdict("partner", &token), "valid");

    assert_eq!(
        team.workload().api.get("/v1/namespaces/team/keyobjects/partner").unwrap().json()["crv"],
        "P-256"
    );

    team.offer("mine", &[("key", key.as_bytes())]);
    let spec = importing("mine", "") + ", deletionPolicy: Destroy";
    team.pair("api", &spec);
    let kid = team.signing_kid("api");
    team.kubectl(&["delete", "keyobject", "api", "--timeout=60s"], "").unwrap();
    eventually_eq!(team.signing_kid("api"), "");
    team.pair("api", &spec);
    assert_eq!(team.signing_kid("api"), kid);
}

#[test]
fn an_exported_key_is_listed_before_it_is_offered_and_kept_after() {
    let mut lab = Lab::without_operator();
    lab.operator =
        Some(lab.cluster.start_operator("operator", lab.ports, &["--mount-lag=5s"]).unwrap());
    let team = lab.namespace("team");
    let spec = "keys: [{algorithm: ES256}, {name: cookie, algorithm: oct}], rotation: {publishAhead: 0s, retainFor: 1s, standby: false}";
    team.pair("api", &format!("{spec}, export: {{secretName: api-key}}"));
    let file = |name: &str| exported(&team, "api-key", name);
    let entries = || {
        team.get("secrets", "api-key")["data"]
            .as_object()
            .unwrap()
            .keys()
            .cloned()
            .collect::<Vec<_>>()
    };
    assert_eq!(entries(), ["cookie.key", "cookie.kid", "es256.key", "es256.kid", "keys.json"]);
    assert_eq!(secret_bytes(&team.get("secrets", "api-key"), "cookie.key").len(), 32);
    eventually_eq!(file("es256.kid"), team.signing_kid("api"));
    let (kid, token) =
        (file("es256.kid"), old_token(&file("es256.key"), "ES256", Some(&file("es256.kid"))));
    for jwks in [team.file("api-jwks", "jwks.json"), file("keys.json")] {
        python("pyjwt_verify", json!({"jwks": jwks, "token": token})).unwrap();
    }
    assert!(!file("keys.json").contains(r#""d":"#));

    let asked_at = jiff::Timestamp::now();
    team.patch(KEY_OBJECTS, "api", json!({"spec": {"rotation": {"trigger": "a"}}}));
    eventually!(file("es256.kid") != kid);
    let signing = |number: u64| {
        team.versions("api")
            .into_iter()
            .find(|version| version["name"] == "es256" && version["version"] == number)
            .unwrap()
    };
    eventually_eq!(signing(1)["state"], "Expired");
    let handover = time(&signing(2)["validFrom"]);
    assert!(
        handover.duration_since(asked_at).as_secs() >= 5,
        "a lagging mount has the key before any pod signs with it"
    );
    assert!(
        time(&signing(1)["expiresAt"]).duration_since(handover).as_secs() >= 6,
        "and its last token is covered"
    );
    eventually!(!kids(&file("keys.json")).contains(&kid));

    let data = team.get("secrets", "api-key")["data"].clone();
    team.patch(
        "secrets",
        "api-key",
        json!({"metadata": {"labels": null}, "stringData": {"es256.key": "x"}}),
    );
    eventually_eq!(team.get("secrets", "api-key")["data"], data);
    team.keywright(&["revoke", "api", "--all", "--reason=compromised", "--wait"], "").unwrap();
    eventually!(team.get("secrets", "api-key")["data"]["es256.key"] != data["es256.key"]);

    team.kubectl(&["create", "secret", "generic", "theirs", "--from-literal=a=b"], "").unwrap();
    team.patch(KEY_OBJECTS, "api", json!({"spec": {"export": {"secretName": "theirs"}}}));
    team.await_condition(KEY_OBJECTS, "api", "Stalled", "ExportConflict");
    assert_eq!(team.get("secrets", "theirs")["data"], json!({"a": "Yg=="}));
    team.patch(KEY_OBJECTS, "api", json!({"spec": {"export": null}}));
    eventually_eq!(team.get("secrets", "api-key"), Value::Null);
    lab.settle();
}

#[test]
fn import_and_export_can_be_turned_off() {
    let mut lab = Lab::without_operator();
    lab.operator =
        Some(lab.cluster.start_operator("operator", lab.ports, &["--no-import-export"]).unwrap());
    let team = lab.namespace("team");
    team.offer("mine", &[("key", new_key().as_bytes())]);
    team.apply(
        &[
            key_object("in", &importing("mine", "")),
            key_object("out", &format!("{ES256}, export: {{secretName: out}}")),
        ]
        .concat(),
    );
    ["in", "out"].iter().for_each(|name| {
        drop(team.await_condition(KEY_OBJECTS, name, "Stalled", "ImportExportDisabled"))
    });
    team.pair("plain", ES256);
    assert_eq!(team.list("secrets", "").len(), 1);
}
