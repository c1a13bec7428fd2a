//! Manifests, secrets and tokens that pass in one place and fail in another.

use std::fs;

use serde_json::json;

use crate::{interop::python, lab::*};

/// What a verb prints to both streams, whatever its exit code.
fn said(team: &Space<'_>, line: &str) -> String {
    let mut command = team.lab.cluster.keywright().unwrap();
    command.args(["-n", &team.name]).args(line.split(' ')).current_dir(&team.lab.folder);
    let ended = command.output().unwrap();
    String::from_utf8([ended.stderr, ended.stdout].concat()).unwrap()
}

#[test]
fn lint_finds_just_the_empty_fields_that_server_side_apply_refuses() {
    let lab = Lab::new();
    let team = lab.namespace("team");
    let of_key = [
        "revoke",
        "rotation",
        "export",
        "shareWith",
        "suspend",
        "keyID",
        "deletionPolicy",
        "expireAfter",
    ];
    let nested = [
        "rotation: {every: null}",
        "rotation: {trigger: null}",
        "export: {secretName: a, api: null}",
    ];
    let of_profile = [
        "algorithms: null",
        "token: null",
        "token: {audiences: null}",
        "token: {maxTTL: null}",
        "token: {headers: {a: null}}",
    ];
    let key_fields =
        of_key.map(|field| format!("{field}: null")).into_iter().chain(nested.map(String::from));
    let manifests = key_fields.map(|field| key_object("api", &format!("{ES256}, {field}")));
    let profiles =
        of_profile.map(|field| profile("api", &format!("keyObjects: [{{name: api}}], {field}")));
    let mut refused = 0;
    for manifest in manifests.chain(profiles) {
        fs::write(lab.folder.path().join("m.yaml"), &manifest).unwrap();
        let applied =
            team.kubectl(&["apply", "--server-side", "--dry-run=server", "-f", "-"], &manifest);
        assert_eq!(
            said(&team, "lint -f m.yaml").contains("it is empty"),
            applied.is_err(),
            "{manifest}{applied:?}"
        );
        refused += usize::from(applied.is_err());
    }
    assert!(refused >= 4);
}

#[test]
fn stray_white_space_a_doubtful_secret_and_a_waiting_algorithm_are_each_explained() {
    let lab = Lab::with_signer(&[]);
    let team = lab.namespace("team");
    let app = team.workload();
    team.apply(&key_object("api", "keys: [{algorithm: ES256}, {algorithm: RS256}]"));
    let manifest =
        profile("api", r#"keyObjects: [{name: api}], token: {issuer: "id.example.com\n"}"#);
    fs::write(lab.folder.path().join("m.yaml"), &manifest).unwrap();
    let applied = lab
        .cluster
        .kubectl()
        .args(["apply", "-n", "team", "-f", "m.yaml"])
        .current_dir(&lab.folder)
        .output();
    for warnings in
        [said(&team, "lint -f m.yaml"), String::from_utf8(applied.unwrap().stderr).unwrap()]
    {
        assert_has(&warnings, "StrayWhiteSpace: spec.token.issuer");
        assert_has(&warnings, "IssuerNotURL: spec.token.issuer");
    }
    team.await_condition(PROFILES, "api", "StrayWhiteSpace", "");

    lab.settle();
    let waiting = if part(&app.sign("api"), 0)["alg"] == "ES256" { "RS256" } else { "ES256" };
    let refusal = app.refusal("signingprofiles/api/sign", json!({"claims": {}, "alg": waiting}));
    assert_has(refusal, "publishAhead to fetch that key, until 2");

    lab.shell("echo an-ordinary-application-secret-of-ours | iconv -t UTF-16 >secret");
    assert_has(said(&team, "import secret --alg HS256"), "Warning: the secret is UTF-16");
    assert_has(team.await_condition(KEY_OBJECTS, "secret", "SecretInDoubt", ""), "iconv -f UTF-16");
    team.delete("secrets", "secret-import");
    eventually!(team.condition(KEY_OBJECTS, "secret", "SecretInDoubt").is_null());
}

#[test]
fn a_wrapped_key_keeps_its_kid_unless_it_came_in_without() {
    let lab = Lab::new();
    let team = lab.namespace("team");
    let key = lab.shell("openssl genpkey -algorithm EC -pkeyopt ec_paramgen_curve:P-256");
    let wrapped =
        json!({"type": "service_account", "private_key_id": "abc123", "private_key": key})
            .to_string();
    let spec =
        |secret| format!("keys: [{{algorithm: ES256, import: {{secretRef: {{name: {secret}}}}}}}]");
    // The first release saw no more than the PEM.
    team.offer("early", &[("key", key.as_bytes())]);
    team.pair("early", &spec("early"));
    let (kid, versions) = (team.signing_kid("early"), lab.settle());
    team.offer("early", &[("key", wrapped.as_bytes())]);
    assert_eq!((team.signing_kid("early"), lab.settle()), (kid, versions));

    let other = lab.namespace("other");
    other.offer("late", &[("key", wrapped.as_bytes())]);
    other.pair("late", &spec("late"));
    assert_eq!(other.signing_kid("late"), "abc123");
}

/// Imports a key as `api` with these flags, and returns one of its old tokens, which has no kid.
pub fn import_without_kid(team: &Space<'_>, flags: &str) -> String {
    let key = team.lab.shell("openssl genpkey -algorithm RSA | tee signing.pem");
    let claims = json!({"sub": "alice", "exp": jiff::Timestamp::now().as_second() + 3600});
    assert_has(said(team, &format!("import signing.pem --name api{flags}")), "Imported as");
    team.apply(&profile("api", "keyObjects: [{name: api}]"));
    team.await_ready(PROFILES, "api");
    text(&python("pyjwt_sign", json!({"claims": claims, "key": key, "alg": "RS256"})).unwrap())
}

#[test]
fn inspect_warns_of_a_token_with_no_kid_and_its_advice_takes_the_standby_out() {
    let lab = Lab::with_signer(&[]);
    let team = lab.namespace("team");
    let inspect = format!("inspect {}", import_without_kid(&team, ""));
    eventually!(said(&team, &inspect).contains("the set has 2 RS256 keys"));
    team.patch(
        KEY_OBJECTS,
        "api",
        json!({"spec": {"suspend": true, "rotation": {"standby": false}}}),
    );
    let standby = text(&team.version("api", 2)["keyID"]);
    assert_has(
        said(&team, &inspect),
        &format!("keywright revoke api {standby} --reason superseded"),
    );
    said(&team, &format!("revoke api {standby} --reason superseded"));
    lab.settle();
    assert_eq!(team.kids("api-jwks").len(), 1);
    eventually!(said(&team, &inspect).contains("keep rotation paused"));
    assert_has(said(&team, &inspect), "Verdict   valid");
}
