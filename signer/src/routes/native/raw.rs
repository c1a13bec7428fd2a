//! The JSON of bare signatures and MACs, attestations, public keys and random bytes.

use std::borrow::Cow;

use keywright_keys::Algorithm;
use serde::Deserialize;
use serde_json::json;

use super::fields::{Input, binary, missing_object_or, to_json};
use crate::{
    Refusal, jose,
    service::{Attest, GetPublicKey, Message, Random, Scheme, Session, Sign, Verify, Wanted},
};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct SignatureRequest<'a> {
    #[serde(borrow)]
    data: Option<Cow<'a, str>>,
    digest: Option<String>,
    key: Option<String>,
    signature: Option<String>,
    #[serde(rename = "keyID")]
    key_id: Option<String>,
    alg: Option<Algorithm>,
}

impl SignatureRequest<'_> {
    fn message(&self) -> Result<Message, Refusal> {
        match (&self.data, &self.digest) {
            (Some(data), None) => binary("data", data).map(Message::Data),
            (None, Some(digest)) => binary("digest", digest).map(Message::Digest),
            _ => Err(Refusal::invalid("give either data or digest")),
        }
    }
}

pub(super) async fn sign(
    session: &mut Session<'_>,
    input: Input<'_>,
    scheme: Scheme,
) -> Result<String, Refusal> {
    let request: SignatureRequest<'_> = input.json()?;
    if request.signature.is_some() || request.key_id.is_some() {
        return Err(Refusal::invalid(
            "signature and keyID are for verifying; the active version signs",
        ));
    }
    let (message, key) = (request.message()?, request.key.as_deref());
    let sign = Sign { scheme, message, key, algorithm: request.alg, version: Wanted::Active };
    let signed = session.perform(sign).await?;
    let signature = jose::encode(&signed.signature);
    Ok(to_json(&json!({"signature": signature, "keyID": signed.key_id, "alg": signed.algorithm})))
}

pub(super) async fn verify(
    session: &mut Session<'_>,
    input: Input<'_>,
    scheme: Scheme,
) -> Result<String, Refusal> {
    let request: SignatureRequest<'_> = input.json()?;
    let missing = || Refusal::invalid("signature is missing");
    let verify = Verify {
        scheme,
        signature: binary("signature", request.signature.as_ref().ok_or_else(missing)?)?,
        message: request.message()?,
        key: request.key.as_deref(),
        key_id: request.key_id.as_deref(),
        hint: None,
        algorithm: request.alg,
    };
    Ok(to_json(&match session.perform(verify).await? {
        Some(key_id) => json!({"valid": true, "keyID": key_id}),
        None => json!({"valid": false}),
    }))
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct AttestRequest {
    nonce: String,
    key: Option<String>,
}

pub(super) async fn attest(session: &mut Session<'_>, input: Input<'_>) -> Result<String, Refusal> {
    let request: AttestRequest = input.json()?;
    let nonce = binary("nonce", &request.nonce)?;
    let attested = session.perform(Attest { nonce: &nonce, key: request.key.as_deref() }).await?;
    Ok(to_json(&json!({
        "keyID": attested.key_id,
        "device": attested.device,
        "nonce": jose::encode(&nonce),
        "attestation": attested.attestation,
    })))
}

pub(super) async fn public_key(
    session: &mut Session<'_>,
    input: Input<'_>,
) -> Result<String, Refusal> {
    let key = input.parameter("key").map_err(|bad| missing_object_or(session, bad))?;
    let found = session.perform(GetPublicKey { key }).await?;
    let mut jwk = found.public_key.jwk();
    jwk.extend([
        ("kid", found.kid),
        ("alg", found.algorithm.name().into()),
        ("use", found.algorithm.usage().name().into()),
    ]);
    Ok(to_json(&jwk))
}

pub(super) async fn random(session: &mut Session<'_>, input: Input<'_>) -> Result<String, Refusal> {
    // What is not a number gets the same refusal as 0, which names the range.
    let count = input.parameter("bytes")?.map_or(32, |text| text.parse().unwrap_or(0));
    let bytes = session.perform(Random { count }).await?;
    Ok(to_json(&json!({"bytes": jose::encode(&bytes)})))
}
