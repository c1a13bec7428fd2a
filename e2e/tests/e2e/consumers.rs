//! Prometheus, HAProxy, Nimbus and panva's jose, as they come. These tests are `make test-clients`.

use std::{
    fs,
    io::{BufRead, BufReader, Write},
    net::TcpListener,
    os::unix::fs::symlink,
    path::{Path, PathBuf},
    process::Command,
    sync::{
        Arc, LazyLock, Mutex,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    thread,
};

use keywright_e2e::{Http, Process, free_port, output, repository};
use serde_json::{Value, json};

use crate::{
    certificates::certified_profile, interop::python, lab::*, oauth::with_endpoint,
    users_files::import_without_kid,
};

static PROGRAMS: LazyLock<PathBuf> = LazyLock::new(|| {
    let script = repository().join("e2e/consumers/tools.sh");
    output(Command::new("bash").arg(script), "").unwrap().trim().into()
});

/// A service that answers every request, and keeps the bearer tokens that it has seen.
fn start_service() -> (String, Arc<Mutex<Vec<String>>>) {
    let (listener, seen) =
        (TcpListener::bind("127.0.0.1:0").unwrap(), Arc::<Mutex<Vec<String>>>::default());
    let (address, tokens) = (listener.local_addr().unwrap().to_string(), seen.clone());
    thread::spawn(move || {
        for mut stream in listener.incoming().flatten() {
            let head = BufReader::new(&stream)
                .lines()
                .map_while(Result::ok)
                .take_while(|it| !it.is_empty());
            tokens
                .lock()
                .unwrap()
                .extend(head.filter_map(|it| Some(it.split_once("Bearer ")?.1.to_owned())));
            _ = stream.write_all(
                b"HTTP/1.1 200 OK\r\nconnection: close\r\ncontent-length: 9\r\n\r\norders 7\n",
            );
        }
    });
    (address, seen)
}

/// The example's HAProxy before a service, with a folder that follows the ConfigMap `api-jwks`.
struct Gate {
    process: Process,
    address: String,
    keys: PathBuf,
}

impl Gate {
    fn start(team: &Space<'_>, upstream: &str) -> Self {
        team.patch(PROFILES, "api", json!({"spec": {"publish": {"pemFiles": true}}}));
        eventually!(
            team.kids("api-jwks")
                .iter()
                .all(|kid| !team.file("api-jwks", &format!("{kid}.pem")).is_empty())
        );
        let (folder, address) = (team.lab.folder.path(), format!("127.0.0.1:{}", free_port()));
        let keys = folder.join("keys");
        mount(team, &keys);
        let mut command = Command::new(repository().join("examples/haproxy/run.sh"));
        command.env("PATH", format!("{}:{}", PROGRAMS.display(), std::env::var("PATH").unwrap()));
        command.env("KEYS", &keys).envs([
            ("BIND", &*address),
            ("UPSTREAM", upstream),
            ("ISSUER", "https://id"),
        ]);
        let gate = Self {
            process: Process::start(&mut command, folder, "haproxy").unwrap(),
            address,
            keys,
        };
        eventually_eq!(gate.status("none"), Some(401));
        gate
    }

    fn status(&self, token: &str) -> Option<u16> {
        let http = Http::new(&format!("http://{}", self.address), None).unwrap();
        http.with_token(token).get("/").ok().map(|reply| reply.status)
    }
}

impl Drop for Gate {
    /// The script ends HAProxy, unless it is killed outright.
    fn drop(&mut self) {
        _ = self.process.signal("TERM");
        _ = self.process.wait();
        if thread::panicking() {
            println!("{}", self.process.log());
        }
    }
}

/// As the kubelet does it: all files change with one rename.
fn mount(team: &Space<'_>, link: &Path) {
    let map = team.get("configmaps", "api-jwks");
    let folder = link.with_extension(text(&map["metadata"]["resourceVersion"]));
    if fs::create_dir(&folder).is_ok() {
        let files = map["data"].as_object().unwrap();
        files
            .iter()
            .for_each(|(name, contents)| fs::write(folder.join(name), text(contents)).unwrap());
        symlink(&folder, link.with_extension("next")).unwrap();
        fs::rename(link.with_extension("next"), link).unwrap();
    }
}

#[test]
#[ignore = "needs HAProxy"]
fn haproxy_rejects_no_token_through_two_rotations_and_then_a_revoked_keys() {
    let lab = Lab::with_signer(&[]);
    let team = lab.namespace("team");
    with_endpoint(&team, "maxTTL: 10m");
    team.patch(KEY_OBJECTS, "api", json!({"spec": {"rotation": {"publishAhead": "5s"}}}));
    let (app, gate) = (team.workload(), Gate::start(&team, &start_service().0));
    let (first, is_over) = (app.sign("api"), AtomicBool::new(false));
    let answers = thread::scope(|scope| {
        let traffic = scope.spawn(|| {
            let mut answers = Vec::new();
            while !is_over.load(Relaxed) {
                mount(&team, &gate.keys);
                answers.extend(
                    [first.clone(), app.sign("api")].map(|it| (kid(&it), gate.status(&it))),
                );
                pause(0.05);
            }
            answers
        });
        let rotated = scope.spawn(|| {
            (0..2).for_each(|_| team.rotate("api"));
            pause(2.0);
        });
        let rotated = rotated.join();
        is_over.store(true, Relaxed);
        rotated.unwrap();
        traffic.join().unwrap()
    });
    let distinct: std::collections::BTreeSet<_> = answers.iter().collect();
    assert!(
        distinct.len() == 3 && distinct.iter().all(|(_, status)| *status == Some(200)),
        "{distinct:?}"
    );
    println!("{} requests, none rejected", answers.len());

    let leaked = app.sign("api");
    team.keywright(&["revoke", "api", "--reason=compromised", "--wait", "--", &kid(&leaked)], "")
        .unwrap();
    assert_eq!(team.file("api-jwks", &format!("{}.pem", kid(&leaked))), "");
    mount(&team, &gate.keys);
    eventually_eq!(gate.status(&leaked), Some(401));
    assert_eq!([first, app.sign("api")].map(|token| gate.status(&token)), [Some(200); 2]);
    let brief =
        text(&app.post("signingprofiles/api/sign", json!({"claims": {}, "ttl": "1s"}))["token"]);
    eventually_eq!(gate.status(&brief), Some(401));
}

#[test]
#[ignore = "needs Prometheus and HAProxy"]
fn prometheus_scrapes_a_protected_target_and_follows_its_projected_token() {
    let lab = Lab::with_signer(&[]);
    let team = lab.namespace("team");
    let (folder, (service, seen)) = (lab.folder.path(), start_service());
    fs::write(folder.join("token"), with_endpoint(&team, "scopes: [read], maxTTL: 12s")).unwrap();
    let gate = Gate::start(&team, &service);
    let oauth = json!({
        "client_id": "prometheus", "client_secret_file": folder.join("token"), "scopes": ["read"],
        "token_url": format!("{}/v1/namespaces/team/signingprofiles/api/token", lab.signer().url),
        "tls_config": {"ca_file": lab.signer().ca},
    });
    let job = json!({"job_name": "shop", "scrape_interval": "1s", "oauth2": oauth, "static_configs": [{"targets": [gate.address]}]});
    let prometheus = Prometheus::start(folder, &job);
    let value = |query: &str| prometheus.query(query)[0]["value"][1].clone();
    eventually_eq!(value("orders"), "7");

    let subject = || text(&part(seen.lock().unwrap().last().unwrap(), 1)["sub"]);
    assert_eq!(subject(), "system:serviceaccount:team:reader");
    fs::write(folder.join("next"), team.account_with("second", &["token"])).unwrap();
    fs::rename(folder.join("next"), folder.join("token")).unwrap();
    eventually_eq!(subject(), "system:serviceaccount:team:second");
    assert_eq!(value("up"), "1");
}

#[test]
#[ignore = "needs Prometheus"]
fn each_query_of_the_dashboard_has_an_answer_in_prometheus() {
    let lab = Lab::with_signer(&[]);
    let team = lab.namespace("team");
    team.pair("api", "keys: [{algorithm: ES256}], rotation: {every: 20d, publishAhead: 0s}");
    team.pair(
        "held",
        &format!("{ES256}, rotation: {{every: 1s, publishAhead: 0s, approval: Manual}}"),
    );
    let policy = json!({"apiVersion": "keywright.dev/v1", "kind": "KeyPolicy", "metadata": {"name": "company"}, "spec": {"action": "Warn", "algorithms": ["EdDSA"]}});
    team.apply(&policy.to_string());
    let targets = [&lab.operator.as_ref().unwrap().health_address, &lab.signer().health_address];
    let job = json!({"job_name": "keywright", "scrape_interval": "1s", "static_configs": [{"targets": targets}]});
    let (prometheus, app) = (Prometheus::start(lab.folder.path(), &job), team.workload());
    eventually!(prometheus.query("keywright_leader")[0].is_object());
    team.rotate("api");

    let dashboard = fs::read(repository().join("charts/keywright/files/dashboard.json")).unwrap();
    let dashboard: Value = serde_json::from_slice(&dashboard).unwrap();
    let panel = |panel: &Value| -> Vec<String> {
        app.sign("api");
        let ask = |target: &Value| {
            let answer = prometheus.query(&text(&target["expr"]).replace("$__rate_interval", "1m"));
            let values = answer.as_array().into_iter().flatten();
            let values: Vec<_> = values.map(|series| text(&series["value"][1])).collect();
            values.join(" ")
        };
        items(&panel["targets"]).iter().map(ask).collect()
    };
    let panels = items(&dashboard["panels"]);
    for it in panels {
        eventually!(panel(it).iter().all(|values| !values.is_empty()));
    }
    let shows = |title| panel(panels.iter().find(|it| it["title"] == title).unwrap()).join(" ");
    eventually_eq!(shows("Keys by age"), "2 0 0 0 0 0");
    eventually_eq!(shows("Policy violations"), "2");
    assert!(shows("Next rotation within").contains("0 1 0 0 0"));
    let held = prometheus.query("keywright_rings_held > 0");
    assert_eq!(held[0]["metric"]["reason"], "AwaitingApproval");
}

struct Prometheus {
    _process: Process,
    api: Http,
}

impl Prometheus {
    fn start(folder: &Path, job: &Value) -> Self {
        fs::write(folder.join("prometheus.yml"), json!({"scrape_configs": [job]}).to_string())
            .unwrap();
        let address = format!("127.0.0.1:{}", free_port());
        let mut command = Command::new(PROGRAMS.join("prometheus"));
        command.args(["--config.file=prometheus.yml", "--storage.tsdb.path=data"]);
        command.args(["--web.listen-address", &address]).current_dir(folder);
        let process = Process::start(&mut command, folder, "prometheus").unwrap();
        Self { _process: process, api: Http::new(&format!("http://{address}"), None).unwrap() }
    }

    /// The series that answer a query.
    fn query(&self, query: &str) -> Value {
        let encoded: String = query.bytes().map(|byte| format!("%{byte:02X}")).collect();
        let reply = self.api.get(&format!("/api/v1/query?query={encoded}"));
        reply.map_or(Value::Null, |it| it.json()["data"]["result"].clone())
    }
}

#[test]
#[ignore = "needs Java and Nimbus"]
fn nimbus_picks_the_key_by_its_thumbprints_from_a_set_of_before_the_rotation() {
    let lab = Lab::with_signer(&[]);
    let team = lab.namespace("team");
    let (app, set) = (team.workload(), lab.folder.path().join("jwks.json"));
    for algorithm in ["RS256", "PS256", "ES256"] {
        let name = algorithm.to_lowercase();
        team.apply(&certified_profile(&name, algorithm));
        team.quick_keys(
            &name,
            &format!("{{algorithm: {algorithm}, certificate: {{subject: CN=shop}}}}"),
        );
        let before = app.sign(&name);
        lab.settle();
        fs::write(&set, team.file(&format!("{name}-jwks"), "jwks.json")).unwrap();
        team.rotate(&name);
        eventually!(kid(&app.sign(&name)) != kid(&before));
        for token in [before, app.sign(&name)] {
            let mut java = Command::new("java");
            java.arg("-cp")
                .arg(PROGRAMS.join("nimbus.jar"))
                .arg(repository().join("e2e/consumers/ByThumbprint.java"));
            assert_eq!(output(java.arg(&set).arg(token), "").unwrap(), "alice\n");
        }
    }
}

#[test]
#[ignore = "needs Node.js and jose"]
fn jose_takes_tokens_with_no_kid_through_a_move_and_tokens_whose_claims_were_null() {
    let mut lab = Lab::with_signer(&[]);
    let jose = |lab: &Lab, token: &str| {
        let script = "import * as jose from 'jose'; const [set, token] = process.argv.slice(1);
            await jose.jwtVerify(token, jose.createLocalJWKSet(JSON.parse(set)))";
        let mut node = Command::new("node");
        node.args([
            "--input-type=module",
            "-e",
            script,
            &lab.namespace("team").file("api-jwks", "jwks.json"),
            token,
        ]);
        output(node.current_dir(&*PROGRAMS), "")
    };
    let old = import_without_kid(&lab.namespace("team"), " --no-kid");
    lab.restart();
    lab.settle();
    let team = lab.namespace("team");
    let claims = json!({"claims": {"nbf": null, "sub": null, "aud": null, "iss": null}});
    let new = text(&team.workload().post("signingprofiles/api/sign", claims)["token"]);
    python("pyjwt_verify", json!({"jwks": team.file("api-jwks", "jwks.json"), "token": new}))
        .unwrap();
    jose(&lab, &old).unwrap();
    jose(&lab, &new).unwrap();

    let rotation = json!({"standby": true, "publishAhead": "1s"});
    team.patch(KEY_OBJECTS, "api", json!({"spec": {"suspend": false, "rotation": rotation}}));
    team.rotate("api");
    jose(&lab, &new).unwrap();
    assert_has(jose(&lab, &old).unwrap_err().to_string(), "multiple matching keys");
}
