//! Who may use the signer, and what it says of them.

use std::{
    io::Write,
    process::{Command, Stdio},
    thread,
};

use keywright_e2e::Http;
use serde_json::{Value, json};

use crate::lab::*;

const SIGN: &str = "signingprofiles/api/sign";

#[test]
fn no_permission_no_information() {
    let lab = Lab::with_signer(&["--auth-cache=1s"]);
    let team = lab.namespace("team");
    ["api", "other"].iter().for_each(|name| team.pair(name, ES256));
    let token = team.account("narrow", "resources: [signingprofiles/sign, keyobjects/verify], resourceNames: [api], verbs: [create]");
    let narrow =
        Workload { api: lab.signer().api.with_token(&token), namespace: "team".into(), token };
    narrow.sign("api");
    narrow.post("keyobjects/software:api-es256-v1/verify", json!({"data": "", "signature": ""}));

    let denial = |route: &str, name: &str| {
        narrow.refusal(&route.replace('*', name), json!("not even read")).replace(name, "*")
    };
    for (route, existing, absent) in [
        ("signingprofiles/*/sign", "other", "absent"),
        ("keyobjects/software:*/verify", "other", "absent"),
    ] {
        assert_has(denial(route, existing), "403 Forbidden");
        assert_eq!(denial(route, existing), denial(route, absent));
    }
    for route in
        ["signingprofiles/api/sign-payload", "signingprofiles/api/verify", "keyobjects/api/sign"]
    {
        assert_has(narrow.refusal(route, json!({})), "403 Forbidden");
    }
    assert_eq!(narrow.api.get("/v1/namespaces/team/keyobjects/api").unwrap().status, 403);
    assert_has(
        Workload { namespace: "default".into(), ..narrow.clone() }.refusal(SIGN, json!({})),
        "403 Forbidden",
    );

    let for_the_api_server = lab.cluster.token("team", "narrow", &[]).unwrap();
    let forged = format!("{}.AAAA", narrow.token.rsplit_once('.').unwrap().0);
    let api = &lab.signer().api;
    for caller in [
        api.clone(),
        api.with_token("junk"),
        api.with_token(&for_the_api_server),
        api.with_token(&forged),
    ] {
        let reply = caller.get("/v1/random").unwrap();
        assert_eq!(
            (reply.status, reply.headers["content-type"].to_str().unwrap()),
            (401, "application/problem+json")
        );
        assert_has(text(&reply.json()["detail"]), "audience keywright");
    }
    team.kubectl(&["delete", "rolebinding", "narrow"], "").unwrap();
    eventually_eq!(narrow.try_post(SIGN, json!({"claims": {}})).0, 403);
    team.delete("serviceaccounts", "narrow");
    eventually_eq!(narrow.try_post(SIGN, json!({"claims": {}})).0, 401);
}

#[test]
fn concurrent_requests_share_one_review_and_each_leaves_an_audit_line() {
    let lab = Lab::with_signer(&["--auth-cache=10m", "--log-format=json", "--log-level=warn"]);
    let team = lab.namespace("team");
    team.pair("api", ES256);
    let app = team.workload();
    lab.settle();
    thread::scope(|scope| {
        for _ in 0..16 {
            scope.spawn(|| {
                (0..4).for_each(|_| {
                    assert_eq!(
                        app.try_post(SIGN, json!({"claims": {"card": "4111-secret"}})).0,
                        200
                    )
                })
            });
        }
    });
    lab.settle();
    let reviews = |resource: &str| {
        lab.cluster
            .writes()
            .unwrap()
            .iter()
            .filter(|write| write["objectRef"]["resource"] == resource)
            .count()
    };
    assert_eq!((reviews("tokenreviews"), reviews("subjectaccessreviews")), (1, 1));

    app.refusal(SIGN, json!({"claims": {"card": "4111-secret"}, "ttl": "9d"}));
    eventually!(lab.signer().process.log().contains("LifetimeTooLong"));
    let log = lab.signer().process.log();
    let mut lines: Vec<Value> =
        log.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    lines.retain(|line| line["message"] == "audit");
    let facts = |line: &Value| {
        ["caller", "route", "object", "kid", "outcome"].map(|field| text(&line[field]))
    };
    assert_eq!(lines.len(), 65);
    assert_eq!(
        facts(&lines[0]),
        [
            "system:serviceaccount:team:app",
            "signingprofiles/sign",
            "team/api",
            &team.signing_kid("api"),
            "ok"
        ]
    );
    assert_eq!(lines[64]["outcome"], "LifetimeTooLong");
    assert!(!log.contains("4111-secret") && !log.contains("eyJ"));
    assert_has(
        lab.signer().health.get("/metrics").unwrap().text,
        r#"keywright_signer_requests_total{route="signingprofiles/sign",code="200"} 64"#,
    );
}

