//! Asks a device, such as a TPM, to prove that it holds a key.

use std::sync::Arc;

use keywright_keys::ledger::State;
use serde_json::Value;

use super::{
    Operation,
    audit::Outcome,
    limits::Nonce,
    session::{Context, Request},
};
use crate::{Refusal, prepared::Choice};

pub(crate) struct Attest<'a> {
    pub nonce: &'a Nonce,
    /// The name of one key of the ring.
    pub key: Option<&'a str>,
}

pub(crate) struct Attested {
    pub key_id: Arc<str>,
    pub device: Option<String>,
    pub attestation: Value,
}

impl Request for Attest<'_> {
    type Output = Attested;

    fn operation(&self) -> Operation {
        Operation::Attest
    }

    async fn perform(self, context: Context<'_>) -> Result<Attested, Refusal> {
        let ring = context.ring()?;
        let choice = Choice {
            name: self.key,
            version: context.version(),
            purpose: "can be attested",
            fits: &|_| true,
        };
        // A standby can be checked before it is trusted to sign.
        let named = context.version().and_then(|_| ring.fitting(&choice).pop());
        let chosen = match named.filter(|it| it.version.state == State::Valid) {
            Some(named) => named,
            None => ring.active(&choice, context.now())?,
        };
        Ok(Attested {
            attestation: chosen.key.loaded().await?.attest(self.nonce).await?,
            key_id: chosen.key_id.clone(),
            device: chosen.version.device.clone(),
        })
    }

    fn outcome(attested: &Attested) -> Outcome {
        Outcome::done_with(&attested.key_id)
    }
}
