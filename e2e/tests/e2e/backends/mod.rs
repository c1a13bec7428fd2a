//! Keys in Vault, AWS, Google and Azure: each a local server behind a fault proxy.

mod adoption;
mod crashes;
mod moving;
mod setup;
mod troubles;

use std::{collections::BTreeSet, thread};

use keywright_test_backends::{Account, BACKENDS, Server};
use serde_json::{Value, json};

pub use self::moving::assert_verified;
use crate::lab::*;

/// A backend that a lab has a KeyProvider for, under the backend's name.
struct Remote {
    name: &'static str,
    server: Server,
}

impl Remote {
    fn all(lab: &Lab) -> [Self; 4] {
        thread::scope(|scope| {
            BACKENDS
                .map(|name| scope.spawn(move || Server::start(name).unwrap()))
                .map(|started| started.join().unwrap())
        })
        .map(|server| Self::of(lab, server))
    }

    fn start(lab: &Lab, name: &str) -> Self {
        Self::of(lab, Server::start(name).unwrap())
    }

    fn of(lab: &Lab, server: Server) -> Self {
        let name = BACKENDS
            .into_iter()
            .find(|name| server.access.account.spec["backend"] == *name)
            .unwrap();
        let remote = Self { name, server };
        remote.offer(lab, json!({}));
        remote
    }

    /// Applies its KeyProvider, with these fields added.
    fn offer(&self, lab: &Lab, fields: Value) {
        let mut account = self.server.access.account.clone();
        account.spec.as_object_mut().unwrap().extend(fields.as_object().unwrap().clone());
        lab.cluster.apply_provider(self.name, &account).unwrap();
    }

    /// The spec of a KeyObject here, with these fields added.
    fn spec(&self, fields: &str) -> String {
        format!("{ES256}, providerRef: {{name: {}}}, {fields}", self.name)
    }

    fn ask(&self, method: &str, arguments: Value) -> Value {
        self.server.ask(method, arguments).unwrap()
    }

    /// The version id in the name of each live key, twice if it has two.
    fn held(&self) -> Vec<String> {
        let mut ids: Vec<String> = self
            .server
            .live_keys()
            .unwrap()
            .iter()
            .map(|name| name.rsplit('-').next().unwrap().into())
            .collect();
        ids.sort();
        ids
    }

    /// The ids of the versions that the lab's ledgers say are here.
    fn recorded(&self, lab: &Lab) -> Vec<String> {
        let secrets = lab.system().list("secrets", "keywright.dev/kind%3Dledger");
        let ledgers: Vec<Value> = secrets
            .iter()
            .map(|secret| serde_json::from_slice(&secret_bytes(secret, "ledger.json")).unwrap())
            .collect();
        let versions = ledgers.iter().flat_map(|ledger| items(&ledger["record"]["versions"]));
        let here = versions.filter(|version| {
            version["key"]["provider"] == self.name && version["material"] != "destroyed"
        });
        here.map(|version| text(&version["key"]["id"]))
            .collect::<BTreeSet<_>>()
            .into_iter()
            .collect()
    }

    /// The backend's name for a version in a status.
    fn name_of(&self, version: &Value) -> String {
        self.server
            .live_keys()
            .unwrap()
            .into_iter()
            .find(|name| name.ends_with(&text(&version["id"])))
            .unwrap()
    }

    /// Has each of these steps done once and never answered.
    fn stall(&self, steps: &[&str]) {
        steps.iter().for_each(|step| self.server.inject(step, "stall", 1).unwrap());
    }

    fn await_faults(&self) {
        eventually_eq!(self.ask("unspent", json!([])), json!([]));
    }
}

#[test]
fn each_remote_backend_signs_its_certificates_and_requests() {
    let lab = Lab::with_signer(&[]);
    let team = lab.namespace("team");
    let app = team.workload();
    for remote in Remote::all(&lab).iter() {
        crate::certificates::assert_certifies(&team, &app, remote.name, &["ES256", "PS256"]);
    }
}

/// A KeyProvider's condition of this type, if it is true.
pub fn provider_condition(lab: &Lab, name: &str, type_: &str) -> Value {
    let provider =
        lab.cluster.api.get(&format!("/apis/keywright.dev/v1/keyproviders/{name}")).unwrap().json();
    let is_it = |condition: &&Value| condition["type"] == type_ && condition["status"] == "True";
    items(&provider["status"]["conditions"]).iter().find(is_it).cloned().unwrap_or_default()
}

const QUICK: &str = "rotation: {publishAhead: 0s}";
