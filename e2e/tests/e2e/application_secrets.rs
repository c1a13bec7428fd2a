//! The recipes of the manual, in the libraries that they are for.

use std::{fs, path::PathBuf, process::Command};

use base64::{
    Engine,
    engine::general_purpose::{STANDARD, URL_SAFE},
};
use keywright_e2e::{Http, output, repository};
use serde_json::{Value, json};

use crate::{
    interop::{TOOLS, exported},
    lab::*,
};

const RINGS: [&str; 3] = ["django", "fernet", "records"];
const ALL: [&str; 4] = ["fernet", "record", "reset", "session"];

/// The Secrets as a pod has them mounted at one moment, and what it has made with them.
struct Pod {
    mounts: PathBuf,
    made: Value,
}

impl Pod {
    fn start(web: &Space<'_>, name: &str) -> Self {
        web.lab.settle();
        let mounts = web.lab.folder.path().join(name);
        for ring in RINGS {
            let name = format!("{ring}-keys");
            let secret = web.get("secrets", &name);
            fs::create_dir_all(mounts.join(&name)).unwrap();
            for file in secret["data"].as_object().unwrap().keys() {
                fs::write(mounts.join(&name).join(file), secret_bytes(&secret, file)).unwrap();
            }
        }
        let mut pod = Self { mounts, made: Value::Null };
        pod.made = pod.run(&[])["made"].take();
        pod
    }

    fn run(&self, others: &[&Value]) -> Value {
        let mut python = Command::new(TOOLS.join("python"));
        python.env("PYTHONPATH", repository().join("examples/application-secrets"));
        python.arg("-B").arg(repository().join("e2e/interop/pod.py")).arg(&self.mounts);
        serde_json::from_str(&output(&mut python, &json!(others).to_string()).unwrap()).unwrap()
    }

    fn accepts(&self, others: &[&Value]) -> Value {
        self.run(others)["accepted"].take()
    }
}

fn apply_example(lab: &Lab) -> Space<'_> {
    let example = repository().join("examples/application-secrets.yaml");
    lab.kubectl(&["apply", "-f", example.to_str().unwrap()]);
    lab.namespace("web")
}

fn rotate(web: &Space<'_>, rings: &[&str]) {
    for ring in rings {
        web.patch(KEY_OBJECTS, ring, json!({"spec": {"rotation": {"publishAhead": "1s"}}}));
        web.keywright(&["rotate", ring, "--wait"], "").unwrap();
    }
}

#[test]
fn pods_that_see_a_rotation_at_different_times_accept_each_others_work() {
    let lab = Lab::new();
    let web = apply_example(&lab);
    RINGS.iter().for_each(|ring| web.await_ready(KEY_OBJECTS, ring));
    let first = Pod::start(&web, "first");
    rotate(&web, &RINGS);
    let second = Pod::start(&web, "second");
    rotate(&web, &RINGS);
    let third = Pod::start(&web, "third");

    // A pod has the standby, so it may be one rotation behind, and no more.
    assert_eq!(first.accepts(&[&second.made, &third.made]), json!([ALL, []]));
    assert_eq!(second.accepts(&[&first.made, &third.made]), json!([ALL, ALL]));
    let mut altered = third.made.clone();
    let record = text(&altered["record"]);
    let body = record.split('.').nth(2).unwrap();
    altered["record"] = record.replace(body, &URL_SAFE.encode([0; 20])).into();
    assert_eq!(
        third.accepts(&[&first.made, &second.made, &altered]),
        json!([ALL, ALL, ["fernet", "reset", "session"]])
    );

    for ring in RINGS {
        let id = text(&web.version(ring, 1)["id"]);
        web.keywright(&["revoke", ring, "--reason=compromised", "--wait", "--", &id], "").unwrap();
    }
    assert_eq!(Pod::start(&web, "fourth").accepts(&[&first.made, &second.made]), json!([[], ALL]));
}

