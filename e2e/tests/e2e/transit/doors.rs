//! One suite for the native routes and the transit API, which must have the same rules.

use keywright_e2e::free_port;

use super::*;

#[derive(Clone, Copy, Debug)]
enum Door {
    Native,
    Transit,
}

const DOORS: [Door; 2] = [Door::Native, Door::Transit];

/// Each operation, and the rule that allows it.
const OPERATIONS: [(&str, &str); 9] = [
    ("encrypt", "resources: [keyobjects/encrypt], verbs: [create]"),
    ("datakey", "resources: [keyobjects/encrypt], verbs: [create]"),
    ("decrypt", "resources: [keyobjects/decrypt], verbs: [create]"),
    ("rewrap", "resources: [keyobjects/rewrap], verbs: [create]"),
    ("sign", "resources: [keyobjects/sign], verbs: [create]"),
    ("verify", "resources: [keyobjects/verify], verbs: [create]"),
    ("mac", "resources: [keyobjects/mac], verbs: [create]"),
    ("verify-mac", "resources: [keyobjects/verify-mac], verbs: [create]"),
    ("versions", "resources: [keyobjects], verbs: [get]"),
];

/// What one door has made of `hi` with the KeyObject `team/ring`.
struct Made {
    door: Door,
    ciphertext: Value,
    signature: Value,
    mac: Value,
}

impl Made {
    fn new(door: Door, app: &Http) -> Self {
        let none = Self { door, ciphertext: Value::Null, signature: Value::Null, mac: Value::Null };
        let make = |operation: &str, fields: &[&str]| {
            eventually_eq!(none.call(app, "team", operation, HI).0, "ok");
            let reply = none.call(app, "team", operation, HI).1;
            fields.iter().map(|it| reply[it].clone()).find(|it| !it.is_null()).unwrap()
        };
        Self {
            door,
            ciphertext: make("encrypt", &["ciphertext"]),
            signature: make("sign", &["signature"]),
            mac: make("mac", &["signature", "hmac"]),
        }
    }

    /// `ok` or the reason, and the results.
    fn call(&self, api: &Http, namespace: &str, operation: &str, input: &str) -> (String, Value) {
        let is_native = matches!(self.door, Door::Native);
        let (data, mac) = if is_native { ("data", "signature") } else { ("input", "hmac") };
        let (theirs, body) = match operation {
            "encrypt" => ("encrypt", json!({"plaintext": input})),
            "datakey" => ("datakey/plaintext", json!({})),
            "decrypt" | "rewrap" => (operation, json!({"ciphertext": self.ciphertext})),
            "sign" => ("sign", json!({data: input})),
            "mac" => ("hmac", json!({data: input})),
            "verify" => ("verify", json!({data: input, "signature": self.signature})),
            "verify-mac" => ("verify", json!({data: input, mac: self.mac})),
            _ => ("keys", Value::Null),
        };
        let path = match self.door {
            Door::Native => format!("/v1/namespaces/{namespace}/keyobjects/ring/{operation}"),
            Door::Transit => format!("/v1/{namespace}/transit/{theirs}/ring"),
        };
        let reply = if body.is_null() { api.get(&path) } else { api.post(&path, &body) }.unwrap();
        let (status, json) = (reply.status, reply.json());
        assert_eq!(reply.headers.contains_key("retry-after"), [429, 503].contains(&status));
        let error = text(&json["errors"][0]).replace("permission denied: ", "");
        match (status, self.door) {
            (200, Door::Native) => ("ok".into(), json),
            (200, Door::Transit) => ("ok".into(), json["data"].clone()),
            (_, Door::Native) => (text(&json["reason"]), json),
            (_, Door::Transit) => (error.split(':').next().unwrap().into(), json),
        }
    }
}

const HI: &str = "aGk=";
const RING: &str = "{algorithm: ES256}, {algorithm: HS256}, {algorithm: A256GCM}";

fn begin(lab: &Lab) -> (Space<'_>, Workload, [Made; 2]) {
    let team = lab.namespace("team");
    team.quick_keys("ring", RING);
    let app = team.workload();
    let made = DOORS.map(|door| Made::new(door, &app.api));
    (team, app, made)
}

