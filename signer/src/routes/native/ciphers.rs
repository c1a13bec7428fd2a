//! The JSON of `encrypt`, `decrypt`, `rewrap`, `datakey` and `unwrap`.

use std::borrow::Cow;

use serde::Deserialize;
use serde_json::{Value, json, value::RawValue};

use super::fields::{Input, binary, missing_object_or, to_json};
use crate::{
    Reason, Refusal,
    jose::{self, Jwe},
    routes::label,
    service::{Ciphertext, DataKey, Decrypt, Encrypt, Encrypted, Rewrap, Session},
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
    /// Only for `rewrap`.
    to: Option<String>,
}

pub(super) async fn encrypt(
    session: &mut Session<'_>,
    input: Input<'_>,
) -> Result<String, Refusal> {
    let request: EncryptRequest<'_> = input.json()?;
    let encrypt = Encrypt {
        plaintext: binary("plaintext", &request.plaintext)?,
        aad: binary("aad", request.aad.as_deref().unwrap_or_default())?,
        key: request.key.as_deref(),
        number: None,
    };
    session.perform(encrypt).await.map(|it| to_json(&ciphertext_reply(it, false)))
}

pub(super) async fn decrypt(
    session: &mut Session<'_>,
    input: Input<'_>,
) -> Result<String, Refusal> {
    let request: DecryptRequest<'_> = input.json()?;
    if request.to.is_some() {
        return Err(Refusal::unfit_body("only rewrap takes the field `to`"));
    }
    let ciphertext = request.ciphertext().map_err(|bad| missing_object_or(session, bad))?;
    plaintext_reply(session, Decrypt { ciphertext, key: request.key.as_deref() }).await
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct UnwrapRequest {
    ciphertext: String,
    key: Option<String>,
}

pub(super) async fn unwrap(session: &mut Session<'_>, input: Input<'_>) -> Result<String, Refusal> {
    let request: UnwrapRequest = input.json()?;
    let ciphertext = Ciphertext::Oaep(binary::<1024>("ciphertext", &request.ciphertext)?.to_vec());
    plaintext_reply(session, Decrypt { ciphertext, key: request.key.as_deref() }).await
}

async fn plaintext_reply(
    session: &mut Session<'_>,
    decrypt: Decrypt<'_>,
) -> Result<String, Refusal> {
    let decrypted = session.perform(decrypt).await?;
    let mut reply = json!({"plaintext": null, "keyID": decrypted.key_id});
    // The macro would copy it.
    reply["plaintext"] = jose::encode(&decrypted.plaintext).into();
    drop(decrypted.plaintext);
    if !decrypted.aad.is_empty() {
        reply["aad"] = jose::encode(&decrypted.aad).into();
    }
    Ok(to_json(&reply))
}

pub(super) async fn rewrap(session: &mut Session<'_>, input: Input<'_>) -> Result<String, Refusal> {
    let request: DecryptRequest<'_> = input.json()?;
    let ciphertext = request.ciphertext().map_err(|bad| missing_object_or(session, bad))?;
    let (key, to) = (request.key.as_deref(), request.to.as_deref());
    let rewrap = Rewrap { ciphertext, key, number: None, to };
    // Whoever stored it reads it through the transit API, so it keeps that form.
    let is_labelled = request.labelled().is_some();
    session.perform(rewrap).await.map(|it| to_json(&ciphertext_reply(it, is_labelled)))
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct DataKeyRequest {
    bytes: Option<usize>,
    aad: Option<String>,
    key: Option<String>,
}

pub(super) async fn data_key(
    session: &mut Session<'_>,
    input: Input<'_>,
) -> Result<String, Refusal> {
    let request: DataKeyRequest = input.json()?;
    let data_key = DataKey {
        bytes: request.bytes.unwrap_or(32),
        aad: binary("aad", request.aad.as_deref().unwrap_or_default())?,
        key: request.key.as_deref(),
        number: None,
    };
    let (key, encrypted) = session.perform(data_key).await?;
    let mut reply = ciphertext_reply(encrypted, false);
    reply["plaintext"] = jose::encode(&key).into();
    Ok(to_json(&reply))
}

impl DecryptRequest<'_> {
    fn ciphertext(&self) -> Result<Ciphertext, Refusal> {
        let aad = || self.aad.as_ref().map(|aad| binary("aad", aad)).transpose();
        if let Some(text) = self.labelled() {
            return label::read_ciphertext(&text, aad()?.unwrap_or_default());
        }
        let malformed = |why| Refusal::new(Reason::Malformed, format!("ciphertext: {why}"));
        let jwe = Box::new(Jwe::parse(self.ciphertext).map_err(malformed)?);
        Ok(Ciphertext::Jwe { jwe, expected_aad: aad()? })
    }

    /// Its text, if it has the transit API's form.
    fn labelled(&self) -> Option<String> {
        let json = self.ciphertext.get();
        let is_labelled = json.strip_prefix('"')?.trim_start().starts_with(label::START);
        is_labelled.then(|| serde_json::from_str(json).ok())?
    }
}

fn ciphertext_reply(encrypted: Encrypted, is_labelled: bool) -> Value {
    let mut reply = json!({"ciphertext": null, "keyID": encrypted.key_id});
    let text = if is_labelled { label::ciphertext(encrypted) } else { encrypted.jwe.serialize() };
    // The macro would copy it.
    reply["ciphertext"] = text.into();
    reply
}
