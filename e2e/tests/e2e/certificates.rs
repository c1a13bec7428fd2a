//! X.509 certificates, as OpenSSL and Go read them.

use std::fs;

use serde_json::{Value, json};

use crate::{
    backup::Safe,
    interop::{exported, go},
    lab::*,
};

/// A root and an issuing CA, in the lab's folder.
pub fn make_ca(lab: &Lab) {
    lab.shell(
        "new='openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 900'
         $new -keyout root.key -subj /CN=Root -out root.pem
         $new -keyout ca.key -subj /CN=Issuer -CA root.pem -CAkey root.key -out ca.pem",
    );
}

/// Has the CA answer a request, into `leaf.pem` and `chain.pem`.
fn answer(team: &Space<'_>, request: &[&str], days: i32) {
    let request = team.keywright(&[&["certificate", "request"], request].concat(), "").unwrap();
    fs::write(team.lab.folder.path().join("request.pem"), request).unwrap();
    team.lab.shell(&format!(
        "openssl x509 -req -in request.pem -CA ca.pem -CAkey ca.key -days {days} -out leaf.pem
         cat leaf.pem ca.pem >chain.pem"
    ));
}

fn add(team: &Space<'_>, script: &str) -> anyhow::Result<String> {
    team.keywright(&["certificate", "add", "api", "-"], &team.lab.shell(script))
}

pub fn certified_profile(name: &str, algorithms: &str) -> String {
    let certificates = "certificates: {x5c: true, header: [x5t, 'x5t#S256']}";
    profile(
        name,
        &format!("keyObjects: [{{name: {name}}}], algorithms: [{algorithms}], {certificates}"),
    )
}

fn go_verifies(team: &Space<'_>, name: &str, token: &str, root: &str) {
    let jwks = team.file(&format!("{name}-jwks"), "jwks.json");
    let job = json!({"jwks": jwks, "token": token, "alg": part(token, 0)["alg"], "root": root});
    assert_eq!(go("chain", job).unwrap()["sub"], "alice");
}

/// For each algorithm: OpenSSL accepts the certificate and the request, and the first token names
/// that certificate.
pub fn assert_certifies(team: &Space<'_>, app: &Workload, provider: &str, algorithms: &[&str]) {
    let name = |algorithm: &str| format!("{provider}-{}", algorithm.to_lowercase());
    let manifests = algorithms.iter().map(|algorithm| {
        let keys = format!(
            "keys: [{{algorithm: {algorithm}, certificate: {{subject: 'CN=shop, O=Bä'}}}}]"
        );
        key_object(&name(algorithm), &format!("{keys}, providerRef: {{name: {provider}}}"))
            + &certified_profile(&name(algorithm), algorithm)
    });
    team.apply(&manifests.collect::<String>());
    for (algorithm, name) in algorithms.iter().map(|it| (*it, name(it))) {
        team.await_ready(KEY_OBJECTS, &name);
        eventually!(!team.version(&name, 2).is_null());
        let [own, request] = ["show", "request"].map(|verb| {
            let pem = team.keywright(&["certificate", verb, &name], "").unwrap();
            fs::write(team.lab.folder.path().join(format!("{verb}.pem")), &pem).unwrap();
            pem
        });
        assert_has(request, "BEGIN CERTIFICATE REQUEST");
        let said = team.lab.shell(
            "openssl verify -check_ss_sig -CAfile show.pem show.pem
             openssl req -verify -noout -in request.pem 2>&1
             openssl x509 -in show.pem -noout -subject -nameopt utf8",
        );
        assert!(
            ["show.pem: OK", "verify OK", "O=Bä, CN=shop"].iter().all(|it| said.contains(it)),
            "{said}"
        );
        let token = app.sign(&name);
        for (member, hash) in [("x5t", "sha1"), ("x5t#S256", "sha256")] {
            let digest = format!(
                "openssl x509 -in show.pem -outform DER | openssl {hash} -binary | basenc --base64url"
            );
            assert_eq!(
                part(&token, 0)[member],
                team.lab.shell(&digest).trim().trim_end_matches('=')
            );
        }
        // Go has no secp256k1.
        if algorithm != "ES256K" {
            go_verifies(team, &name, &token, &own);
        }
    }
}

