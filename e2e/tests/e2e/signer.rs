//! The signer's routes.

use aws_lc_rs::digest;
use keywright_e2e::{Http, free_port};
use keywright_keys::{Algorithm, Family, Usage};
use serde_json::{Value, json};

use crate::{interop::python, lab::*};

const SIGN: &str = "signingprofiles/api/sign";

#[test]
fn claims_follow_the_profile() {
    let lab = Lab::with_signer(&[]);
    let team = lab.namespace("team");
    team.apply(&key_object(
        "api",
        "keys: [{algorithm: ES256}, {algorithm: EdDSA}], rotation: {publishAhead: 0s}",
    ));
    team.apply(&profile("api", "keyObjects: [{name: api}], token: {issuer: 'https://id', audiences: [shop, bank], maxTTL: 10m, subject: Caller}"));
    team.await_ready(PROFILES, "api");
    let app = team.workload();
    let reply = app
        .post(SIGN, json!({"claims": {"sub": "admin", "role": "x"}, "ttl": "1m", "typ": "at+jwt"}));
    let (header, claims) = (part(&text(&reply["token"]), 0), part(&text(&reply["token"]), 1));
    assert_eq!(header, json!({"alg": "ES256", "kid": team.signing_kid("api"), "typ": "at+jwt"}));
    assert_eq!(
        (&claims["iss"], &claims["aud"], &claims["sub"]),
        (&json!("https://id"), &json!(["shop", "bank"]), &json!("system:serviceaccount:team:app"))
    );
    assert_eq!(claims["exp"].as_i64().unwrap() - claims["iat"].as_i64().unwrap(), 60);
    assert_eq!(time(&reply["expiresAt"]).as_second(), claims["exp"]);
    assert_ne!(claims["jti"], part(&app.sign("api"), 1)["jti"]);
    assert_eq!(app.post(SIGN, json!({"claims": {}, "alg": "Ed25519"}))["alg"], "EdDSA");

    for (request, words) in [
        (json!({"claims": {}, "ttl": "11m"}), "400 LifetimeTooLong: ttl"),
        (
            json!({"claims": {"exp": jiff::Timestamp::now().as_second() + 3600}}),
            "400 LifetimeTooLong: claims.exp",
        ),
        (json!({"claims": {}, "ttl": 60}), "write 60s"),
        (json!({"claims": {"aud": "casino"}}), "400 ClaimNotAllowed"),
        (json!({"claims": {}, "alg": "RS256"}), "it signs with ES256, EdDSA"),
        (json!({"claims": {}, "alg": "none"}), "400 InvalidRequest"),
        (json!({"claims": {}, "typ": "a\"\n"}), "typ"),
        (json!({"claims": {"a": "x".repeat(65_536)}}), "413 TooLarge"),
        (json!([{}]), "must be a JSON object"),
    ] {
        assert_has(app.refusal(SIGN, request), words);
    }
    for name in ["kid", "jku", "jwk", "x5u", "crit", "header"] {
        assert_has(app.refusal(SIGN, json!({"claims": {}, name: "x"})), "unknown field");
    }
    assert_eq!(
        app.verdict(
            "api",
            &text(&app.post(SIGN, json!({"claims": {"a": "x".repeat(65_528)}}))["token"])
        ),
        "valid"
    );
}

