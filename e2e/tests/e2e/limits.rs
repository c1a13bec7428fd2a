//! The limits of `docs/limits.md` that take a cluster, each at its edge and one past it.

use std::{
    io::{Read, Write},
    net::TcpStream,
    process::Command,
    thread,
    time::{Duration, Instant},
};

use keywright_e2e::{Http, output};
use serde_json::{Map, Value, json};

use crate::lab::*;

#[test]
fn the_api_server_holds_every_bound_of_the_schemas() {
    let lab = Lab::without_operator();
    let api = &lab.cluster.api;
    let definitions = api.get("/apis/apiextensions.k8s.io/v1/customresourcedefinitions").unwrap();
    let definitions = definitions.ok().unwrap();
    assert_eq!(items(&definitions["items"]).len(), 5);
    for definition in items(&definitions["items"]) {
        let (definition, names) = (&definition["spec"], &definition["spec"]["names"]);
        let home = if definition["scope"] == "Cluster" { "" } else { "namespaces/default/" };
        let path = format!("/apis/keywright.dev/v1/{home}{}?dryRun=All", text(&names["plural"]));
        let schema = &definition["versions"][0]["schema"]["openAPIV3Schema"];
        let bounds = bounds_of(&schema["properties"]["spec"], "spec");
        assert!(bounds.len() > 5, "{} has only {} bounds", names["kind"], bounds.len());
        for Bound { field, words, specs } in bounds {
            // The rest of the object is missing, so there are other complaints too.
            let [at_edge, past_edge] = specs.map(|spec| {
                let object = json!({"apiVersion": "keywright.dev/v1", "kind": names["kind"], "metadata": {"name": "edge"}, "spec": spec});
                let reply = api.post(&path, &object).unwrap();
                assert!([201, 422].contains(&reply.status), "{field}: {reply:?}");
                let status = reply.json();
                let causes = items(&status["details"]["causes"]).iter();
                let own = causes.filter(|cause| cause["field"] == field);
                own.map(|cause| text(&cause["message"])).collect::<Vec<_>>().join("; ")
            });
            assert!(past_edge.contains(&words), "{field}: {past_edge:?} lacks {words:?}");
            assert!(!at_edge.contains(&words), "{field}: {at_edge}");
        }
    }
}

#[test]
fn the_signer_and_the_webhook_hold_their_limits() {
    let lab = Lab::with_signer(&[]);
    let team = lab.namespace("team");
    team.pair("api", "keys: [{algorithm: ES256}, {algorithm: A256GCM}]");
    let app = team.workload();
    app.sign("api");
    fields_are_bounded(&app);
    bodies_are_bounded(&lab, &app);
    heads_are_bounded(&lab);
    only_so_many_versions_are_tried(&team, &app);
    passwords_and_logins_are_bounded(&lab);
}

#[test]
fn a_client_that_falls_silent_gets_its_time_and_is_then_sent_away() {
    let lab = Lab::with_signer(&[]);
    let team = lab.namespace("team");
    team.pair("api", ES256);
    let (app, signer) = (team.workload(), lab.signer());
    app.sign("api");
    let (api, public, ca) = (&signer.url, &signer.public_url, &signer.ca);
    let after_sending = |url: &str, bytes: &str| {
        let mut client = TcpStream::connect(url.split_once("://").unwrap().1).unwrap();
        client.set_read_timeout(Some(Duration::from_secs(240))).unwrap();
        client.write_all(bytes.as_bytes()).unwrap();
        let mut heard = String::new();
        client.read_to_string(&mut heard).expect("it was not closed");
        format!("closed after: {heard}")
    };
    let without_its_body = |path: &str| {
        let mut curl = Command::new("curl");
        curl.args(["-sSi", "--max-time", "240", "-d", "", "-H", "content-length: 2"])
            .args(["--oauth2-bearer", &app.token, &format!("{api}{path}"), "--cacert"])
            .arg(ca);
        output(&mut curl, "").unwrap()
    };
    let (sign, whole) = (format!("/v1/namespaces/team/{SIGN}"), format!("{REQUEST_LINE}\r\n"));
    let clients: [(&str, u64, &str, &(dyn Fn() -> String + Sync)); 6] = [
        ("no handshake", 10, "closed", &|| after_sending(api, "")),
        ("no request", 10, "closed", &|| after_sending(public, "")),
        ("half a head", 10, "closed", &|| after_sending(public, REQUEST_LINE)),
        ("no login", 10, "HTTP/1.1 408", &|| without_its_body("/v1/login/start")),
        ("no claims", 30, "HTTP/1.1 408", &|| without_its_body(&sign)),
        ("no second request", 120, "HTTP/1.1 200", &|| after_sending(public, &whole)),
    ];
    // Only the least time is checked, which a slow machine cannot undercut.
    thread::scope(|scope| {
        for (what, seconds, words, client) in clients {
            scope.spawn(move || {
                let start = Instant::now();
                assert_has(client(), words);
                assert!(start.elapsed() >= Duration::from_secs(seconds), "{what} ended early");
            });
        }
    });
}