#[test]
fn each_operation_takes_its_own_permission_and_leaves_the_same_audit_line() {
    let lab = Lab::with_signer(&["--log-format=json"]);
    let (team, app, made) = begin(&lab);
    let mut expected = Vec::new();
    for (name, own_rule) in OPERATIONS {
        let token = team.account(name, &format!("{own_rule}, resourceNames: [ring]"));
        let api = lab.signer().api.with_token(&token);
        for made in &made {
            for (operation, rule) in OPERATIONS {
                let outcome = if rule == own_rule { "ok" } else { "Forbidden" };
                eventually_eq!(made.call(&api, "team", operation, HI).0, outcome);
            }
            expected
                .push((format!("system:serviceaccount:team:{name}"), format!("keyobjects/{name}")));
        }
    }
    for (made, (operation, _)) in made.iter().flat_map(|made| OPERATIONS.map(|it| (made, it))) {
        assert_eq!(made.call(&lab.signer().api, "team", operation, HI).0, "Unauthenticated");
        assert_eq!(made.call(&app.api, "other", operation, HI).0, "Forbidden");
    }

    let count = |(caller, route): &(String, String)| {
        let log = lab.signer().process.log();
        let lines = log.lines().filter_map(|line| serde_json::from_str::<Value>(line).ok());
        let is_it =
            |it: &Value| it["caller"] == *caller && it["route"] == *route && it["outcome"] == "ok";
        lines
            .filter(is_it)
            .filter(|it| it["object"] == "team/ring" && it["kid"].is_string())
            .count()
    };
    for line in &expected {
        eventually_eq!(count(line), 2);
    }
    assert!(!lab.signer().process.log().contains("eyJ"));
}

#[test]
fn old_results_outlast_a_rotation_and_end_with_a_revocation() {
    let lab = Lab::with_signer(&[]);
    let (team, app, made) = begin(&lab);
    team.rotate("ring");
    for made in &made {
        let call = |operation, input| made.call(&app.api, "team", operation, input).1;
        assert_has(text(&call("decrypt", HI)["plaintext"]), "aGk");
        for verify in ["verify", "verify-mac"] {
            assert_eq!([HI, "aG8="].map(|it| call(verify, it)["valid"].clone()), [true, false]);
        }
    }
    let first = team.versions("ring").into_iter().filter(|version| version["version"] == 1);
    let revoke: Vec<Value> = first.map(|version| json!({"kid": version["id"]})).collect();
    team.patch(KEY_OBJECTS, "ring", json!({"spec": {"revoke": revoke}}));
    for made in &made {
        let call = |operation| made.call(&app.api, "team", operation, HI);
        eventually_eq!([call("decrypt").0, call("rewrap").0], ["Revoked"; 2]);
        assert_eq!(["verify", "verify-mac"].map(|it| call(it).1["valid"].clone()), [false; 2]);
    }
}

#[test]
fn sizes_rates_and_staleness_are_limited_alike() {
    let mut lab = Lab::on_own_cluster(&[]);
    lab.start_operator();
    let start = |name, flags: &[&str]| lab.cluster.start_signer(name, free_port(), flags).unwrap();
    let (slow, touchy) = (
        start("slow", &["--rate-limit=1", "--signer-staleness=5m"]),
        start("touchy", &["--auth-cache=10m"]),
    );
    lab.signer = Some(start("signer", &["--signer-staleness=5m"]));
    let (_, app, made) = begin(&lab);
    let (slow_api, touchy_api) =
        (slow.api.with_token(&app.token), touchy.api.with_token(&app.token));
    let too_much = base64(vec![0; (10 << 20) + 1]);
    for made in &made {
        assert_eq!(made.call(&app.api, "team", "encrypt", &too_much).0, "TooLarge");
        eventually_eq!(made.call(&slow_api, "team", "sign", HI).0, "RateLimited");
        for (operation, _) in OPERATIONS {
            eventually_eq!(made.call(&touchy_api, "team", operation, HI).0, "ok");
        }
    }

    lab.cluster.stop_api_server();
    for (made, (operation, _)) in made.iter().flat_map(|made| OPERATIONS.map(|it| (made, it))) {
        eventually_eq!(made.call(&touchy_api, "team", operation, HI).0, "SignerStale");
    }
    let health = |query| touchy.api.get(&format!("/v1/sys/health{query}")).unwrap().status;
    assert_eq!(["", "?sealedcode=299"].map(health), [503, 299]);
}
