//! Keys on devices, through real agents: SoftHSM2, swtpm and a virtual PIV card.

mod access;
mod conformance;
mod exercise;
mod handover;
mod hsm;
mod modules;
#[allow(dead_code)]
#[path = "../../../../providers/tests/providers/openssl.rs"]
mod openssl;
mod pins;
mod queue;
mod smartcardhsm;
#[path = "../../../../providers/tests/providers/suite.rs"]
mod suite;
mod unseal;
#[path = "../../../../providers/tests/providers/uses.rs"]
mod uses;

use keywright_e2e::{Agent, CARD_SERIAL, TOKEN_LABEL, device_account};
use keywright_test_backends::{piv::Piv, softhsm::SoftHsm, swtpm::Swtpm};
use serde_json::{Value, json};

use crate::{backends::provider_condition, lab::*};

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

#[test]
fn each_device_signs_its_certificates_and_requests() {
    let lab = Lab::with_signer(&[]);
    let (hsm, tpm, card) =
        (lab.hsm("hsm"), Swtpm::start().unwrap(), Piv::start(CARD_SERIAL).unwrap());
    let agent = lab.agent("one").with_hsm(&hsm).unwrap().with_tpm(&tpm).with_card(&card);
    let (_agent, team) = (agent.started().unwrap(), lab.namespace("team"));
    let app = team.workload();
    for backend in ["pkcs11", "tpm2", "yubikey"] {
        lab.offer_device(backend, json!({}));
        crate::certificates::assert_certifies(&team, &app, backend, &["ES256"]);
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