#[test]
fn each_algorithm_signs_its_own_certificate_once_and_a_restore_brings_the_same_bytes() {
    let (mut lab, safe) = (Lab::with_signer(&[]), Safe::new());
    let team = lab.namespace("team");
    let algorithms =
        ["ES256", "ES384", "ES512", "ES256K", "RS256", "RS512", "PS256", "PS384", "EdDSA"];
    assert_certifies(&team, &team.workload(), "software", &algorithms);
    team.pair(
        "quantum",
        "keys: [{algorithm: ML-DSA-44, certificate: {subject: CN=q}}, {algorithm: ES256}]",
    );
    assert_eq!(team.version("quantum", 1)["certificate"], Value::Null);
    assert_has(
        team.keywright(&["certificate", "show", "quantum"], "").unwrap(),
        "BEGIN CERTIFICATE",
    );
    assert!(!team.file("quantum-jwks", "jwks.json").contains(r#""x5t":"#));
    assert!(!team.file("keywright-jwks", "jwks.json").contains(r#""x5t":"#));
    let writes = lab.settle();
    let set = team.file("software-es256-jwks", "jwks.json");
    safe.back_up(&lab, "backup");
    lab.restart();
    assert_eq!(lab.settle(), writes, "{:?}", &lab.cluster.writes().unwrap()[writes..]);
    drop(lab);

    let lab = Lab::new();
    safe.restore(&lab, "backup", 0);
    let team = lab.namespace("team");
    team.await_ready(PROFILES, "software-es256");
    lab.settle();
    assert_eq!(team.file("software-es256-jwks", "jwks.json"), set);
    let shown = team.version("software-es256", 1)["certificate"]["x5t"].clone();
    assert_has(set, &text(&shown));
}

#[test]
fn a_rotation_waits_for_the_cas_chain_and_a_revocation_does_not() {
    let lab = Lab::with_signer(&[]);
    let team = lab.namespace("team");
    let app = team.workload();
    make_ca(&lab);
    let keys = "keys: [{algorithm: ES256, certificate: {subject: CN=shop, issuer: External}}]";
    let spec = format!("{keys}, rotation: {{publishAhead: 2s}}, export: {{secretName: api-key}}");
    team.apply(&(key_object("api", &spec) + &certified_profile("api", "ES256")));
    team.await_condition(PROFILES, "api", "NoCertificate", "");
    assert_eq!(part(&app.sign("api"), 0)["x5t"], Value::Null);

    answer(&team, &["api", "--version=1"], 1);
    add(&team, "cat chain.pem").unwrap();
    assert_has(team.await_condition(KEY_OBJECTS, "api", "CertificateExpiring", ""), "es256 v1");
    let operator = lab.operator.as_ref().unwrap();
    assert_eq!(operator.metric("keywright_rings_with_certificate_expiring").unwrap(), 1.0);
    eventually!(part(&app.sign("api"), 0)["x5t"].is_string());
    let first = app.sign("api");
    answer(&team, &["api", "--version=1"], 2);
    assert_has(
        format!("{:#}", add(&team, "cat chain.pem").unwrap_err()),
        "has signed with a certificate",
    );

    team.patch(KEY_OBJECTS, "api", json!({"spec": {"rotation": {"trigger": "now"}}}));
    assert_has(
        team.await_condition(KEY_OBJECTS, "api", "Ready", "RotationPending"),
        "its certificate",
    );
    answer(&team, &["api"], -1);
    lab.shell("mv chain.pem expired.pem");
    answer(&team, &["api"], 365);
    for (script, cause) in [
        ("cat expired.pem", "expired at"),
        ("cat ca.pem leaf.pem", "out of order: the key's own certificate is number 2"),
        ("cat leaf.pem root.pem ca.pem", r#""CN=Root" has not issued "CN=shop""#),
        ("cat ca.pem root.pem", "for another key"),
        ("cat chain.pem ca.key", "has a private key"),
        ("cat request.pem", "found no certificate"),
    ] {
        assert_has(format!("{:#}", add(&team, script).unwrap_err()), cause);
    }
    assert_eq!(team.active("api"), "es256 v1");
    assert_has(add(&team, "sed 's/$/\\r/' chain.pem").unwrap(), "es256 v2");
    eventually!(kid(&app.sign("api")) != kid(&first));
    let second = app.sign("api");
    assert_eq!(part(&second, 0)["x5t"], team.version("api", 2)["certificate"]["x5t"]);
    for token in [&first, &second] {
        go_verifies(&team, "api", token, &lab.shell("cat root.pem"));
    }
    eventually_eq!(exported(&team, "api-key", "es256.crt"), lab.shell("cat chain.pem"));
    assert_eq!(
        exported(&team, "api-key", "es256.pub"),
        lab.shell("openssl x509 -in leaf.pem -pubkey -noout")
    );
    eventually!(team.condition(KEY_OBJECTS, "api", "CertificateExpiring").is_null());

    team.keywright(&["revoke", "api", "--reason=compromised", "--wait", "--", &kid(&second)], "")
        .unwrap();
    let third = app.sign("api");
    assert_eq!(
        (app.verdict("api", &third), &part(&third, 0)["x5t"]),
        ("valid".into(), &Value::Null)
    );
    team.await_condition(PROFILES, "api", "NoCertificate", "");
    let stored = || lab.system().list("secrets", "keywright.dev/kind%3Dcertificate").len();
    eventually_eq!(stored(), 1);
    team.patch(KEY_OBJECTS, "api", json!({"spec": {"deletionPolicy": "Destroy"}}));
    team.await_ready(KEY_OBJECTS, "api");
    team.delete(KEY_OBJECTS, "api");
    eventually_eq!(stored(), 0);
}

#[test]
fn an_imported_key_keeps_the_certificate_of_its_file_or_of_its_tls_secret() {
    let lab = Lab::with_signer(&[]);
    let team = lab.namespace("team");
    let app = team.workload();
    make_ca(&lab);
    lab.shell(
        "for name in store tls; do
           openssl req -x509 -newkey rsa:2048 -nodes -keyout $name.key -subj /CN=old -CA ca.pem -CAkey ca.key -out $name.crt
         done
         cat root.pem ca.pem >issuers.pem
         openssl pkcs12 -export -legacy -inkey store.key -in store.crt -certfile issuers.pem -passout pass: -out store.pfx
         cat ca.pem >>tls.crt",
    );
    let file = |name: &str| fs::read(lab.folder.path().join(name)).unwrap();
    team.offer("store", &[("key", &file("store.pfx"))]);
    team.offer("tls", &[("tls.key", &file("tls.key")), ("tls.crt", &file("tls.crt"))]);
    for (name, chain) in [("store", "cat store.crt ca.pem root.pem"), ("tls", "cat tls.crt")] {
        let key = format!(
            "algorithm: RS256, import: {{secretRef: {{name: {name}}}}}, certificate: {{subject: CN=new}}"
        );
        team.apply(
            &(key_object(name, &format!("keys: [{{{key}}}]")) + &certified_profile(name, "RS256")),
        );
        let token = app.sign(name);
        team.await_ready(KEY_OBJECTS, name);
        assert_eq!(team.keywright(&["certificate", "show", name], "").unwrap(), lab.shell(chain));
        assert_eq!(part(&token, 0)["x5t"], team.version(name, 1)["certificate"]["x5t"]);
        go_verifies(&team, name, &token, &lab.shell("cat root.pem"));
        eventually_eq!(team.version(name, 2)["certificate"]["origin"], "SelfSigned");
    }
}

#[test]
fn a_certificate_that_comes_late_is_named_only_once_verifiers_have_had_time_for_it() {
    let lab = Lab::with_signer(&[]);
    let team = lab.namespace("team");
    let app = team.workload();
    team.pair("api", "keys: [{algorithm: ES256, certificate: {subject: CN=shop}}]");
    let plain = team.file("api-jwks", "jwks.json");
    team.apply(&certified_profile("api", "ES256"));
    assert_has(team.await_condition(PROFILES, "api", "NoCertificate", ""), "tokens name it from");
    assert_has(team.file("api-jwks", "jwks.json"), "x5c");
    assert_eq!(part(&app.sign("api"), 0)["x5t"], Value::Null);
    team.patch(KEY_OBJECTS, "api", json!({"spec": {"rotation": {"publishAhead": "1s"}}}));
    eventually!(part(&app.sign("api"), 0)["x5t"].is_string());

    // Without the field, the bytes and the record's format are the first release's again.
    team.patch(PROFILES, "api", json!({"spec": {"certificates": null}}));
    eventually_eq!(team.file("api-jwks", "jwks.json"), plain);
    let history = || {
        secret_bytes(
            &lab.system().list("secrets", "keywright.dev/kind%3Dhistory")[0],
            "history.json",
        )
    };
    eventually!(history().starts_with(br#"{"format":1,"#));
    for (key, fault) in [
        ("algorithm: HS256, certificate: {subject: CN=a}", "not for HS256"),
        ("algorithm: ES256, certificate: {subject: shop}", "certificate.subject"),
        (
            "algorithm: ES256, certificate: {subject: CN=a, issuer: External, validFor: 1d}",
            "validFor",
        ),
    ] {
        assert_has(team.refusal(&key_object("faulty", &format!("keys: [{{{key}}}]"))), fault);
    }
}
