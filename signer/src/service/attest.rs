//! Asks a device, such as a TPM, to prove that it holds a key.

use std::sync::Arc;

use keywright_keys::usage::{Choice, Purpose};
use serde_json::Value;

use super::{
    Operation,
    audit::Outcome,
    limits::Nonce,
    session::{Context, Request},
};
use crate::Refusal;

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
        let choice = Choice::new(Purpose::Attest, self.key, context.version());
        let chosen = ring.with_key(ring.usage.attested(&choice, context.now())?)?;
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
