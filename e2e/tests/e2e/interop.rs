//! Other people's verifiers.

use std::{
    fs,
    path::PathBuf,
    process::Command,
    sync::{
        LazyLock,
        atomic::{AtomicBool, Ordering},
    },
    thread,
};

use keywright_e2e::{Http, Process, free_port, output, repository};
use keywright_keys::{Algorithm, Family, Usage};
use serde_json::{Value, json};

use crate::lab::*;

pub static TOOLS: LazyLock<PathBuf> = LazyLock::new(|| {
    output(Command::new("bash").arg(repository().join("e2e/interop/tools.sh")), "")
        .unwrap()
        .trim()
        .into()
});

/// One of the jobs of `jose.py`.
pub fn python(job: &str, input: Value) -> anyhow::Result<Value> {
    let printed = output(
        Command::new(TOOLS.join("python")).arg(repository().join("e2e/interop/jose.py")).arg(job),
        &input.to_string(),
    )?;
    Ok(serde_json::from_str(&printed)?)
}

/// One of the jobs of `main.go`.
pub fn go(job: &str, input: Value) -> anyhow::Result<Value> {
    let printed = output(Command::new(TOOLS.join("go-jose")).arg(job), &input.to_string())?;
    Ok(serde_json::from_str(&printed)?)
}

pub fn exported(space: &Space<'_>, secret: &str, file: &str) -> String {
    eventually!(!space.get("secrets", secret)["data"][file].is_null());
    String::from_utf8(secret_bytes(&space.get("secrets", secret), file)).unwrap()
}

#[test]
fn tokens_of_every_algorithm_verify_in_other_libraries() {
    let lab = Lab::with_signer(&[]);
    let team = lab.namespace("team");
    let app = team.workload();
    let algorithms: Vec<Algorithm> = Algorithm::ALL
        .iter()
        .copied()
        // No JOSE library has SM2 or GOST. They meet OpenSSL, in `compliance`.
        .filter(|algorithm| algorithm.usage() == Usage::Sig && !algorithm.is_national())
        .collect();
    let name = |algorithm: &Algorithm| algorithm.name().to_lowercase();
    let manifests = algorithms.iter().map(|algorithm| {
        let name = name(algorithm);
        let export = if algorithm.is_symmetric() { format!(", export: {{secretName: {name}}}") } else { String::new() };
        key_object(&name, &format!("keys: [{{algorithm: {algorithm}}}]{export}"))
            + &profile(&name, &format!("keyObjects: [{{name: {name}}}], algorithms: [{algorithm}], token: {{issuer: 'https://id', audiences: [shop]}}"))
    });
    team.apply(&manifests.collect::<String>());

    for algorithm in &algorithms {
        let name = name(algorithm);
        let token = app.sign(&name);
        assert_eq!(app.verdict(&name, &token), "valid");
        // A MAC's key is never published. Its holders have it from the export.
        assert_eq!(
            team.get("configmaps", &format!("{name}-jwks")).is_null(),
            algorithm.is_symmetric()
        );
        let jwks = if algorithm.is_symmetric() {
            let kid = text(&part(&token, 0)["kid"]);
            eventually!(kids(&exported(&team, &name, "keys.json")).contains(&kid));
            exported(&team, &name, "keys.json")
        } else {
            team.file(&format!("{name}-jwks"), "jwks.json")
        };
        let job = |token: &str| json!({"jwks": jwks, "token": token, "alg": algorithm, "audience": "shop", "issuer": "https://id"});
        let library =
            if algorithm.family() == Family::MlDsa { "jwcrypto_verify" } else { "pyjwt_verify" };
        assert_eq!(python(library, job(&token)).unwrap()["sub"], "alice", "{algorithm}");
        if !algorithm.is_novel() {
            let go_jose = |token: &str| {
                output(&mut Command::new(TOOLS.join("go-jose")), &job(token).to_string())
            };
            assert_has(go_jose(&token).unwrap(), "alice");
            assert!(
                go_jose(&token.replacen(
                    &token.split('.').nth(1).unwrap().to_owned(),
                    &base64url("{}"),
                    1
                ))
                .is_err()
            );
        }
    }
}