#[test]
fn verification_names_its_reason_and_takes_the_algorithm_from_the_key() {
    let lab = Lab::with_signer(&[]);
    let team = lab.namespace("team");
    team.apply(
        &[
            key_object("api", ES256),
            profile(
                "api",
                "keyObjects: [{name: api}], token: {issuer: 'https://id', audiences: [shop]}",
            ),
        ]
        .concat(),
    );
    let app = team.workload();
    let (token, now) = (app.sign("api"), jiff::Timestamp::now().as_second());
    let with_claims = |claims: Value| {
        text(
            &app.post(
                "signingprofiles/api/sign-payload",
                json!({"payload": base64url(claims.to_string())}),
            )["jws"],
        )
    };
    let with_header = |header: Value| {
        format!("{}.{}", base64url(header.to_string()), token.split_once('.').unwrap().1)
    };
    let kid = part(&token, 0)["kid"].clone();
    let keyed_by_public_key = json!({"claims": part(&token, 1), "key": base64url(team.file("api-jwks", "keys.pem")), "alg": "HS256", "headers": {"kid": kid}});
    for (token, reason) in [
        (with_claims(json!({"iss": "https://id", "aud": ["x", "shop"]})), "valid"),
        ("a.b".into(), "Malformed"),
        (format!("{token}."), "Malformed"),
        (with_claims(json!([])), "Malformed"),
        (with_header(json!({"alg": "ES256", "kid": kid, "crit": ["x"]})), "Malformed"),
        (with_header(json!({"alg": "ES256", "kid": "other"})), "UnknownKid"),
        (with_header(json!({"alg": "ES256"})), "UnknownKid"),
        (with_header(json!({"alg": "ES256", "kid": kid, "x": 1})), "BadSignature"),
        (
            format!(
                "{}.",
                with_header(json!({"alg": "none", "kid": kid})).rsplit_once('.').unwrap().0
            ),
            "BadSignature",
        ),
        (text(&python("pyjwt_sign", keyed_by_public_key).unwrap()), "BadSignature"),
        (with_claims(json!({"exp": now - 1})), "Expired"),
        (with_claims(json!({"nbf": now + 600})), "NotYetValid"),
        (with_claims(json!({"iss": "https://other", "aud": "shop"})), "WrongIssuer"),
        (with_claims(json!({"iss": "https://id"})), "WrongAudience"),
    ] {
        assert_eq!(app.verdict("api", &token), reason, "{token}");
    }
    assert_eq!(
        app.post("signingprofiles/api/verify", json!({"token": token, "audience": "bank"})),
        json!({"valid": false, "kid": kid, "reason": "WrongAudience"})
    );

    // Someone who has read the ledger signs with the standby.
    let pem = format!(
        "-----BEGIN PRIVATE KEY-----\n{}\n-----END PRIVATE KEY-----",
        text(&team.ledgers("api")[0]["versions"][1]["material"]["live"])
    );
    let standby = team.kids("api-jwks").into_iter().find(|other| kid != *other);
    let early = text(&python("pyjwt_sign", json!({"claims": part(&token, 1), "key": pem, "alg": "ES256", "headers": {"kid": standby}})).unwrap());
    assert_eq!(app.verdict("api", &early), "NotYetValid");

    let detached = text(
        &app.post(
            "signingprofiles/api/sign-payload",
            json!({"payload": token.split('.').nth(1), "detached": true}),
        )["jws"],
    );
    assert_eq!(
        app.verdict(
            "api",
            &detached.replace("..", &format!(".{}.", token.split('.').nth(1).unwrap()))
        ),
        "valid"
    );
    let for_nobody = with_claims(json!({"iss": "https://id"}));
    team.delete(PROFILES, "api");
    eventually!(app.refusal(SIGN, json!({"claims": {}})).starts_with("404"));
    assert_eq!(
        [&token, &for_nobody].map(|token| app.verdict("api", token)),
        ["valid", "WrongAudience"]
    );
}

