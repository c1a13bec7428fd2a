//! Keys on devices, through real agents: SoftHSM2, swtpm and a virtual PIV card.

mod access;
mod conformance;
mod handover;
mod hsm;
#[allow(dead_code)]
#[path = "../../../../providers/tests/providers/openssl.rs"]
mod openssl;
mod pins;
mod smartcardhsm;
#[path = "../../../../providers/tests/providers/suite.rs"]
mod suite;
#[path = "../../../../providers/tests/providers/uses.rs"]
mod uses;

use std::{
    collections::BTreeSet,
    sync::atomic::{AtomicBool, AtomicUsize, Ordering},
    thread,
    time::Instant,
};

use keywright_e2e::{Agent, CARD_SERIAL, TOKEN_LABEL, device_account};
use keywright_test_backends::{piv::Piv, softhsm::SoftHsm, swtpm::Swtpm};
use serde_json::{Value, json};

use crate::{
    backends::{assert_verified, provider_condition},
    lab::*,
};

impl Lab {
    fn agent(&self, node: &str) -> Agent {
        self.cluster.agent(node).unwrap()
    }

    /// A SoftHSM2 of its own, with one token.
    fn hsm(&self, name: &str) -> SoftHsm {
        SoftHsm::create(&self.folder.path().join(name), &[TOKEN_LABEL]).unwrap()
    }

    /// Applies the KeyProvider of an emulated device, with these fields added.
    fn offer_device(&self, backend: &str, fields: Value) {
        let mut account = device_account(backend);
        account.spec.as_object_mut().unwrap().extend(fields.as_object().unwrap().clone());
        self.cluster.apply_provider(backend, &account).unwrap();
    }

    fn devices(&self, provider: &str) -> Vec<Value> {
        let path = format!("/apis/keywright.dev/v1/keyproviders/{provider}");
        items(&self.cluster.api.get(&path).unwrap().json()["status"]["devices"]).to_vec()
    }

    /// The node of each of a provider's devices that is ready.
    fn ready_nodes(&self, provider: &str) -> Vec<String> {
        let ready = self.devices(provider).into_iter().filter(|device| device["ready"] == true);
        ready.map(|device| text(&device["node"])).collect()
    }

    /// The node whose device holds a version in a status.
    fn node_of(&self, version: &Value) -> String {
        let devices = self.devices(&text(&version["provider"]));
        text(&devices.iter().find(|device| device["id"] == version["device"]).unwrap()["node"])
    }
}

/// How many private and secret keys a token has, by OpenSC's count.
fn keys_in(hsm: &SoftHsm) -> usize {
    let listing = hsm.tool(TOKEN_LABEL, &["--list-objects"]).unwrap();
    listing.matches("Private Key Object").count() + listing.matches("Secret Key Object").count()
}

fn signal(agent: &Agent, name: &str) {
    agent.process.as_ref().unwrap().signal(name).unwrap();
}

fn kid(token: &str) -> String {
    text(&part(token, 0)["kid"])
}

/// What a workload got while `meanwhile` ran.
struct Traffic {
    /// Each token, after the set that a verifier had fetched before it.
    signed: Vec<(String, String)>,
    refusals: Vec<Value>,
    /// In seconds, between two tokens.
    longest_gap: f64,
}

impl Traffic {
    fn during(team: &Space<'_>, workload: &Workload, meanwhile: impl FnOnce() + Send) -> Self {
        let (is_over, count) = (AtomicBool::new(false), AtomicUsize::new(0));
        let sign = || {
            let mut traffic = Self { signed: Vec::new(), refusals: Vec::new(), longest_gap: 0.0 };
            let mut last = Instant::now();
            while !is_over.load(Ordering::Relaxed) {
                let set = team.file("api-jwks", "jwks.json");
                let (status, reply) =
                    workload.try_post("signingprofiles/api/sign", json!({"claims": {}}));
                traffic.longest_gap = traffic.longest_gap.max(last.elapsed().as_secs_f64());
                if status == 200 {
                    traffic.signed.push((set, text(&reply["token"])));
                    last = Instant::now();
                    count.fetch_add(1, Ordering::Relaxed);
                } else {
                    traffic.refusals.push(reply);
                }
                pause(0.1);
            }
            traffic
        };
        // The next token may have been asked for already, so it takes two.
        let await_fresh_token = || {
            let so_far = count.load(Ordering::Relaxed);
            eventually!(count.load(Ordering::Relaxed) >= so_far + 2);
        };
        let between_tokens = || {
            await_fresh_token();
            meanwhile();
            await_fresh_token();
        };
        thread::scope(|scope| {
            let (signing, result) = (scope.spawn(sign), scope.spawn(between_tokens).join());
            pause(0.5);
            is_over.store(true, Ordering::Relaxed);
            result.unwrap();
            signing.join().unwrap()
        })
    }

    /// Has PyJWT check every token against the earlier set and the present one, and the signer
    /// check one of each key. Returns how many keys signed.
    fn assert_verifies(&self, team: &Space<'_>, workload: &Workload) -> usize {
        let last = team.file("api-jwks", "jwks.json");
        let now = self.signed.iter().map(|(_, token)| (last.clone(), token.clone()));
        assert_verified(team.lab, &now.chain(self.signed.clone()).collect::<Vec<_>>());
        let mut kids = BTreeSet::new();
        for (_, token) in self.signed.iter().filter(|(_, token)| kids.insert(kid(token))) {
            assert_eq!(workload.verdict("api", token), "valid");
        }
        kids.len()
    }
}
