//! The OAuth 2 token endpoint, and the settings for verifiers with habits.

use base64::{Engine, engine::general_purpose::STANDARD};
use keywright_e2e::Reply;
use serde_json::{Value, json};

use crate::{
    interop::{go, python},
    lab::*,
};

const ROUTE: &str = "/v1/namespaces/team/signingprofiles/api/token";
const CALLER: &str = "system:serviceaccount:team:reader";
const CLIENT: &str = "grant_type=client_credentials";
const EXCHANGE: &str = "urn:ietf:params:oauth:grant-type:token-exchange";
const JWT: &str = "urn:ietf:params:oauth:token-type:jwt";

/// Applies the profile `api` with these token settings, and returns the token of a caller.
pub fn with_endpoint(team: &Space<'_>, settings: &str) -> String {
    let spec = format!("keyObjects: [{{name: api}}], token: {{issuer: 'https://id', {settings}}}");
    team.apply(
        &(key_object("api", "keys: [{algorithm: ES256}], rotation: {publishAhead: 2s}")
            + &profile("api", &spec)),
    );
    let token = team.account_with("reader", &["token"]);
    eventually_eq!(post(team.lab, &format!("{CLIENT}&client_secret={token}"), None).status, 200);
    token
}

fn post(lab: &Lab, form: &str, authorization: Option<&str>) -> Reply {
    let headers = [("content-type", "application/x-www-form-urlencoded")].into_iter();
    let headers: Vec<_> = headers.chain(authorization.map(|it| ("authorization", it))).collect();
    lab.signer().api.send("POST", ROUTE, &headers, form.into()).unwrap()
}