#[test]
fn a_revocation_needs_no_operator() {
    let mut lab = Lab::with_signer(&[]);
    lab.namespace("team").pair("api", "keys: [{algorithm: ES256}, {algorithm: A256GCM}]");
    lab.namespace("team").apply(&profile("second", "keyObjects: [{name: api}]"));
    let app = lab.namespace("team").workload();
    let under_another_kid = app.sign("second");
    let (token, sealed) =
        (app.sign("api"), app.post("keyobjects/api/encrypt", json!({"plaintext": ""})));
    lab.kill_operator();
    lab.namespace("team").patch(
        KEY_OBJECTS,
        "api",
        json!({"spec": {"revoke": [{"kid": part(&token, 0)["kid"]}, {"kid": sealed["keyID"]}]}}),
    );
    eventually_eq!(app.verdict("api", &token), "Revoked");
    assert_eq!(app.verdict("second", &under_another_kid), "Revoked");
    assert_has(app.refusal(SIGN, json!({"claims": {}})), "503 NoUsableKey");
    assert_has(app.refusal("keyobjects/api/sign", json!({"data": ""})), "503 NoUsableKey");
    assert_has(
        app.refusal("keyobjects/api/decrypt", json!({"ciphertext": sealed["ciphertext"]})),
        "410 Revoked",
    );
    assert!(
        !kids(&app.api.get("/team/api/jwks.json").unwrap().text)
            .contains(&text(&part(&token, 0)["kid"]))
    );
    lab.start_operator();
    assert_eq!(app.verdict("api", &app.sign("api")), "valid");
}

#[test]
fn two_replicas_accept_each_others_tokens_through_rotations() {
    let lab = Lab::with_signer(&[]);
    let team = lab.namespace("team");
    team.pair("api", "keys: [{algorithm: EdDSA}], rotation: {every: 1s, publishAhead: 1s}");
    let (app, second) =
        (team.workload(), lab.cluster.start_signer("second", free_port(), &[]).unwrap());
    let other = Workload { api: second.api.with_token(&app.token), ..app.clone() };
    let mut kids = std::collections::BTreeSet::new();
    while kids.len() < 5 {
        for (signs, verifies) in [(&app, &other), (&other, &app)] {
            let token = signs.sign("api");
            assert_eq!(verifies.verdict("api", &token), "valid");
            kids.insert(text(&part(&token, 0)["kid"]));
        }
        pause(0.005);
    }
}

#[test]
fn ciphertexts_outlive_rotations_and_move_forward() {
    let lab = Lab::with_signer(&[]);
    let team = lab.namespace("team");
    team.apply(&key_object(
        "data",
        "keys: [{algorithm: A256GCM}, {algorithm: RSA-OAEP-256, retainFor: 1s}]",
    ));
    let app = team.workload();
    let encrypt = |key: &str| {
        app.post(
            "keyobjects/software:data/encrypt",
            json!({"plaintext": "+/8=", "aad": base64url("row 7"), "key": key}),
        )
    };
    let (old, short_lived) =
        (encrypt("a256gcm")["ciphertext"].clone(), encrypt("rsa-oaep-256")["ciphertext"].clone());
    assert_has(
        app.refusal("keyobjects/data/encrypt", json!({"plaintext": ""})),
        "set key to one of: a256gcm, rsa-oaep-256",
    );
    assert_has(
        app.refusal("keyobjects/data/encrypt", json!({"plaintext": "!", "key": "a256gcm"})),
        "plaintext must be base64url",
    );
    assert_has(app.refusal("keyobjects/data/sign", json!({"data": ""})), "400 NoFittingKey");

    team.await_ready(KEY_OBJECTS, "data");
    team.keywright(&["rotate", "data", "--wait"], "").unwrap();
    eventually_eq!(encrypt("a256gcm")["keyID"], "software:data-a256gcm-v2");
    let moved = app.post("keyobjects/data/rewrap", json!({"ciphertext": old}));
    assert_eq!(moved.as_object().unwrap().keys().collect::<Vec<_>>(), ["ciphertext", "keyID"]);
    for (ciphertext, number) in
        [(&old, 1), (&moved["ciphertext"], 2), (&serde_json::from_str(&text(&old)).unwrap(), 1)]
    {
        let expected = json!({"plaintext": "-_8", "aad": base64url("row 7"), "keyID": format!("software:data-a256gcm-v{number}")});
        assert_eq!(
            app.post(
                "keyobjects/data/decrypt",
                json!({"ciphertext": ciphertext, "aad": base64url("row 7")})
            ),
            expected
        );
    }
    let altered = text(&old).replace(&base64url("row 7"), &base64url("row 8"));
    for request in
        [json!({"ciphertext": old, "aad": base64url("row 8")}), json!({"ciphertext": altered})]
    {
        assert_has(app.refusal("keyobjects/data/decrypt", request), "400 Undecryptable");
    }
    eventually!(
        app.refusal("keyobjects/data/decrypt", json!({"ciphertext": short_lived}))
            .starts_with("410 Expired")
    );

    let largest = "A".repeat((10 * 1024 * 1024 * 4usize).div_ceil(3));
    let sealed =
        app.post("keyobjects/data/encrypt", json!({"plaintext": largest, "key": "a256gcm"}));
    assert!(
        app.post("keyobjects/data/decrypt", json!({"ciphertext": sealed["ciphertext"]}))["plaintext"]
            == largest
    );
    assert_has(
        app.refusal(
            "keyobjects/data/encrypt",
            json!({"plaintext": largest + "A", "key": "a256gcm"}),
        ),
        "413 TooLarge",
    );
}

