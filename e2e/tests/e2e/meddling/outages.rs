//! A view that is stale, a store that has gone back, and a clock that is wrong.

use keywright_e2e::free_port;

use super::*;

#[test]
fn a_signer_behind_an_api_server_that_has_lost_etcd_stops_signing() {
    let mut lab = Lab::on_own_cluster(&[]);
    lab.start_operator();
    let (second, port) = (lab.cluster.start_second_server().unwrap(), lab.ports.signer);
    let signer = lab.cluster.start_signer_behind(&second, "signer", port, &["--auth-cache=1h"]);
    lab.signer = Some(signer.unwrap());
    let team = lab.namespace("team");
    team.pair("api", ES256);
    let app = team.workload();
    let leaked = kid(&app.sign("api"));

    second.cut_off(true);
    revoke(&team, "api", &[&leaked]);
    pause(3.5);
    assert_has(app.refusal("signingprofiles/api/sign", json!({"claims": {}})), "503");
    assert_eq!(lab.signer().health.get("/readyz").unwrap().status, 503);
    second.cut_off(false);
    assert_ne!(kid(&app.sign("api")), leaked);
}

#[test]
fn a_signer_that_is_behind_never_says_no_to_a_version_that_it_has_not_heard_of() {
    let mut lab = Lab::on_own_cluster(&[]);
    lab.start_operator();
    let (second, flags) =
        (lab.cluster.start_second_server().unwrap(), ["--auth-cache=1h", "--signer-staleness=1h"]);
    lab.signer = Some(lab.cluster.start_signer("signer", lab.ports.signer, &flags).unwrap());
    let behind = lab.cluster.start_signer_behind(&second, "behind", free_port(), &flags).unwrap();
    let team = lab.namespace("team");
    team.quick_keys("ring", "{algorithm: A256GCM}, {algorithm: ES256}");
    let app = team.workload();
    let late = Workload { api: behind.api.with_token(&app.token), ..app.clone() };
    let requests = || {
        let sealed = app.post("keyobjects/ring/encrypt", json!({"plaintext": "aGk"}));
        let signed = app.post("keyobjects/ring/sign", json!({"data": ""}));
        [
            ("keyobjects/ring/decrypt", json!({"ciphertext": sealed["ciphertext"]})),
            (
                "keyobjects/ring/verify",
                json!({"data": "", "signature": signed["signature"], "keyID": signed["keyID"]}),
            ),
        ]
    };
    requests().into_iter().for_each(|(route, body)| drop(late.post(route, body)));

    second.cut_off(true);
    (0..2).for_each(|_| team.rotate("ring"));
    let [decrypt, verify] = requests();
    for (route, body) in [&decrypt, &verify] {
        assert_has(late.refusal(route, body.clone()), "503 SignerStale: this signer does not know");
    }
    second.cut_off(false);
    assert_eq!(late.post(decrypt.0, decrypt.1)["plaintext"], "aGk");
    assert_eq!(late.post(verify.0, verify.1)["valid"], true);
}

#[test]
fn a_restored_etcd_is_told_what_it_has_lost_and_is_followed_again() {
    let mut lab = Lab::on_own_cluster(&[]);
    lab.start_operator();
    let flags = ["--signer-staleness=5m"];
    lab.signer = Some(lab.cluster.start_signer("signer", lab.ports.signer, &flags).unwrap());
    let team = lab.namespace("team");
    ["api", "later"].iter().for_each(|name| team.pair(name, QUICK));
    team.apply(&key_object("data", "keys: [{algorithm: A256GCM}], rotation: {publishAhead: 0s}"));
    let app = team.workload();
    let [token, later] = ["api", "later"].map(|name| app.sign(name));
    lab.settle();
    lab.cluster.copy_etcd().unwrap();

    revoke(&team, "api", &[&kid(&token)]);
    for round in 2..=3 {
        team.patch(
            KEY_OBJECTS,
            "data",
            json!({"spec": {"rotation": {"trigger": round.to_string()}}}),
        );
        eventually_eq!(team.active("data"), format!("a256gcm v{round}"));
    }
    team.pair("new", QUICK);
    lab.settle();
    let (new_kid, plaintext) = (team.signing_kid("new"), base64url("data"));
    let encrypted = app.post("keyobjects/data/encrypt", json!({"plaintext": plaintext}));

    // They meet the API server only once it is ready.
    let signal = |lab: &Lab, name: &str| {
        let processes = [&lab.operator.as_ref().unwrap().process, &lab.signer().process];
        processes.iter().for_each(|process| process.signal(name).unwrap());
    };
    signal(&lab, "STOP");
    lab.cluster.restore_etcd().unwrap();
    let team = lab.namespace("team");
    assert!(team.kids("api-jwks").contains(&kid(&token)) && team.ledgers("new").is_empty());
    signal(&lab, "CONT");

    eventually!(team.revoked("api-jwks").contains(&kid(&token)));
    eventually_eq!(team.ledgers("api")[0]["versions"][0]["state"], "Revoked");
    assert_eq!(app.verdict("api", &token), "Revoked");
    revoke(&team, "later", &[&kid(&later)]);
    eventually_eq!(app.verdict("later", &later), "Revoked");
    team.pair("new", QUICK);
    assert_eq!(team.signing_kid("new"), new_kid);
    lab.settle();
    lab.signer = None;
    lab.signer = Some(lab.cluster.start_signer("signer", lab.ports.signer, &flags).unwrap());
    let opened =
        app.post("keyobjects/data/decrypt", json!({"ciphertext": encrypted["ciphertext"]}));
    assert_eq!(opened["plaintext"], plaintext);
}