#[test]
fn ciphertexts_open_in_jwcrypto_and_the_reverse() {
    let lab = Lab::with_signer(&[]);
    let team = lab.namespace("team");
    let app = team.workload();
    let algorithms = ["A128GCM", "A256GCM", "A128CBC-HS256", "A256CBC-HS512", "RSA-OAEP-256"];
    let keys = algorithms.map(|algorithm| format!("{{algorithm: {algorithm}}}")).join(", ");
    team.apply(&key_object("data", &format!("keys: [{keys}], export: {{secretName: data}}")));
    team.await_ready(KEY_OBJECTS, "data");
    let jwks = exported(&team, "data", "keys.json");
    for algorithm in algorithms {
        for aad in [Value::Null, json!(base64url("row 7"))] {
            let reply = app.post("keyobjects/data/encrypt", json!({"plaintext": base64url("hello"), "aad": aad, "key": algorithm.to_lowercase()}));
            assert_eq!(text(&reply["ciphertext"]).starts_with('{'), !aad.is_null());
            assert_eq!(
                python(
                    "jwcrypto_decrypt",
                    json!({"jwks": jwks, "ciphertext": reply["ciphertext"]})
                )
                .unwrap(),
                "hello",
                "{algorithm}"
            );
        }
    }
    let public = app.api.get("/v1/namespaces/team/keyobjects/software:data").unwrap().ok().unwrap();
    for enc in ["A256GCM", "A128CBC-HS256"] {
        let theirs =
            python("jwcrypto_encrypt", json!({"key": public, "enc": enc, "plaintext": "hi"}))
                .unwrap();
        assert_eq!(
            app.post("keyobjects/data/decrypt", json!({"ciphertext": theirs}))["plaintext"],
            base64url("hi")
        );
    }
}

#[test]
fn envoy_rejects_no_valid_token_through_ten_rotations_and_then_a_revoked_one() {
    LazyLock::force(&TOOLS);
    let lab = Lab::with_signer(&[]);
    let team = lab.namespace("team");
    team.pair(
        "api",
        "keys: [{algorithm: ES256}], rotation: {every: 3s, publishAhead: 3s, retainFor: 10m}",
    );
    let app = team.workload();
    let first = app.sign("api");
    let (_envoy, gateway) = start_envoy(&lab);
    let status = |token: &str| gateway.with_token(token).get("/").unwrap().status;

    // The ring has been rotating while Envoy started.
    let standby = team.versions("api").len() as u64;
    let stop = AtomicBool::new(false);
    let statuses = thread::scope(|scope| {
        let traffic = scope.spawn(|| {
            let mut statuses = Vec::new();
            while !stop.load(Ordering::Relaxed) {
                let token = app.sign("api");
                statuses.push((status(&token), status(&first), text(&part(&token, 0)["kid"])));
                pause(0.01);
            }
            statuses
        });
        let rotated = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| {
            (standby..=standby + 10).for_each(|number| {
                eventually_eq!(team.version("api", number)["state"], "Retained")
            });
        }));
        stop.store(true, Ordering::Relaxed);
        rotated.unwrap();
        traffic.join().unwrap()
    });
    assert_eq!(
        statuses.iter().filter(|(new, old, _)| (*new, *old) != (200, 200)).count(),
        0,
        "of {}",
        statuses.len()
    );
    assert!(
        statuses.iter().map(|(_, _, kid)| kid).collect::<std::collections::BTreeSet<_>>().len()
            > 10
    );

    team.keywright(
        &["revoke", &text(&part(&first, 0)["kid"]), "--reason=compromised", "--wait"],
        "",
    )
    .unwrap();
    eventually_eq!(status(&first), 401);
    assert_eq!(status(&app.sign("api")), 200);
}