#[test]
fn bare_data_is_signed_and_checked_with_every_algorithm() {
    let lab = Lab::with_signer(&[]);
    let team = lab.namespace("team");
    let app = team.workload();
    for (ring, is_mac) in [("pairs", false), ("macs", true)] {
        let fits = |algorithm: &Algorithm| {
            // A ring has room for 16 keys.
            algorithm.usage() == Usage::Sig
                && (algorithm.family() == Family::Hmac) == is_mac
                && *algorithm != Algorithm::Gost512
        };
        let algorithms: Vec<Algorithm> = Algorithm::ALL.iter().copied().filter(fits).collect();
        let keys: Vec<String> =
            algorithms.iter().map(|algorithm| format!("{{algorithm: {algorithm}}}")).collect();
        team.apply(&key_object(
            ring,
            &format!("keys: [{}], rotation: {{standby: false}}", keys.join(", ")),
        ));
        team.await_ready(KEY_OBJECTS, ring);
        let [sign, verify] = if is_mac { ["mac", "verify-mac"] } else { ["sign", "verify"] }
            .map(|verb| format!("keyobjects/{ring}/{verb}"));
        for algorithm in algorithms {
            let key = algorithm.name().to_lowercase();
            let mut reply = app.post(&sign, json!({"data": base64url("a"), "key": key}));
            assert_eq!(
                (text(&reply["alg"]), text(&reply["keyID"])),
                (algorithm.to_string(), format!("software:{ring}-{key}-v1"))
            );
            for (data, is_valid) in [("a", true), ("b", false)] {
                reply["data"] = json!(base64url(data));
                assert_eq!(app.post(&verify, reply.clone())["valid"], is_valid, "{algorithm}");
            }
            if matches!(algorithm.family(), Family::Ec | Family::Rsa) {
                let hash = [("384", &digest::SHA384), ("512", &digest::SHA512)]
                    .into_iter()
                    .find(|(bits, _)| key.ends_with(bits))
                    .map_or(&digest::SHA256, |(_, hash)| hash);
                let digest = base64url(digest::digest(hash, b"a"));
                let signature =
                    app.post(&sign, json!({"digest": digest, "key": key}))["signature"].clone();
                assert_eq!(
                    app.post(&verify, json!({"data": base64url("a"), "signature": signature}))["valid"],
                    true
                );
                assert_eq!(
                    app.post(&verify, json!({"digest": digest, "signature": reply["signature"]}))["valid"],
                    true
                );
            }
            assert_has(
                app.refusal(&sign, json!({"digest": "AA", "key": key})),
                "400 InvalidRequest",
            );
        }
    }
    let get = |name: &str| app.api.get(&format!("/v1/namespaces/team/keyobjects/{name}")).unwrap();
    assert_eq!(get("SOFTWARE:pairs?key=es256").json()["kid"], "software:pairs");
    assert_eq!(get("software:pairs-eddsa-v1").json()["crv"], "Ed25519");
    let reasons = ["macs", "software:other", "floppy:x", "software:a%2Fb"]
        .map(|name| text(&get(name).json()["reason"]));
    assert_eq!(reasons, ["NoFittingKey", "KeyNotFound", "InvalidBackendType", "InvalidKeyName"]);

    let random = |query: &str| app.api.get(&format!("/v1/random{query}")).unwrap();
    assert_eq!(text(&random("?bytes=65536").json()["bytes"]).len(), 87_382);
    assert_ne!(random("").text, random("").text);
    assert_eq!(
        ["?bytes=65537", "?bytes=0", "?bytes=-1", "?size=1"].map(|query| random(query).status),
        [400; 4]
    );
}