#[test]
fn an_operator_whose_clock_is_a_year_ahead_only_revokes_and_leaves_a_lease_that_can_be_taken() {
    let mut lab = Lab::without_operator();
    lab.cluster.use_clock("operator").unwrap();
    lab.start_operator();
    lab.cluster.environment.clear();
    let team = lab.namespace("team");
    team.pair("api", "keys: [{algorithm: ES256}], rotation: {every: 30d, publishAhead: 0s}");
    team.pair("leaked", ES256);
    team.apply(&key_object(
        "data",
        "keys: [{algorithm: A256GCM}], expireAfter: 30d, deleteAfter: 0s",
    ));
    team.patch(KEY_OBJECTS, "api", json!({"spec": {"rotation": {"trigger": "once"}}}));
    eventually_eq!(team.version("api", 1)["privatePart"], "Destroyed");
    lab.settle();
    let state = || (["api", "data"].map(|name| team.ledgers(name)), team.kids("api-jwks"));
    let (before, leaked) = (state(), team.signing_kid("leaked"));

    lab.cluster.set_clock("operator", 365.0 * 86_400.0).unwrap();
    pause(2.0);
    for name in ["api", "data"] {
        team.annotate(KEY_OBJECTS, name, "example.com/touched", "yes");
    }
    team.annotate(PROFILES, "api", "example.com/touched", "yes");
    revoke(&team, "leaked", &[&leaked]);
    eventually!(team.revoked("leaked-jwks").contains(&leaked));
    eventually_eq!(team.active("leaked"), "es256 v2");
    lab.settle();
    assert!(state() == before, "{:?}", team.versions("data"));
    team.await_condition(KEY_OBJECTS, "data", "Reconciling", "ClockSkewed");
    assert_eq!(metric(&lab, "keywright_clock_skewed"), 1.0);
    assert!(team.keywright(&["doctor"], "").is_err());

    let ports = keywright_e2e::Ports { webhook: free_port(), ..lab.ports };
    let _second = lab.cluster.start_operator("second", ports, &[]).unwrap();
    lab.kill_operator();
    let team = lab.namespace("team");
    eventually!(!team.version("leaked", 3).is_null());
    team.await_ready(KEY_OBJECTS, "data");
    assert!(["api", "data"].map(|name| team.ledgers(name)) == before.0);
}

#[test]
fn a_signer_whose_clock_is_a_year_ahead_is_out_of_service_until_it_is_set_right() {
    let mut lab = Lab::new();
    lab.cluster.use_clock("signer").unwrap();
    let flags = ["--signer-staleness=5m"];
    lab.signer = Some(lab.cluster.start_signer("signer", lab.ports.signer, &flags).unwrap());
    let team = lab.namespace("team");
    team.pair("api", ES256);
    let app = team.workload();
    let token = app.sign("api");

    lab.cluster.set_clock("signer", 365.0 * 86_400.0).unwrap();
    eventually_eq!(lab.signer().health.get("/readyz").unwrap().status, 503);
    assert_has(lab.signer().health.get("/metrics").unwrap().text, "keywright_clock_skewed 1");
    lab.cluster.set_clock("signer", 0.0).unwrap();
    eventually_eq!(lab.signer().health.get("/readyz").unwrap().status, 200);
    assert_eq!(app.verdict("api", &token), "valid");
}
