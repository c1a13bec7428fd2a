//! `encrypt`, `decrypt` and `rewrap`.

use std::borrow::Cow;

use axum::http::StatusCode;
use keywright_keys::{Algorithm, Family, KidRule, ledger::State};
use keywright_providers::{Error, Software, random_bytes, wrap_key};
use serde::Deserialize;
use serde_json::{json, value::RawValue};
use zeroize::Zeroizing;

use super::{Answer, Call, MAX_CLAIMS_BYTES, MAX_PAYLOAD_BYTES, before_try, binary};
use crate::{
    Refusal,
    jose::{self, Jwe},
    prepared::{Choice, Held, Ring},
};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct EncryptRequest<'a> {
    #[serde(borrow)]
    plaintext: Cow<'a, str>,
    aad: Option<String>,
    key: Option<String>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct DecryptRequest<'a> {
    /// Text, or a flattened JWE as an object.
    #[serde(borrow)]
    ciphertext: &'a RawValue,
    aad: Option<String>,
    key: Option<String>,
}

pub(super) async fn encrypt(call: Call<'_>) -> Result<Answer, Refusal> {
    let request: EncryptRequest<'_> = call.json()?;
    let plaintext = binary("plaintext", &request.plaintext, MAX_PAYLOAD_BYTES)?;
    let aad = request
        .aad
        .map(|aad| binary("aad", &aad, MAX_CLAIMS_BYTES))
        .transpose()?
        .unwrap_or_default();
    let ring = call.signer.keys.ring(call.object)?;
    seal(
        ring.active(&choice(&call, request.key.as_deref()), call.signer.world.now())?,
        &plaintext,
        &aad,
    )
    .await
}

pub(super) async fn decrypt(call: Call<'_>) -> Result<Answer, Refusal> {
    let request: DecryptRequest<'_> = call.json()?;
    let ring = call.signer.keys.ring(call.object)?;
    let (held, plaintext, aad) = open(&call, &ring, &request, request.key.as_deref()).await?;
    let mut reply = json!({"plaintext": null, "keyID": held.version.key.key_id});
    // The macro would copy it.
    reply["plaintext"] = jose::encode(&plaintext).into();
    drop(plaintext);
    if !aad.is_empty() {
        reply["aad"] = jose::encode(&aad).into();
    }
    Ok(Answer::new(&reply, Some(&held.version.key.key_id)))
}

/// To the active version of the key that `key` names, or else of the same key if it still has one.
pub(super) async fn rewrap(call: Call<'_>) -> Result<Answer, Refusal> {
    let request: DecryptRequest<'_> = call.json()?;
    let (ring, now) = (call.signer.keys.ring(call.object)?, call.signer.world.now());
    let (held, plaintext, aad) =
        open(&Call { version: None, ..call }, &ring, &request, None).await?;
    let same_key = || {
        ring.active(&choice(&call, Some(&held.version.key.name)), now)
            .ok()
            .filter(|_| request.key.is_none())
    };
    seal(
        same_key().map_or_else(|| ring.active(&choice(&call, request.key.as_deref()), now), Ok)?,
        &plaintext,
        &aad,
    )
    .await
}

fn choice<'a>(call: &Call<'a>, name: Option<&'a str>) -> Choice<'a> {
    Choice {
        name,
        version: call.version,
        purpose: "encrypts",
        fits: &|algorithm| algorithm.family() == Family::Aes || algorithm == Algorithm::RsaOaep256,
    }
}