#[test]
fn the_public_listener_has_the_published_files_and_nothing_else() {
    let lab = Lab::with_signer(&[]);
    let team = lab.namespace("team");
    team.apply(
        &[
            key_object("api", "keys: [{algorithm: ES256}], rotation: {publishAhead: 1m}"),
            profile("api", "keyObjects: [{name: api}], token: {issuer: 'https://id'}"),
        ]
        .concat(),
    );
    team.await_ready(PROFILES, "api");
    let public = Http::new(&lab.signer().public_url, None).unwrap();
    for (path, file) in [
        ("jwks.json", "jwks.json"),
        ("revocations.json", "revocations.json"),
        (".well-known/openid-configuration", "openid-configuration"),
    ] {
        eventually_eq!(
            public.get(&format!("/team/api/{path}")).unwrap().text,
            team.file("api-jwks", file)
        );
    }
    let headers = public.get("/team/api/jwks.json").unwrap().headers;
    assert_eq!(headers["cache-control"], "public, max-age=15");
    let again = || {
        public
            .send(
                "GET",
                "/team/api/jwks.json",
                &[("if-none-match", headers["etag"].to_str().unwrap())],
                Vec::new(),
            )
            .unwrap()
            .status
    };
    assert_eq!(again(), 304);
    team.await_ready(KEY_OBJECTS, "api");
    team.keywright(&["rotate", "api", "--now"], "").unwrap();
    eventually_eq!(again(), 200);

    let app = public.with_token(&team.workload().token);
    assert_eq!(
        app.post("/v1/namespaces/team/signingprofiles/api/sign", &json!({"claims": {}}))
            .unwrap()
            .status,
        404
    );
    assert_eq!(
        ["/v1/random", "/metrics", "/team/other/jwks.json", "/%ff/api/jwks.json"]
            .map(|path| app.get(path).unwrap().status),
        [404; 4]
    );
    assert_eq!(lab.signer().api.get("/openapi.json").unwrap().json()["openapi"], "3.1.0");
}

#[test]
fn what_was_encrypted_to_a_published_kid_decrypts_after_the_profile_is_gone() {
    let lab = Lab::with_signer(&[]);
    let team = lab.namespace("team");
    let spec = "keys: [{algorithm: RSA-OAEP-256}], rotation: {publishAhead: 0s}";
    team.apply(&[key_object("inbox", spec), key_object("other", spec)].concat());
    team.apply(&profile("offer", "keyObjects: [{name: inbox}], algorithms: [RSA-OAEP-256]"));
    eventually_eq!(team.kids("offer-jwks").len(), 2);
    let (app, route) = (team.workload(), "keyobjects/inbox/decrypt");
    let set: Value = serde_json::from_str(&team.file("offer-jwks", "jwks.json")).unwrap();
    let encrypt = |key| {
        let job = json!({"key": key, "enc": "A256GCM", "plaintext": "hi"});
        json!({"ciphertext": python("jwcrypto_encrypt", job).unwrap()})
    };
    let requests: Vec<Value> = items(&set["keys"]).iter().map(encrypt).collect();
    team.keywright(&["rotate", "inbox", "--wait"], "").unwrap();

    team.delete(PROFILES, "offer");
    eventually!(
        app.refusal("signingprofiles/offer/sign", json!({"claims": {}})).starts_with("404")
    );
    let opened = |request: &Value| {
        let reply = app.post(route, request.clone());
        assert_eq!(reply["plaintext"], base64url("hi"));
        text(&reply["keyID"])
    };
    let first = requests.iter().find(|it| opened(it) == "software:inbox-rsa-oaep-256-v1").unwrap();
    let second = requests.iter().find(|it| opened(it) == "software:inbox-rsa-oaep-256-v2").unwrap();
    app.post("keyobjects/inbox/rewrap", first.clone());
    eventually!(app.refusal("keyobjects/other/decrypt", first.clone()).contains("400 UnknownKid"));

    let id = text(&team.version("inbox", 1)["id"]);
    team.keywright(&["revoke", "inbox", &id, "--reason", "compromised"], "").unwrap();
    eventually!(app.refusal(route, first.clone()).contains("400 UnknownKid"));
    opened(second);
}

