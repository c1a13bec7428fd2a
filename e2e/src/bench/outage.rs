//! `make outage`: what goes on while there is no control plane, and how soon the rest comes back.

use std::{
    thread,
    time::{Duration, Instant},
};

use anyhow::Context;
use serde_json::{Value, json};

use super::Bench;
use crate::{Http, Process, Reply, Signer, free_port, patiently, setting};

/// One request, which is made again and again.
struct Probe {
    name: String,
    api: Http,
    path: String,
    /// A GET has none.
    body: Option<Value>,
    last: String,
}

/// Stops etcd and the API server for `MINUTES`, and prints each change in the signers' answers.
pub fn run() -> anyhow::Result<()> {
    let length = Duration::from_secs(setting("MINUTES", 60)? as u64 * 60);
    let mut bench = Bench::new()?;
    let operator = bench.operator()?;
    let keys = json!([{"algorithm": "ES256"}, {"algorithm": "A256GCM"}]);
    let rotation = json!({"every": "3m", "publishAhead": "30s", "retainFor": "3h"});
    let spec = json!({"keys": keys, "rotation": rotation});
    bench.create_pair("default", "api", spec, json!({"token": {"maxTTL": "2h"}}))?;
    let (mut signers, mut probes) = (Vec::new(), Vec::new());
    for staleness in ["5m", "2h"] {
        let flags = [&*format!("--signer-staleness={staleness}"), "--clock-skew=60s"];
        signers.push(bench.start_signer(staleness, free_port(), &flags)?);
        probes.extend(probes_of(&bench, &signers[signers.len() - 1], staleness)?);
    }
    probes.push(Probe::new("operator: readiness", &operator.health, "/readyz", None));
    let mut newcomer = bench.keywright()?;
    let kubeconfig = bench.kubeconfig_of("keywright-system", "keywright-signer")?;
    newcomer.args(["signer", "--kubeconfig"]).arg(kubeconfig);
    newcomer
        .args(["--listen", "--public-listen", "--health-listen"].map(|it| format!("{it}={ANY}")));

    bench.cluster.stop_api_server();
    bench.cluster.stop_etcd();
    let began = Instant::now();
    let mut newcomer = Process::start(&mut newcomer, &bench.folder, "newcomer")?;
    thread::scope(|scope| {
        scope.spawn(|| {
            let status = newcomer.wait().map_or("goes on".into(), |it| format!("ends with {it}"));
            println!("{:>5}s a signer that starts now {status}", began.elapsed().as_secs());
        });
        watch(&mut probes, length);
    });
    for (name, process) in [("operator", &operator.process), ("signer", &signers[1].process)] {
        let (mib, files, cpu) = (process.peak_mib()?, process.open_files()?, process.cpu_time()?);
        println!("The {name} has taken {mib:.0} MiB and {cpu:.1?} of CPU, and has {files} files");
    }
    bench.cluster.start_control_plane()?;
    println!("The control plane is back");
    watch(&mut probes, Duration::from_secs(60));
    Ok(())
}

fn probes_of(bench: &Bench, signer: &Signer, staleness: &str) -> anyhow::Result<Vec<Probe>> {
    let [known, new] = [bench.caller("known")?, bench.caller("new")?];
    let [known, new] = [known, new].map(|token| signer.api.with_token(&token));
    let [profile, ring] = ["signingprofiles", "keyobjects"]
        .map(|resource| move |verb: &str| format!("/v1/namespaces/default/{resource}/api/{verb}"));
    let ask = |path: String, body: &Value| patiently(|| known.post(&path, body)?.ok());
    let (claims, plaintext) = (json!({"claims": {}, "ttl": "2h"}), json!({"plaintext": "YQ"}));
    let token = json!({"token": ask(profile("sign"), &claims)?["token"]});
    let ciphertext = json!({"ciphertext": ask(ring("encrypt"), &plaintext)?["ciphertext"]});
    ask(profile("verify"), &token)?;
    ask(ring("decrypt"), &ciphertext)?;
    let public = Http::new(&signer.public_url, None)?;
    let probe = |what: &str, api: &Http, path: &str, body| {
        Probe::new(&format!("staleness {staleness}: {what}"), api, path, body)
    };
    Ok(vec![
        probe("sign", &known, &profile("sign"), Some(claims.clone())),
        probe("sign, with a new token", &new, &profile("sign"), Some(claims)),
        probe("verify", &known, &profile("verify"), Some(token)),
        probe("encrypt", &known, &ring("encrypt"), Some(plaintext)),
        probe("decrypt", &known, &ring("decrypt"), Some(ciphertext)),
        probe("the public JWKS", &public, "/default/api/jwks.json", None),
        probe("readiness", &signer.health, "/readyz", None),
        probe("liveness", &signer.health, "/healthz", None),
    ])
}

fn watch(probes: &mut [Probe], length: Duration) {
    let began = Instant::now();
    while began.elapsed() < length {
        for probe in probes.iter_mut() {
            let answer = probe.ask().unwrap_or_else(|error| format!("{error:#}"));
            if answer != probe.last {
                println!("{:>5}s {}: {answer}", began.elapsed().as_secs(), probe.name);
                probe.last = answer;
            }
        }
        thread::sleep(Duration::from_secs(1));
    }
}

impl Probe {
    fn new(name: &str, api: &Http, path: &str, body: Option<Value>) -> Self {
        Self { name: name.into(), api: api.clone(), path: path.into(), body, last: String::new() }
    }

    /// The status, with the reason or the key.
    fn ask(&self) -> anyhow::Result<String> {
        let reply: Reply = match &self.body {
            Some(body) => self.api.post(&self.path, body),
            None => self.api.get(&self.path),
        }
        .context("no reply")?;
        let json = reply.json();
        let detail = ["reason", "kid", "keyID"].iter().find_map(|name| json[name].as_str());
        Ok(format!("{} {}", reply.status, detail.unwrap_or_default()))
    }
}

const ANY: &str = "127.0.0.1:0";