async fn seal(held: &Held, plaintext: &[u8], aad: &[u8]) -> Result<Answer, Refusal> {
    let kid = held.version.identity().kid(KidRule::Thumbprint, "");
    let ciphertext = match &held.version.public_key {
        Some(recipient) => {
            let content_key = random_bytes(32);
            let mut jwe = Jwe::begin(held.key.algorithm().name(), Algorithm::A256Gcm, &kid, aad);
            jwe.encrypted_key = wrap_key(recipient, &content_key)?;
            jwe.sealed = Software::open_bytes(Algorithm::A256Gcm, &content_key)?
                .encrypt(plaintext, &jwe.authenticated())
                .await?;
            jwe.serialize()
        }
        None => {
            let mut jwe = Jwe::begin("dir", held.key.algorithm(), &kid, aad);
            jwe.sealed = held.key.opened().await?.encrypt(plaintext, &jwe.authenticated()).await?;
            jwe.serialize()
        }
    };
    let mut reply = json!({"ciphertext": null, "keyID": held.version.key.key_id});
    // The macro would copy it.
    reply["ciphertext"] = ciphertext.into();
    Ok(Answer::new(&reply, Some(&held.version.key.key_id)))
}

async fn open<'a>(
    call: &Call<'_>,
    ring: &'a Ring,
    request: &DecryptRequest<'_>,
    name: Option<&str>,
) -> Result<(&'a Held, Zeroizing<Vec<u8>>, Vec<u8>), Refusal> {
    let jwe = Jwe::parse(request.ciphertext).map_err(|why| {
        Refusal::new(StatusCode::BAD_REQUEST, "Malformed", format!("ciphertext: {why}"))
    })?;
    let undecryptable = || {
        Refusal::new(
            StatusCode::BAD_REQUEST,
            "Undecryptable",
            "the ciphertext was altered, or is for another key or another aad",
        )
    };
    if request
        .aad
        .as_ref()
        .map(|aad| binary("aad", aad, MAX_CLAIMS_BYTES))
        .transpose()?
        .is_some_and(|expected| *expected != jwe.aad)
    {
        return Err(undecryptable());
    }
    let mut refusal = Refusal::new(
        StatusCode::BAD_REQUEST,
        "UnknownKid",
        "no version of this KeyObject has the ciphertext's kid; it may have expired long ago",
    );
    let (recipients, are_named) = ring.recipients(&choice(call, name), &jwe.header);
    for (number, held) in recipients.into_iter().enumerate() {
        before_try(number).await;
        let state = held.version.state;
        if state > State::Retained {
            refusal = Refusal::new(
                StatusCode::GONE,
                format!("{state:?}"),
                format!("{} no longer decrypts", held.version.key),
            );
            continue;
        }
        match unseal(held, &jwe).await {
            Ok(plaintext)
                if call
                    .signer
                    .keys
                    .has_been_active(call.object, &held.version, call.caller)
                    .await =>
            {
                return Ok((held, plaintext, jwe.aad));
            }
            Ok(_) => {
                refusal = Refusal::new(
                    StatusCode::BAD_REQUEST,
                    "NotYetValid",
                    format!("{} is not active yet", held.version.key),
                )
            }
            Err(Error::Rejected(_)) if are_named => refusal = undecryptable(),
            Err(Error::Rejected(_)) => {}
            Err(error) if are_named => return Err(error.into()),
            // The right version may be on another backend.
            Err(error) => refusal = error.into(),
        }
    }
    Err(refusal)
}

/// The algorithm is the key's. The header only has to agree.
async fn unseal(held: &Held, jwe: &Jwe) -> Result<Zeroizing<Vec<u8>>, Error> {
    let (algorithm, header) = (held.key.algorithm(), &jwe.header);
    let key = held.key.opened().await?;
    if header.alg == "dir" && header.enc == algorithm && jwe.encrypted_key.is_empty() {
        key.decrypt(&jwe.sealed, &jwe.authenticated()).await
    } else if header.alg == algorithm.name() && header.enc.family() == Family::Aes {
        Software::open_bytes(header.enc, &key.unwrap_key(&jwe.encrypted_key).await?)?
            .decrypt(&jwe.sealed, &jwe.authenticated())
            .await
    } else {
        Err(Error::Rejected("the header does not fit the key".into()))
    }
}