#[test]
fn what_is_beside_the_json_is_refused_on_every_route() {
    let lab = Lab::with_signer(&[]);
    let team = lab.namespace("team");
    team.pair("api", ES256);
    let app = team.workload();
    app.sign("api");
    let send = |path: &str, body: String| app.api.send("POST", path, &[], body.into()).unwrap();
    let document = app.api.get("/openapi.json").unwrap().json();
    let paths = document["paths"].as_object().unwrap().iter();
    for (path, _) in paths.filter(|(path, it)| it["post"].is_object() && !path.ends_with("/token"))
    {
        let path = path.replace("{namespace}", "team").replace("{name}", "api");
        let body = match path.rsplit('/').next().unwrap() {
            "sign" if path.contains(PROFILES) => json!({"claims": {}}),
            "verify" if path.contains(PROFILES) => json!({"token": ""}),
            "sign-payload" => json!({"payload": ""}),
            "encrypt" => json!({"plaintext": ""}),
            "decrypt" | "rewrap" | "unwrap" => json!({"ciphertext": ""}),
            "datakey" | "export" => json!({}),
            "attest" => json!({"nonce": ""}),
            "start" => json!({"message": ""}),
            "finish" => json!({"message": "", "challenge": ""}),
            _ => json!({"data": ""}),
        };
        let reply = send(&path, format!(r#"{body}, "ttl": "1s"}}"#));
        assert_eq!(reply.status, 400, "{path}");
        assert_has(reply.text, "trailing characters");
    }
    let with_a_line_end = "{\"claims\": {}} \r\n".into();
    assert_eq!(
        send(&format!("/v1/namespaces/team/{SIGN}?timeout=9s"), with_a_line_end).status,
        200
    );
    let refusal = app.refusal(&format!("{SIGN}?ttl=1s"), json!({"claims": {}}));
    assert_has(refusal, "put fields in the body");
}

#[test]
fn a_client_that_reads_only_after_sending_gets_its_refusal() {
    const SCRIPT: &str = "
import sys, requests
url, ca, token = sys.stdin.read().split('\\n')
session = requests.Session()
session.trust_env = False
for path, bearer in zip(sys.argv[1:], [token, token, token, token, 'junk']):
    headers = {'Authorization': 'Bearer ' + bearer}
    print(session.post(url + path, b'x' * 20_000_000, headers=headers, verify=ca).status_code)
";
    let lab = Lab::with_signer(&[]);
    let team = lab.namespace("team");
    team.pair("api", ES256);
    let (app, signer) = (team.workload(), lab.signer());
    app.sign("api");
    let [own, foreign] = ["team", "default"].map(|it| format!("/v1/namespaces/{it}/{SIGN}"));
    let mut python = std::process::Command::new(keywright_test_backends::python().unwrap());
    python.args(["-c", SCRIPT, &own, "/v1/login/start", "/nowhere", &foreign, &own]);
    let input = format!("{}\n{}\n{}", signer.url, signer.ca.display(), app.token);
    assert_eq!(keywright_e2e::output(&mut python, &input).unwrap(), "413\n413\n404\n403\n401\n");
}