fn start_envoy(lab: &Lab) -> (Process, Http) {
    let (port, public) = (free_port(), &lab.signer().public_url);
    let address =
        |port: u16| json!({"socket_address": {"address": "127.0.0.1", "port_value": port}});
    let filter = |name: &str, type_: &str, mut config: Value| {
        config["@type"] = json!(format!("type.googleapis.com/envoy.extensions.filters.{type_}"));
        json!({"name": name, "typed_config": config})
    };
    let remote = json!({"http_uri": {"uri": format!("{public}/team/api/jwks.json"), "cluster": "jwks", "timeout": "10s"}, "cache_duration": "1s"});
    let jwt = json!({"providers": {"keywright": {"remote_jwks": remote}}, "rules": [{"match": {"prefix": "/"}, "requires": {"provider_name": "keywright"}}]});
    let routes = json!([{"match": {"prefix": "/"}, "direct_response": {"status": 200}}]);
    let manager = json!({
        "stat_prefix": "in",
        "route_config": {"virtual_hosts": [{"name": "all", "domains": ["*"], "routes": routes}]},
        "http_filters": [filter("jwt", "http.jwt_authn.v3.JwtAuthentication", jwt), filter("router", "http.router.v3.Router", json!({}))],
    });
    let chain = json!({"filters": [filter("http", "network.http_connection_manager.v3.HttpConnectionManager", manager)]});
    let endpoint = json!({"endpoint": {"address": address(public.rsplit(':').next().unwrap().parse().unwrap())}});
    let config = json!({"static_resources": {
        "listeners": [{"address": address(port), "filter_chains": [chain]}],
        "clusters": [{"name": "jwks", "load_assignment": {"cluster_name": "jwks", "endpoints": [{"lb_endpoints": [endpoint]}]}}],
    }});
    let mut command = Command::new(TOOLS.join("envoy"));
    command.args([
        "--disable-hot-restart",
        "--concurrency",
        "1",
        "--config-yaml",
        &config.to_string(),
    ]);
    let (mut envoy, gateway) = (
        Process::start(&mut command, lab.folder.path(), "envoy").unwrap(),
        Http::new(&format!("http://127.0.0.1:{port}"), None).unwrap(),
    );
    envoy.wait_until(|| gateway.get("/").map(drop)).unwrap();
    assert_eq!(gateway.get("/").unwrap().status, 401);
    (envoy, gateway)
}

#[test]
fn the_api_server_accepts_a_token_through_oidc_discovery() {
    let settings = tempfile::NamedTempFile::new().unwrap();
    let configure = |jwt: Value| {
        fs::write(&settings, json!({"apiVersion": "apiserver.config.k8s.io/v1beta1", "kind": "AuthenticationConfiguration", "jwt": jwt}).to_string()).unwrap();
    };
    configure(json!([]));
    let mut lab =
        Lab::on_own_cluster(&["--authentication-config", settings.path().to_str().unwrap()]);
    lab.start_operator();
    lab.signer = Some(lab.cluster.start_signer("signer", lab.ports.signer, &[]).unwrap());
    let (team, issuer) = (lab.namespace("team"), format!("{}/team/api", lab.signer().url));
    team.apply(&[key_object("api", ES256), profile("api", &format!("keyObjects: [{{name: api}}], token: {{issuer: '{issuer}', audiences: [cluster]}}"))].concat());
    let token = team.workload().sign("api");
    configure(json!([{
        "issuer": {"url": issuer, "audiences": ["cluster"], "certificateAuthority": fs::read_to_string(&lab.signer().ca).unwrap()},
        "claimMappings": {"username": {"claim": "sub", "prefix": "keywright:"}},
    }]));
    let who = || {
        lab.cluster
            .api
            .with_token(&token)
            .post("/apis/authentication.k8s.io/v1/selfsubjectreviews", &json!({}))
            .unwrap()
            .json()
    };
    eventually_eq!(who()["status"]["userInfo"]["username"], "keywright:alice");
}

#[test]
fn the_client_examples_work() {
    let lab = Lab::with_signer(&[]);
    let (team, examples) = (lab.namespace("team"), repository().join("examples/clients"));
    team.pair("api", ES256);
    team.apply(&fs::read_to_string(examples.join("workload.yaml")).unwrap());
    let app = team.workload();
    app.sign("api");
    // What the kubelet would mount.
    let mount = tempfile::tempdir().unwrap();
    fs::write(
        mount.path().join("token"),
        lab.cluster.token("team", "issuer", &["keywright"]).unwrap(),
    )
    .unwrap();
    for (map, file) in
        [("keywright-ca", "ca.crt"), ("keywright-ca", "url"), ("api-jwks", "jwks.json")]
    {
        eventually!(!team.file(map, file).is_empty());
        fs::write(mount.path().join(file), team.file(map, file)).unwrap();
    }
    let run = |program: &std::ffi::OsStr, arguments: &[&str]| {
        output(
            Command::new(program)
                .args(arguments)
                .current_dir(&examples)
                .env("MOUNT", mount.path())
                .env("NAMESPACE", "team"),
            "",
        )
        .unwrap()
    };
    assert_has(run(TOOLS.join("python").as_ref(), &["client.py"]), r#""sub": "alice""#);
    assert_eq!(app.verdict("api", run("go".as_ref(), &["run", "client.go"]).trim()), "valid");
    assert_eq!(
        app.verdict(
            "api",
            &text(
                &serde_json::from_str::<Value>(&run("sh".as_ref(), &["sign.sh"])).unwrap()["token"]
            )
        ),
        "valid"
    );
}
