//! The JSON of `encrypt`, `decrypt` and `rewrap`.

use std::borrow::Cow;

use serde::Deserialize;
use serde_json::{json, value::RawValue};

use super::fields::{Input, binary, missing_object_or, to_json};
use crate::{
    Reason, Refusal,
    jose::{self, Jwe},
    service::{Ciphertext, Decrypt, Encrypt, Encrypted, Rewrap, Session},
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

pub(super) async fn encrypt(
    session: &mut Session<'_>,
    input: Input<'_>,
) -> Result<String, Refusal> {
    let request: EncryptRequest<'_> = input.json()?;
    let encrypt = Encrypt {
        plaintext: binary("plaintext", &request.plaintext)?,
        aad: binary("aad", request.aad.as_deref().unwrap_or_default())?,
        key: request.key.as_deref(),
    };
    session.perform(encrypt).await.map(ciphertext_reply)
}

pub(super) async fn decrypt(
    session: &mut Session<'_>,
    input: Input<'_>,
) -> Result<String, Refusal> {
    let request: DecryptRequest<'_> = input.json()?;
    let ciphertext = request.ciphertext().map_err(|bad| missing_object_or(session, bad))?;
    let decrypted = session.perform(Decrypt { ciphertext, key: request.key.as_deref() }).await?;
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
    session.perform(Rewrap { ciphertext, key: request.key.as_deref() }).await.map(ciphertext_reply)
}

impl DecryptRequest<'_> {
    fn ciphertext(&self) -> Result<Ciphertext, Refusal> {
        let malformed = |why| Refusal::new(Reason::Malformed, format!("ciphertext: {why}"));
        Ok(Ciphertext {
            jwe: Jwe::parse(self.ciphertext).map_err(malformed)?,
            expected_aad: self.aad.as_ref().map(|aad| binary("aad", aad)).transpose()?,
        })
    }
}

fn ciphertext_reply(encrypted: Encrypted) -> String {
    let mut reply = json!({"ciphertext": null, "keyID": encrypted.key_id});
    // The macro would copy it.
    reply["ciphertext"] = encrypted.ciphertext.into();
    to_json(&reply)
}