#[test]
fn a_caller_over_its_rate_gets_429_and_others_do_not() {
    let lab = Lab::with_signer(&["--rate-limit=1"]);
    let [greedy, modest] = ["a", "b"].map(|name| lab.namespace(name).workload());
    let second_token =
        greedy.api.with_token(&lab.cluster.token("a", "app", &["keywright"]).unwrap());
    let status = |caller: &Http| caller.get("/v1/random").unwrap().status;
    eventually_eq!((status(&greedy.api), status(&second_token)), (200, 429));
    assert_eq!(status(&modest.api), 200);
}

#[test]
fn bodies_that_stall_hold_up_no_other_request() {
    let lab = Lab::with_signer(&[]);
    let team = lab.namespace("team");
    team.apply(&key_object("data", "keys: [{algorithm: A256GCM}]"));
    let (app, route) = (team.workload(), "keyobjects/data/encrypt");
    app.post(route, json!({"plaintext": ""}));
    let url = format!("{}/v1/namespaces/team/{route}", lab.signer().url);
    let stall = |_| {
        let mut curl = Command::new("curl");
        curl.args(["-sX", "POST", "-T", "-", "--oauth2-bearer", &app.token, &url, "--cacert"])
            .arg(&lab.signer().ca);
        let curl = curl.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        curl.stdin.as_ref().unwrap().write_all(br#"{"plaintext": ""#).unwrap();
        curl
    };
    let stalled: Vec<_> = (0..6).map(stall).collect();
    pause(1.0);
    app.post(route, json!({"plaintext": "A".repeat(4_000_000)}));
    // Had that waited for them, they would have run out of time.
    for curl in stalled {
        curl.stdin.as_ref().unwrap().write_all(br#""}"#).unwrap();
        assert_has(
            String::from_utf8(curl.wait_with_output().unwrap().stdout).unwrap(),
            "ciphertext",
        );
    }
}

#[test]
fn a_signer_that_is_cut_off_goes_on_for_a_while_and_then_stops() {
    let mut lab = Lab::with_signer(&["--signer-staleness=3s"]);
    let patient = ["--signer-staleness=10m", "--auth-cache=1s", "--certificate-lifetime=2s"];
    let patient =
        lab.cluster.start_signer("patient", keywright_e2e::free_port(), &patient).unwrap();
    lab.namespace("team").pair("api", ES256);
    let app = lab.namespace("team").workload();
    let other = Workload { api: patient.api.with_token(&app.token), ..app.clone() };
    [&app, &other].iter().for_each(|caller| drop(caller.sign("api")));

    lab.cluster.stop_api_server();
    eventually!(app.refusal(SIGN, json!({"claims": {}})).starts_with("503"));
    eventually_eq!(lab.signer().health.get("/readyz").unwrap().status, 503);
    assert_eq!(other.try_post(SIGN, json!({"claims": {}})).0, 200);
    // A new connection, after the first certificate has run out.
    let mut curl = Command::new("curl");
    keywright_e2e::output(
        curl.args(["-sSf", &format!("{}/team/api/jwks.json", patient.url), "--cacert"])
            .arg(&patient.ca),
        "",
    )
    .unwrap();

    lab.cluster.start_api_server().unwrap();
    app.sign("api");
    let signer = &mut lab.signer.as_mut().unwrap().process;
    signer.signal("TERM").unwrap();
    assert!(signer.wait().unwrap().success());
}

#[test]
fn the_operators_metrics_count_what_is_wrong() {
    let lab = Lab::new();
    let team = lab.namespace("team");
    team.pair(
        "api",
        "keys: [{algorithm: ES256}], rotation: {every: 2s, publishAhead: 1s, standby: false}",
    );
    team.deny_writes("configmaps");
    for line in [
        "keywright_leader 1",
        "keywright_rings_blocked 1",
        "keywright_rings_overdue 1",
        "keywright_profiles_stale 1",
        r#"keywright_objects{kind="SigningProfile",state="reconciling"} 1"#,
        r#"keywright_provider_up{provider="software",backend="software"} 1"#,
    ] {
        eventually!(
            lab.operator
                .as_ref()
                .unwrap()
                .health
                .get("/metrics")
                .unwrap()
                .text
                .lines()
                .any(|seen| seen == line)
        );
    }
}
