//! A device's word that it holds a key.

use keywright_keys::ledger::State;
use serde::Deserialize;
use serde_json::json;

use super::{Answer, Call, binary};
use crate::{Refusal, jose, prepared::Choice};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Request {
    nonce: String,
    key: Option<String>,
}

pub(super) async fn attest(call: Call<'_>) -> Result<Answer, Refusal> {
    let request: Request = call.json()?;
    let nonce = binary("nonce", &request.nonce, MAX_NONCE_BYTES)?;
    let ring = call.signer.keys.ring(call.object)?;
    let choice = Choice {
        name: request.key.as_deref(),
        version: call.version,
        purpose: "can be attested",
        fits: &|_| true,
    };
    // A standby can be checked before it is trusted to sign.
    let named = call.version.and_then(|_| ring.fitting(&choice).pop());
    let held = match named.filter(|held| held.version.state == State::Valid) {
        Some(held) => held,
        None => ring.active(&choice, call.signer.world.now())?,
    };
    let attestation = held.key.opened().await?.attest(&nonce).await?;
    let (key_id, device) = (&held.version.key.key_id, &held.version.device);
    let nonce = jose::encode(&nonce);
    let body =
        json!({"keyID": key_id, "device": device, "nonce": nonce, "attestation": attestation});
    Ok(Answer::new(&body, Some(key_id)))
}

/// Every TPM takes this much.
const MAX_NONCE_BYTES: usize = 32;
