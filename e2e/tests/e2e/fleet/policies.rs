//! KeyPolicies at admission, in `lint`, under Flux and in a backup.

use serde_json::{Value, json};

use super::{run, warnings};
use crate::lab::*;

fn status(lab: &Lab, name: &str) -> Value {
    let path = format!("/apis/keywright.dev/v1/keypolicies/{name}");
    lab.cluster.api.get(&path).unwrap().json()["status"].take()
}

fn enforce(space: &Space<'_>, name: &str, spec: &str) -> String {
    let policy = manifest("KeyPolicy", name, spec);
    space.apply(&policy);
    eventually_eq!(status(space.lab, name)["conditions"][0]["status"], "True");
    policy
}

#[test]
fn two_policies_that_disagree_both_apply_in_the_cluster_and_in_lint() {
    let lab = Lab::new();
    let team = lab.namespace("team");
    team.pair("old", "keys: [{algorithm: RS256}], rotation: {every: 365d}");
    let policies = [
        enforce(
            &team,
            "company",
            "algorithms: [ES256, RS256], minRSABits: 3072, maxRotationPeriod: 90d",
        ),
        enforce(&team, "bank", "algorithms: [RS256, PS256], maxTTL: 1h"),
        enforce(&team, "advice", "action: Warn, providers: [hsm]"),
    ];
    for (object, words) in [
        (
            key_object("new", ES256),
            "spec.keys[0].algorithm: the KeyPolicy bank does not allow ES256; use one of RS256, PS256",
        ),
        (
            key_object("new", "keys: [{algorithm: RS256}]"),
            "the KeyPolicy company does not allow RSA keys of 2048 bits; use 3072",
        ),
        (
            profile("new", "keyObjects: [{name: old}], token: {maxTTL: 2h}"),
            "spec.token.maxTTL: the KeyPolicy bank",
        ),
    ] {
        assert_has(team.refusal(&object), words);
        let (code, said) = run(&team, "lint -f -", &(policies.concat() + &object));
        assert!(code == 1 && said.contains(words), "{said}");
    }
    assert_has(
        warnings(&team, &key_object("new", "keys: [{algorithm: RS256, bits: 3072}]")),
        "the KeyPolicy advice",
    );

    // The one that was there first may improve, and not worsen.
    let old = |days: u32| {
        key_object("old", &format!("keys: [{{algorithm: RS256}}], rotation: {{every: {days}d}}"))
    };
    assert_has(team.refusal(&old(700)), "set it to 90d");
    team.apply(&old(180));
    eventually_eq!(status(&lab, "company")["violators"], json!(["KeyObject team/old"]));
    team.await_ready(KEY_OBJECTS, "old");
    team.keywright(&["rotate", "old", "--now"], "").unwrap();
    eventually_eq!(team.active("old"), "rs256 v2");
    let operator = lab.operator.as_ref().unwrap();
    assert_eq!(operator.metric(r#"keywright_policy_violations{policy="company"}"#).unwrap(), 1.0);
    assert_has(
        team.keywright(&["inventory", "-o", "csv"], "").unwrap(),
        "the KeyPolicy company does not allow RSA",
    );
}

#[test]
fn under_flux_a_violation_beside_a_revocation_is_reported_and_only_the_revocation_is_acted_on() {
    let lab = Lab::with_signer(&[]);
    let team = lab.namespace("team");
    let (flux, app) = (Flux::start(&lab, Some("team")), team.workload());
    let pair = |more: &str| {
        key_object("api", &format!("{ES256}{more}")) + &profile("api", "keyObjects: [{name: api}]")
    };
    flux.commit(&pair(""));
    enforce(&team, "company", "allowExport: false");
    enforce(&team, "other", "allowExport: true");
    let leaked = app.sign("api");

    let revocation = format!(", revoke: [{{kid: '{}'}}]", kid(&leaked));
    flux.push(&pair(&format!("{revocation}, export: {{secretName: keys, api: true}}")));
    let said = team.await_condition(KEY_OBJECTS, "api", "Stalled", "PolicyViolation");
    assert_has(said, "spec.export.secretName: the KeyPolicy company");
    eventually_eq!(app.verdict("api", &leaked), "Revoked");
    eventually_eq!(team.active("api"), "es256 v2");
    let export = app.api.post("/v1/namespaces/team/keyobjects/api/export", &json!({})).unwrap();
    assert!(export.status >= 400 && team.get("secrets", "keys").is_null());
    flux.await_status(|status| status["conditions"].to_string().contains("Failed"));

    flux.commit(&pair(&revocation));
    assert_eq!(app.verdict("api", &app.sign("api")), "valid");
}

#[test]
fn a_key_that_was_there_first_comes_back_from_a_backup_under_the_policy() {
    let (old, new) = (Lab::new(), Lab::new());
    let team = old.namespace("team");
    team.pair("api", "keys: [{algorithm: EdDSA}], rotation: {every: never}");
    enforce(&team, "company", "algorithms: [ES256], maxRotationPeriod: 90d, maxTTL: 5m");
    eventually!(!team.get(KEY_OBJECTS, "api")["status"]["allowedSpec"].is_null());
    let [file, passphrase] =
        ["keys.age", "passphrase"].map(|it| old.folder.path().join(it).display().to_string());
    std::fs::write(&passphrase, "twelve letters or more").unwrap();
    team.keywright(&["backup", &file, "--passphrase-file", &passphrase, "--work-factor=10"], "")
        .unwrap();

    let restore = ["restore", &file, "--passphrase-file", &passphrase];
    keywright_e2e::output(new.cluster.keywright().unwrap().args(restore), "").unwrap();
    let back = Space { lab: &new, name: "team".into() };
    [KEY_OBJECTS, PROFILES].into_iter().for_each(|kind| back.await_ready(kind, "api"));
    assert_eq!(back.kids("api-jwks"), team.kids("api-jwks"));
    eventually_eq!(status(&new, "company")["violations"], 2);
}
