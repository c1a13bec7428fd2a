//! Private keys for callers with no mount.

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use serde_json::{Value, json};

use crate::{interop::python, lab::*};

const ROUTE: &str = "keyobjects/api/export";

fn entry(app: &Workload, name: &str) -> String {
    let value = text(&app.post(ROUTE, json!({}))["entries"][name]);
    String::from_utf8(URL_SAFE_NO_PAD.decode(value).unwrap()).unwrap()
}

#[test]
fn the_route_is_off_until_asked_for_and_then_has_the_secrets_entries() {
    let mut lab = Lab::with_signer(&[]);
    let team = lab.namespace("team");
    let app = team.workload();
    let keys = "keys: [{algorithm: ES256, certificate: {subject: CN=a}}, {algorithm: oct}]";
    team.pair(
        "api",
        &format!("{keys}, rotation: {{publishAhead: 0s}}, export: {{secretName: api-key}}"),
    );
    app.sign("api");
    assert_has(app.refusal(ROUTE, json!({})), "403 NotExported");
    team.patch(KEY_OBJECTS, "api", json!({"spec": {"export": {"api": true}}}));
    lab.settle();
    let (entries, secret) =
        (app.post(ROUTE, json!({}))["entries"].take(), team.get("secrets", "api-key"));
    let names = secret["data"].as_object().unwrap().keys();
    let stored: Value =
        names.map(|name| (name.clone(), base64url(secret_bytes(&secret, name)))).collect();
    assert!(entries == stored && entries["es256.crt"].is_string());
    let kid = entry(&app, "es256.kid");
    eventually!(
        lab.signer()
            .process
            .log()
            .lines()
            .any(|it| it.contains("keyobjects/export") && it.contains(&kid))
    );

    let roles = ["sign", "token", "sign-raw", "encrypt", "attest", "admin", "edit", "view"];
    let token = team.account_with("all-roles", &roles);
    let other = Workload { api: lab.signer().api.with_token(&token), ..app.clone() };
    other.sign("api");
    assert_has(other.refusal(ROUTE, json!({})), "403 Forbidden");

    lab.signer = None;
    lab.signer = Some(
        lab.cluster.start_signer("signer", lab.ports.signer, &["--no-import-export"]).unwrap(),
    );
    assert_has(app.refusal(ROUTE, json!({})), "403 NotExported: export is turned off");
}

#[test]
fn a_holders_tokens_verify_through_a_rotation_and_a_revoked_key_is_never_given_out() {
    let mut lab = Lab::with_signer(&[]);
    let team = lab.namespace("team");
    let app = team.workload();
    assert_has(
        team.refusal(&key_object("api", &format!("{ES256}, export: {{api: false}}"))),
        "give secretName",
    );
    team.pair("api", &format!("{ES256}, rotation: {{publishAhead: 0s}}, export: {{api: true}}"));
    assert!(team.list("secrets", "keywright.dev/kind").is_empty());
    let sign = || {
        let headers = json!({"kid": entry(&app, "es256.kid")});
        let job = json!({"claims": {}, "key": entry(&app, "es256.key"), "alg": "ES256", "headers": headers});
        text(&python("pyjwt_sign", job).unwrap())
    };
    eventually_eq!(entry(&app, "es256.kid"), team.signing_kid("api"));
    let (old, known) = (sign(), entry(&app, "keys.json"));
    team.rotate("api");
    eventually!(entry(&app, "es256.kid") != kid(&old));
    let new = sign();
    python("pyjwt_verify", json!({"jwks": known, "token": new})).unwrap();
    assert_eq!([&old, &new].map(|token| app.verdict("api", token)), ["valid", "valid"]);

    // With no operator, only the signer can see to it.
    lab.kill_operator();
    let team = lab.namespace("team");
    team.annotate(
        KEY_OBJECTS,
        "api",
        "keywright.dev/revoke",
        json!([{"kid": kid(&new)}]).to_string(),
    );
    eventually_eq!(app.try_post(ROUTE, json!({})).0, 503);
    lab.start_operator();
    assert!(!kids(&entry(&app, "keys.json")).contains(&kid(&new)));
    assert_eq!(app.verdict("api", &sign()), "valid");
}