#[test]
fn the_clients_of_go_and_authlib_get_tokens_for_themselves() {
    let lab = Lab::with_signer(&[]);
    let team = lab.namespace("team");
    let token = with_endpoint(&team, "audiences: [shop, bank], scopes: [read, write], maxTTL: 10m");
    let (url, ca) = (format!("{}{ROUTE}", lab.signer().url), &lab.signer().ca);
    let root = std::fs::read_to_string(ca).unwrap();
    let by_go = |in_form, scope| {
        go(
            "oauth",
            json!({"url": url, "root": root, "token": token, "scopes": [scope], "inForm": in_form}),
        )
    };
    let by_authlib = |method: &str, secret: Option<&str>, form: Value| {
        let job = json!({"url": url, "ca": ca, "method": method, "secret": secret, "scope": "read", "form": form});
        python("authlib_token", job).unwrap()
    };
    let client = json!({"grant_type": "client_credentials", "sub": "admin"});
    let assertion = json!({
        "grant_type": "client_credentials", "client_assertion": token,
        "client_assertion_type": "urn:ietf:params:oauth:client-assertion-type:jwt-bearer",
    });
    let exchange = json!({"grant_type": EXCHANGE, "subject_token": token, "subject_token_type": JWT, "audience": "shop"});
    let exchanged = by_authlib("none", None, exchange);
    assert_eq!(exchanged["issued_token_type"], "urn:ietf:params:oauth:token-type:access_token");
    assert_eq!(part(&text(&exchanged["access_token"]), 1)["aud"], "shop");
    for reply in [
        by_go(false, "read").unwrap(),
        by_go(true, "read").unwrap(),
        by_authlib("client_secret_basic", Some(&token), client.clone()),
        by_authlib("client_secret_post", Some(&format!("{token}\n")), client),
        by_authlib("none", None, assertion),
        exchanged,
    ] {
        assert_eq!(reply["token_type"], "Bearer");
        // Go turns `expires_in` into a time.
        assert!(reply["expires_in"] == 600 || time(&reply["expiry"]) > jiff::Timestamp::now());
        let jwks = team.file("api-jwks", "jwks.json");
        let job = json!({"jwks": jwks, "token": reply["access_token"], "issuer": "https://id", "audience": "shop"});
        let claims = python("pyjwt_verify", job).unwrap();
        assert_eq!(
            ["sub", "client_id", "scope"].map(|it| text(&claims[it])),
            [CALLER, CALLER, "read"]
        );
    }
    assert_has(by_go(false, "admin").unwrap_err().to_string(), r#""invalid_scope""#);
    eventually!(lab.signer().process.log().contains("signingprofiles/token"));
    assert!(!lab.signer().process.log().contains(&token));
}

#[test]
fn a_caller_gets_no_more_than_the_profile_lists_and_each_refusal_is_the_rfcs() {
    let lab = Lab::with_signer(&[]);
    let team = lab.namespace("team");
    let token = with_endpoint(&team, "maxTTL: 10m");
    let other = team.account_with("signer", &["sign"]);
    let own = |more: &str| format!("{CLIENT}&client_secret={token}&{more}");
    let exchange = |subject: &str, more: &str| {
        format!("grant_type={EXCHANGE}&subject_token={subject}&subject_token_type={JWT}&{more}")
    };
    for (form, expected) in [
        (own("scope=read"), "400 invalid_scope"),
        (own("scope=%22%5C%C3%A4%0A%1B"), "400 invalid_scope"),
        (own("audience=shop"), "400 invalid_target"),
        (own("resource=https://shop"), "400 invalid_target"),
        (own(CLIENT), "400 invalid_request"),
        (own(&format!("client_assertion={token}")), "400 invalid_request"),
        (own(&"a".repeat(16 * 1024)), "413 invalid_request"),
        (CLIENT.into(), "401 invalid_client"),
        (format!("{CLIENT}&client_secret=wrong"), "401 invalid_client"),
        (format!("{CLIENT}&client_secret={other}"), "400 unauthorized_client"),
        (format!("grant_type=password&client_secret={token}"), "400 unsupported_grant_type"),
        (json!({"grant_type": "client_credentials"}).to_string(), "400 invalid_request"),
        (exchange("wrong", ""), "400 invalid_request"),
        (exchange(&other, ""), "400 invalid_request"),
        (exchange(&other, &format!("client_secret={token}")), "400 invalid_request"),
        (exchange(&token, &format!("actor_token={token}")), "400 invalid_request"),
        (exchange(&token, "requested_token_type=saml2"), "400 invalid_request"),
    ] {
        let reply = post(&lab, &form, None);
        assert_eq!(
            format!("{} {}", reply.status, text(&reply.json()["error"])),
            expected,
            "{form:.99}"
        );
        assert!(
            text(&reply.json()["error_description"])
                .bytes()
                .all(|it| (32..127).contains(&it) && !b"\"\\".contains(&it))
        );
        assert_eq!(reply.headers["cache-control"], "no-store");
        assert_eq!(reply.headers.contains_key("www-authenticate"), reply.status == 401);
    }
    let basic = format!("Basic {}", STANDARD.encode(format!("{CALLER}:{token}")));
    assert_eq!(post(&lab, &own(""), Some(&basic)).status, 400);
    let reply =
        post(&lab, &format!("{CLIENT}&scope=&expires_in=9999&ttl=1h"), Some(&basic)).ok().unwrap();
    let claims = part(&text(&reply["access_token"]), 1);
    assert_eq!(
        (&reply["expires_in"], &claims["scope"], &claims["aud"]),
        (&json!(600), &Value::Null, &Value::Null)
    );
    let reader =
        Workload { api: lab.signer().api.with_token(&token), namespace: "team".into(), token };
    assert_has(reader.refusal("signingprofiles/api/sign", json!({"claims": {}})), "403");
}

#[test]
fn the_settings_for_verifiers_show_in_tokens_and_in_discovery() {
    let lab = Lab::with_signer(&[]);
    let team = lab.namespace("team");
    let urls = "endpoint: 'https://id/token', jwksURI: 'https://keys/set'";
    with_endpoint(
        &team,
        &format!("{urls}, backdate: 5m, maxTTL: 1m, scopes: [read], headers: {{tenant: a}}"),
    );
    let app = team.workload();
    let token = app.sign("api");
    let [issued, ends] = ["iat", "exp"].map(|it| part(&token, 1)[it].as_i64().unwrap());
    assert_eq!((ends - issued, &part(&token, 0)["tenant"]), (360, &json!("a")));
    assert!(ends <= jiff::Timestamp::now().as_second() + 60);
    assert_has(
        app.refusal("signingprofiles/api/sign", json!({"claims": {"scope": "write"}})),
        "token.scopes",
    );

    let stored = team.file("api-jwks", "openid-configuration");
    assert_eq!(
        lab.signer().api.get("/team/api/.well-known/openid-configuration").unwrap().text,
        stored
    );
    let document: Value = serde_json::from_str(&stored).unwrap();
    assert_eq!(
        ["token_endpoint", "jwks_uri"].map(|it| text(&document[it])),
        ["https://id/token", "https://keys/set"]
    );
    for (settings, fault) in [
        ("headers: {jku: 'https://evil'}", "registered"),
        ("headers: {KID: x}", "registered"),
        ("backdate: 2h", "the most is 1h"),
        ("scopes: ['read write']", "is no scope"),
        ("endpoint: /token", "is no URL"),
    ] {
        let spec = format!("keyObjects: [{{name: api}}], token: {{{settings}}}");
        assert_has(team.refusal(&profile("faulty", &spec)), fault);
    }
}