#[test]
fn a_profiles_status_shows_200_keys_and_its_set_has_them_all() {
    let lab = Lab::new();
    let team = lab.namespace("team");
    // Each key has an active version and a standby.
    let ring = |number: usize, count: usize| {
        let keys: Vec<String> =
            (0..count).map(|key| format!("{{name: k{key}, algorithm: ES256}}")).collect();
        team.apply(&key_object(&format!("r{number}"), &format!("keys: [{}]", keys.join(", "))));
    };
    let rings: Vec<String> = (0..11).map(|number| format!("{{name: r{number}}}")).collect();
    (0..10).for_each(|number| ring(number, 10));
    team.apply(&profile("api", &format!("keyObjects: [{}]", rings.join(", "))));
    let shown = || items(&team.get(PROFILES, "api")["status"]["keys"]).len();
    eventually_eq!(shown(), 200);
    ring(10, 1);
    eventually_eq!(team.kids("api-jwks").len(), 202);
    lab.settle();
    assert_eq!(shown(), 200);
}

#[test]
fn inspect_asks_50_profiles_about_a_token_and_another_by_name() {
    let lab = Lab::with_signer(&[]);
    let team = lab.namespace("team");
    let one = |number| profile(&format!("p{number:02}"), "keyObjects: [{name: absent}]");
    team.apply(&(1..=51).map(one).collect::<String>());
    // With no kid, it may be any profile's.
    let token = [r#"{"alg":"ES256"}"#, "{}", "signature"].map(base64url).join(".");
    let asked = |name: &str| {
        let log = lab.signer().process.log();
        log.lines().filter(|it| it.contains("signingprofiles/verify") && it.contains(name)).count()
    };
    team.keywright(&["inspect", &token], "").unwrap_err();
    team.keywright(&["inspect", &token, "--profile", "p51"], "").unwrap_err();
    eventually_eq!(["team/p", "team/p50", "team/p51"].map(asked), [51, 1, 1]);
}

/// One bound of a schema.
struct Bound {
    field: String,
    /// What the API server says past it.
    words: String,
    /// A value at the edge, and one past it.
    specs: [Value; 2],
}

/// Every bound at or below a field, with values of that field which hold nothing else.
fn bounds_of(schema: &Value, field: &str) -> Vec<Bound> {
    let mut bounds = Vec::new();
    for (keyword, step, words) in [
        ("maxLength", 1, "Too long"),
        ("minLength", -1, "should be at least"),
        ("maxItems", 1, "must have at most"),
        ("minItems", -1, "should have at least"),
        ("maximum", 1, "should be less than or equal to"),
        ("minimum", -1, "should be greater than or equal to"),
    ] {
        let Some(edge) = schema[keyword].as_f64().map(|edge| edge as i64) else { continue };
        let item = if schema["items"]["type"] == "object" { json!({}) } else { json!("a") };
        let specs = [edge, edge + step].map(|size| match keyword {
            "maxLength" | "minLength" => json!("a".repeat(size as usize)),
            "maxItems" | "minItems" => json!(vec![item.clone(); size as usize]),
            _ => json!(size),
        });
        bounds.push(Bound { field: field.into(), words: words.into(), specs });
    }
    // A map whose names the user chooses.
    if let (Some(edge), Some(_)) =
        (schema["maxProperties"].as_u64(), schema.get("additionalProperties"))
    {
        let entry = |number: u64| (format!("a{number}"), json!("a"));
        let specs = [edge, edge + 1].map(|size| Value::Object((0..size).map(entry).collect()));
        bounds.push(Bound { field: field.into(), words: "must have at most".into(), specs });
    }
    for (name, property) in schema["properties"].as_object().into_iter().flatten() {
        let below = bounds_of(property, &format!("{field}.{name}")).into_iter();
        bounds.extend(
            below.map(|it| Bound { specs: it.specs.map(|spec| json!({name: spec})), ..it }),
        );
    }
    if let Some(item) = schema.get("items") {
        let below = bounds_of(item, &format!("{field}[0]")).into_iter();
        bounds.extend(below.map(|it| Bound { specs: it.specs.map(|spec| json!([spec])), ..it }));
    }
    bounds
}

fn fields_are_bounded(app: &Workload) {
    let zeros = |bytes: usize| "A".repeat((bytes * 4).div_ceil(3));
    for (route, mut request, field, limit) in [
        ("signingprofiles/api/sign-payload", json!({}), "payload", 10 << 20),
        ("keyobjects/api/sign", json!({}), "data", 10 << 20),
        ("keyobjects/api/sign", json!({}), "digest", 64),
        ("keyobjects/api/verify", json!({"data": ""}), "signature", 64 << 10),
        ("keyobjects/api/encrypt", json!({"plaintext": ""}), "aad", 64 << 10),
        ("keyobjects/api/attest", json!({}), "nonce", 32),
        ("keyobjects/api/unwrap", json!({}), "ciphertext", 1024),
    ] {
        request[field] = zeros(limit + 1).into();
        assert_eq!(app.refusal(route, request), too_large(field, limit));
    }
    app.post("keyobjects/api/encrypt", json!({"plaintext": "", "aad": zeros(64 << 10)}));

    let claims = json!({"claims": {"a": "x".repeat(65_537 - r#"{"a":""}"#.len())}});
    assert_eq!(app.refusal(SIGN, claims), too_large("claims", 65_536));
    let typed = |length: usize| json!({"claims": {}, "typ": "t".repeat(length)});
    app.post(SIGN, typed(128));
    assert_has(app.refusal(SIGN, typed(129)), "at most 128 characters");
    let named = |length: usize| {
        app.refusal(&format!("signingprofiles/{}/sign", "n".repeat(length)), typed(1))
    };
    assert_has(named(253), "404 KeyNotFound");
    assert_has(named(254), "is not a Kubernetes name");
}

fn bodies_are_bounded(lab: &Lab, app: &Workload) {
    let signer = lab.signer();
    let ca = std::fs::read_to_string(&signer.ca).unwrap();
    let webhook = Http::trusting(&format!("https://127.0.0.1:{}", lab.ports.webhook), &ca).unwrap();
    let status = |api: &Http, path: &str, length: usize| {
        let headers = [("content-type", "application/json")];
        api.send("POST", path, &headers, vec![b'x'; length]).unwrap().status
    };
    for (api, path, limit) in [
        (&app.api, "/v1/login/start", 4096),
        (&app.api, "/v1/namespaces/team/signingprofiles/api/token", 16 << 10),
        (&app.api, "/v1/auth/kubernetes/login", 16 << 10),
        (&app.api, "/v1/transit/keys/api", 4096),
        (&app.api, "/v1/auth/token/lookup-self", 4096),
        (&webhook, "/validate", 7 << 20),
    ] {
        assert_eq!(
            [limit, limit + 1].map(|length| status(api, path, length)),
            [400, 413],
            "{path}"
        );
    }

    for (route, limit) in [
        (SIGN, 128 << 10),
        ("signingprofiles/api/verify", 128 << 10),
        ("keyobjects/api/attest", 128 << 10),
        ("keyobjects/api/datakey", 128 << 10),
        ("keyobjects/api/unwrap", 128 << 10),
        ("keyobjects/api/export", 4096),
        ("keyobjects/api/encrypt", 14_243_156),
    ] {
        let path = format!("/v1/namespaces/team/{route}");
        assert_eq!(status(&app.api, &path, limit), 400, "{route}");
        // The stated length is enough for a refusal, so no body is sent.
        let mut curl = Command::new("curl");
        curl.args(["-sS", "-d", "", "-H", &format!("content-length: {}", limit + 1)])
            .args(["--oauth2-bearer", &app.token, &format!("{}{path}", signer.url), "--cacert"])
            .arg(&signer.ca);
        let words = format!("the body is over the limit of {limit} bytes");
        assert_has(output(&mut curl, "").unwrap(), &words);
    }
}

fn heads_are_bounded(lab: &Lab) {
    let answer = |rest: String| {
        let address = lab.signer().public_url.trim_start_matches("http://");
        let mut client = TcpStream::connect(address).unwrap();
        client.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
        client.write_all(format!("{REQUEST_LINE}{rest}").as_bytes()).unwrap();
        let mut status = [0; 12];
        client.read_exact(&mut status).unwrap();
        String::from_utf8_lossy(&status[9..]).into_owned()
    };
    // Each has 64 KiB, and the second has yet to end.
    let padded =
        |end: &str| format!("a: {}{end}", "x".repeat(65_536 - REQUEST_LINE.len() - 3 - end.len()));
    assert_eq!(["\r\n\r\n", "\r\n\r"].map(padded).map(answer), ["200", "431"]);
    let headers = |count: usize| "a: b\r\n".repeat(count) + "\r\n";
    assert_eq!([100, 101].map(headers).map(answer), ["200", "431"]);
}

/// Each key has an active version and a standby, and a third after a rotation.
fn only_so_many_versions_are_tried(team: &Space<'_>, app: &Workload) {
    for (name, count) in [("sixteen", 16), ("eleven", 11)] {
        let keys: Vec<String> =
            (0..count).map(|number| format!("{{name: k{number}, algorithm: HS256}}")).collect();
        team.apply(&key_object(name, &format!("keys: [{}]", keys.join(", "))));
        eventually_eq!(team.versions(name).len(), 2 * count);
    }
    let (route, mut request) =
        ("keyobjects/eleven/verify-mac", json!({"data": "", "signature": ""}));
    team.keywright(&["rotate", "eleven", "--now"], "").unwrap();
    eventually!(app.refusal(route, request.clone()).contains("more than 32 versions"));
    assert_eq!(app.post("keyobjects/sixteen/verify-mac", request.clone())["valid"], false);
    request["keyID"] = "software:eleven-k0-v1".into();
    assert_eq!(app.post(route, request)["valid"], false);
}

fn passwords_and_logins_are_bounded(lab: &Lab) {
    let system = lab.system();
    let create = |name: &str, length: usize| {
        system.keywright(&["account", "create", name], &"p".repeat(length))
    };
    for length in [11, 1025] {
        assert_has(create("ci", length).unwrap_err().to_string(), "12 to 1024 characters");
    }
    assert_has(create(&"n".repeat(64), 12).unwrap_err().to_string(), "up to 63");
    create(&"n".repeat(63), 12).unwrap();
    create("ci", 1024).unwrap();

    let notes: Map<String, Value> =
        (1..5000).map(|number| (format!("used{number}"), json!(i64::MAX))).collect();
    let notes = json!({"format": 1, "record": notes}).to_string();
    let lease = json!({"metadata": {"name": "keywright-logins", "annotations": {"keywright.dev/used-challenges": notes}}});
    let leases = "/apis/coordination.k8s.io/v1/namespaces/keywright-system/leases";
    lab.cluster.api.post(leases, &lease).unwrap().ok().unwrap();
    let (url, ca) = (lab.signer().url.as_str(), lab.signer().ca.to_str().unwrap());
    let login = || {
        let said =
            system.keywright(&["login", "ci", "--signer", url, "--ca", ca], &"p".repeat(1024));
        said.unwrap_or_else(|error| error.to_string())
    };
    eventually!(login().contains("as keywright:ci"));
    assert_has(login(), "too many logins at once");

    let stored = secret_bytes(&system.get("secrets", "account-ci"), "account.json");
    let mut account: Value = serde_json::from_slice(&stored).unwrap();
    for (iterations, words) in
        [(99_999, NOT_IN_RANGE), (100_000, "LoginFailed"), (10_000_001, NOT_IN_RANGE)]
    {
        account["record"]["iterations"] = json!(iterations);
        let patch = json!({"stringData": {"account.json": account.to_string()}});
        system.patch("secrets", "account-ci", patch);
        eventually!(login().contains(words));
    }
}

fn too_large(field: &str, limit: usize) -> String {
    format!("413 TooLarge: {field} is over the limit of {limit} bytes")
}

const SIGN: &str = "signingprofiles/api/sign";
const REQUEST_LINE: &str = "GET /team/api/jwks.json HTTP/1.1\r\n";
const NOT_IN_RANGE: &str = "iterations are not in 100000..=10000000";
