//! Software keys under key encryption keys. The KMS is OpenBao.

mod crash;
mod dump;
mod key_objects;
mod memory;
mod passphrases;
mod readiness;
mod restored;
mod truth;

use anyhow::ensure;
use keywright_e2e::patiently;
use keywright_test_backends::Server;
use serde_json::{Value, json};

use crate::lab::*;

const KMS: &str = "{name: kms, keyObject: {namespace: keywright-system, name: kek}}";
const SAFE: &str = "{name: safe, passphrase: {secretRef: {name: safe, key: passphrase}}}";
const PASSPHRASE: &str = "correct horse battery staple";
const QUICK: &str = "rotation: {publishAhead: 0s}";

/// The KeyProvider `software` of a lab.
struct Software<'a>(&'a Lab);

impl Software<'_> {
    fn set_keks(&self, keks: &[&str]) {
        let spec = format!("backend: software, keks: [{}]", keks.join(", "));
        self.0.system().apply(&manifest("KeyProvider", "software", &spec));
    }

    fn get(&self) -> Value {
        self.0.cluster.api.get("/apis/keywright.dev/v1/keyproviders/software").unwrap().json()
    }

    fn status(&self) -> Value {
        self.get()["status"].take()
    }

    /// Waits for a true condition of the present generation, and returns its message.
    #[track_caller]
    fn await_condition(&self, type_: &str, reason: &str) -> String {
        let found = patiently(|| {
            let provider = self.get();
            let found = items(&provider["status"]["conditions"]).iter().find(|condition| {
                (&condition["type"], &condition["reason"]) == (&json!(type_), &json!(reason))
                    && condition["status"] == "True"
                    && condition["observedGeneration"] == provider["metadata"]["generation"]
            });
            ensure!(found.is_some(), "not {type_} {reason}: {}", provider["status"]);
            Ok(text(&found.unwrap()["message"]))
        });
        found.unwrap()
    }

    #[track_caller]
    fn await_ready(&self) {
        self.await_condition("Ready", "Available");
    }

    /// Name, state and count of each KEK, sorted.
    fn keks(&self) -> Vec<String> {
        let line = |kek: &Value| {
            format!("{} {} {}", text(&kek["name"]), text(&kek["state"]), kek["seals"])
        };
        let mut lines: Vec<String> = items(&self.status()["keks"]).iter().map(line).collect();
        lines.sort();
        lines
    }
}

/// Starts OpenBao, with the KeyObject `kek` in it.
fn start_kms(lab: &Lab, algorithm: &str) -> Server {
    let server = Server::start("vault").unwrap();
    let mut account = server.access.account.clone();
    account.spec["checkEvery"] = json!("1h");
    lab.cluster.apply_provider("vault", &account).unwrap();
    let spec = format!("keyID: 'vault:kek', keys: [{{algorithm: {algorithm}}}], {QUICK}");
    lab.system().apply(&key_object("kek", &spec));
    eventually_eq!(lab.system().versions("kek").len(), 2);
    server
}

fn set_passphrase(lab: &Lab, entries: Value) {
    let secret = json!({"apiVersion": "v1", "kind": "Secret", "metadata": {"name": "safe"}, "stringData": entries});
    let verb = if lab.system().get("secrets", "safe").is_null() { "create" } else { "replace" };
    lab.system().kubectl(&[verb, "-f", "-"], &secret.to_string()).unwrap();
}

/// Replaces the signer with one that has opened nothing, and returns a caller of it in `team`.
fn cold_signer(lab: &mut Lab) -> Workload {
    lab.signer = None;
    let flags = ["--signer-staleness=5m", "--unseal-wait=0s"];
    lab.signer = Some(lab.cluster.start_signer("signer", lab.ports.signer, &flags).unwrap());
    lab.namespace("team").workload()
}

fn restart_operator(lab: &mut Lab) {
    let terms = |lab: &Lab| {
        let log = std::fs::read_to_string(lab.folder.path().join("operator.log")).unwrap();
        log.matches("the controllers are running").count()
    };
    lab.kill_operator();
    let before = terms(lab);
    lab.operator = Some(lab.cluster.start_operator("operator", lab.ports, &[]).unwrap());
    eventually!(terms(lab) > before);
}

/// The stored handle of each software key that still has one, in every ledger.
fn handles(lab: &Lab) -> Vec<String> {
    let secrets = lab.system().list("secrets", "keywright.dev/kind%3Dledger");
    let mut handles = Vec::new();
    for secret in &secrets {
        let ledger: Value = serde_json::from_slice(&secret_bytes(secret, "ledger.json")).unwrap();
        let versions = items(&ledger["record"]["versions"]).iter();
        let ours = versions.filter(|version| version["key"]["provider"] == "software");
        handles.extend(ours.filter_map(|it| it["material"].as_object()?.values().next().map(text)));
    }
    handles
}

/// The seals that those are under, with `plain` for none.
fn seals(lab: &Lab) -> std::collections::BTreeSet<String> {
    handles(lab).iter().map(|handle| handle.split(':').nth(1).unwrap_or("plain").into()).collect()
}

fn mac(app: &Workload, object: &str, key: &str) -> String {
    let request = json!({"data": base64url("hello"), "key": key});
    text(&app.post(&format!("keyobjects/{object}/mac"), request)["signature"])
}