#[test]
fn secrets_that_an_application_has_already_go_on_working_in_each_encoding() {
    let lab = Lab::new();
    let web = lab.namespace("web");
    let (django, fernet) = (
        "an old SECRET_KEY: #(&+$ and so on, of fifty characters or more",
        URL_SAFE.encode([251; 32]),
    );
    web.offer(
        "old",
        &[("django", django.as_bytes()), ("fernet", format!("{fernet}\n").as_bytes())],
    );
    let entry = |name: &str| {
        format!(
            "{{name: {name}, algorithm: oct, import: {{secretRef: {{name: old, key: {name}}}}}}}"
        )
    };
    let keys = format!("keys: [{}, {}, {{algorithm: ES256}}]", entry("django"), entry("fernet"));
    web.apply(&key_object("app", &format!("{keys}, export: {{secretName: app, encoding: text}}")));
    let lines =
        |file: &str| exported(&web, "app", file).lines().map(str::to_owned).collect::<Vec<_>>();
    eventually_eq!(lines("django.keys").len(), 2);
    let standby = lines("fernet.keys").remove(1);
    assert_eq!(
        (lines("django.keys")[0].as_str(), exported(&web, "app", "fernet.key")),
        (django, fernet.clone())
    );
    assert!(web.get("secrets", "app")["data"]["es256.keys"].is_null());

    rotate(&web, &["app"]);
    eventually_eq!(lines("fernet.keys").len(), 3);
    assert_eq!([&lines("fernet.keys")[0], &lines("fernet.keys")[2]], [&standby, &fernet]);
    let bytes = URL_SAFE.decode(&standby).unwrap();
    assert_eq!(bytes.len(), 32);
    for (encoding, spelled) in [
        ("hex", keywright_keys::hex(&bytes).into_bytes()),
        ("base64", STANDARD.encode(&bytes).into_bytes()),
        ("raw", bytes.clone()),
        ("base64url", standby.clone().into_bytes()),
    ] {
        web.patch(KEY_OBJECTS, "app", json!({"spec": {"export": {"encoding": encoding}}}));
        eventually_eq!(secret_bytes(&web.get("secrets", "app"), "fernet.key"), spelled);
        assert_eq!(web.get("secrets", "app")["data"]["fernet.keys"].is_null(), encoding == "raw");
    }
    assert_has(
        web.refusal(&key_object(
            "bad",
            "keys: [{algorithm: oct}], export: {secretName: b, encoding: b64}",
        )),
        "base64url",
    );

    // A ring that has ended offers nothing to sign with.
    web.patch(KEY_OBJECTS, "app", json!({"spec": {"expireAfter": "1s"}}));
    eventually_eq!(web.get("secrets", "app")["data"].as_object().unwrap().len(), 1);
}

#[test]
fn a_password_reset_token_expires_serves_one_purpose_and_its_key_is_never_published() {
    let lab = Lab::with_signer(&[]);
    let web = apply_example(&lab);
    web.apply(&key_object("api", ES256));
    web.apply(&profile("api", "keyObjects: [{name: password-reset}, {name: api}]"));
    ["api", "password-reset"].iter().for_each(|name| web.await_ready(PROFILES, name));
    let app = web.workload();
    let sign = |body: Value| text(&app.post("signingprofiles/password-reset/sign", body)["token"]);
    let token = sign(json!({"claims": {"sub": "alice", "pwd": "f3a1"}}));
    let (header, claims) = (part(&token, 0), part(&token, 1));
    assert_eq!(
        (text(&header["alg"]), text(&claims["aud"])),
        ("HS256".into(), "password-reset".into())
    );
    assert_eq!(claims["exp"].as_i64().unwrap() - claims["iat"].as_i64().unwrap(), 900);

    rotate(&web, &["password-reset"]);
    eventually!(part(&sign(json!({"claims": {}})), 0)["kid"] != header["kid"]);
    assert_eq!(app.verdict("password-reset", &token), "valid");
    assert_eq!(app.verdict("api", &token), "UnknownKid");
    assert_eq!(app.verdict("password-reset", &app.sign("api")), "UnknownKid");
    let route = "signingprofiles/password-reset/sign";
    assert_has(app.refusal(route, json!({"claims": {"aud": "login"}})), "ClaimNotAllowed");
    assert_has(app.refusal(route, json!({"claims": {}, "ttl": "16m"})), "LifetimeTooLong");
    let brief = sign(json!({"claims": {}, "ttl": "1s"}));
    eventually_eq!(app.verdict("password-reset", &brief), "Expired");

    assert!(web.get("configmaps", "password-reset-jwks").is_null());
    let public = Http::new(&lab.signer().public_url, None).unwrap();
    let served = public.get("/web/password-reset/jwks.json").unwrap().text;
    let published = format!("{served}{:?}", web.list("configmaps", ""));
    assert_has(&published, &web.signing_kid("api"));
    assert!(
        !published.contains(&text(&header["kid"])) && !published.contains("HS256"),
        "{published}"
    );
    let exporting = ["kit", "export", "--profile=password-reset", "--signed-by=api"];
    let file = lab.folder.path().join("kit.json");
    let refusal =
        web.keywright(&[&exporting[..], &[file.to_str().unwrap()]].concat(), "").unwrap_err();
    assert_has(refusal.to_string(), "has published no public key");
}
