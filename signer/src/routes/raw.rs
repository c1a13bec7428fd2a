//! Signatures and MACs over bare data, and a ring's public key.

use std::borrow::Cow;

use keywright_keys::{Algorithm, Family, Usage, ledger::State, quoted};
use serde::Deserialize;
use serde_json::json;
use zeroize::Zeroizing;

use super::{Answer, Call, MAX_CLAIMS_BYTES, MAX_PAYLOAD_BYTES, before_try, binary, parameter};
use crate::{
    Refusal, jose,
    prepared::{Choice, Held},
};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Request<'a> {
    #[serde(borrow)]
    data: Option<Cow<'a, str>>,
    digest: Option<String>,
    key: Option<String>,
    signature: Option<String>,
    #[serde(rename = "keyID")]
    key_id: Option<String>,
    alg: Option<Algorithm>,
}

enum Message {
    Data(Zeroizing<Vec<u8>>),
    Digest(Zeroizing<Vec<u8>>),
}

impl Request<'_> {
    fn message(&self) -> Result<Message, Refusal> {
        match (&self.data, &self.digest) {
            (Some(data), None) => binary("data", data, MAX_PAYLOAD_BYTES).map(Message::Data),
            (None, Some(digest)) => binary("digest", digest, 64).map(Message::Digest),
            _ => Err(Refusal::invalid("give either data or digest")),
        }
    }

    fn fits(&self, algorithm: Algorithm, is_mac: bool) -> bool {
        algorithm.usage() == Usage::Sig
            && (algorithm.family() == Family::Hmac) == is_mac
            && self.alg.is_none_or(|wanted| wanted == algorithm)
    }
}

pub(super) async fn sign(call: Call<'_>, is_mac: bool) -> Result<Answer, Refusal> {
    let request: Request<'_> = call.json()?;
    if request.signature.is_some() || request.key_id.is_some() {
        return Err(Refusal::invalid(
            "signature and keyID are for verifying; the active version signs",
        ));
    }
    let message = request.message()?;
    let ring = call.signer.keys.ring(call.object)?;
    let purpose = if is_mac { "makes MACs" } else { "signs" };
    let choice = Choice {
        name: request.key.as_deref(),
        version: call.version,
        purpose,
        fits: &|algorithm| request.fits(algorithm, is_mac),
    };
    let active = ring.active(&choice, call.signer.world.now())?;
    let signature = match &message {
        Message::Data(data) => active.key.sign(data).await?,
        Message::Digest(digest) => active.key.sign_digest(digest).await?,
    };
    let key_id = &active.version.key.key_id;
    Ok(Answer::new(
        &json!({"signature": jose::encode(&signature), "keyID": key_id, "alg": active.key.algorithm()}),
        Some(key_id),
    ))
}

pub(super) async fn verify(call: Call<'_>, is_mac: bool) -> Result<Answer, Refusal> {
    let request: Request<'_> = call.json()?;
    let signature = binary(
        "signature",
        request.signature.as_ref().ok_or_else(|| Refusal::invalid("signature is missing"))?,
        MAX_CLAIMS_BYTES,
    )?;
    let message = request.message()?;
    let ring = call.signer.keys.ring(call.object)?;
    let purpose = if is_mac { "makes MACs" } else { "signs" };
    let choice = Choice {
        name: request.key.as_deref(),
        version: call.version,
        purpose,
        fits: &|algorithm| request.fits(algorithm, is_mac),
    };
    let named = |key_id: &str| {
        request
            .key_id
            .as_ref()
            .is_none_or(|wanted| wanted == key_id || Some(wanted) == ring.key_id.as_ref())
    };
    let mut tried: Vec<_> = ring
        .fitting(&choice)
        .into_iter()
        .filter(|held| held.version.state <= State::Retained && named(&held.version.key.key_id))
        .collect();
    if tried.len() > MAX_TRIED {
        return Err(Refusal::invalid(format!(
            "more than {MAX_TRIED} versions may have made it; give the keyID that came with the \
             signature"
        )));
    }
    tried.sort_by_key(|held| std::cmp::Reverse(held.version.valid_from));
    for (number, held) in tried.into_iter().enumerate() {
        before_try(number).await;
        let is_right = match &message {
            Message::Data(data) => held.key.verifies(data, &signature).await?,
            Message::Digest(digest) => held
                .key
                .verifies_digest(digest, &signature)
                .or_else(|error| if request.key_id.is_some() { Err(error) } else { Ok(false) })?,
        };
        if is_right
            && call.signer.keys.has_been_active(call.object, &held.version, call.caller).await
        {
            return Ok(Answer::new(
                &json!({"valid": true, "keyID": held.version.key.key_id}),
                Some(&held.version.key.key_id),
            ));
        }
    }
    Ok(Answer { outcome: "BadSignature", ..Answer::new(&json!({"valid": false}), None) })
}

pub(super) fn public_key(call: &Call<'_>) -> Result<Answer, Refusal> {
    let ring = call.signer.keys.ring(call.object)?;
    let choice = Choice {
        name: parameter(call.query, "key")?,
        version: call.version,
        purpose: "has a public part",
        fits: &|algorithm| !algorithm.is_symmetric(),
    };
    let version = match call.version {
        Some(_) => ring
            .fitting(&choice)
            .pop()
            .map(|held| &held.version)
            .filter(|version| version.state <= State::Retained),
        None => {
            let is_only_public = |held: &&Held| {
                held.version.is_public_only() && held.version.state == State::Retained
            };
            let only_public = |refusal: Refusal| {
                ring.fitting(&choice)
                    .into_iter()
                    .rfind(is_only_public)
                    .filter(|_| refusal.status.is_server_error())
                    .ok_or(refusal)
            };
            Some(&ring.active(&choice, call.signer.world.now()).or_else(only_public)?.version)
        }
    };
    let missing = || {
        Refusal::not_found(format!(
            "this version of {} has no public key, has expired or is revoked",
            quoted(&call.object.name)
        ))
    };
    let (version, public_key) = version
        .and_then(|version| Some((version, version.public_key.as_ref()?)))
        .ok_or_else(missing)?;
    let kid =
        ring.key_id.as_ref().filter(|_| call.version.is_none()).unwrap_or(&version.key.key_id);
    let mut jwk = public_key.jwk();
    jwk.extend([
        ("kid", kid.clone()),
        ("alg", version.algorithm().name().into()),
        ("use", version.algorithm().usage().name().into()),
    ]);
    Ok(Answer::new(&jwk, Some(&version.key.key_id)))
}

const MAX_TRIED: usize = 32;
