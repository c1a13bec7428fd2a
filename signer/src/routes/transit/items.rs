//! One signature, MAC or ciphertext: its fields in a request, and its result in a reply. A request
//! has one such item, or a [batch](super::batch) of them.

use base64::{Engine, engine::general_purpose::STANDARD};
use keywright_keys::quoted;
use serde::Serialize;
use zeroize::Zeroizing;

use super::{
    fields::{Fields, decode},
    path::Route,
    reply::Answer,
};
use crate::{
    Refusal, jose,
    routes::label,
    service::{
        Ciphertext, DataKey, Decrypt, Encrypt, Encrypted, Message, Rewrap, Scheme, Session, Sign,
        Verify, Wanted,
    },
    style::{Hash, Padding, Salt, Style},
};

/// What all items of a request have in common.
#[derive(Clone, Copy)]
pub(super) struct Common<'a> {
    route: Route<'a>,
    key: Option<&'a str>,
    pub scheme: Scheme,
    style: Style,
    number: Option<u64>,
}

pub(super) enum Item<'a> {
    Sign(Sign<'a>, Style),
    Verify(Verify<'a>),
    Encrypt(Encrypt<'a>),
    Decrypt(Decrypt<'a>),
    Rewrap(Rewrap<'a>),
}

#[derive(Default, Serialize)]
pub(super) struct Results<'a> {
    #[serde(skip_serializing_if = "Option::is_none")]
    signature: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    hmac: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    valid: Option<bool>,
    #[serde(skip_serializing_if = "Option::is_none")]
    ciphertext: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    plaintext: Option<Zeroizing<String>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    key_version: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    error: Option<String>,
    /// The caller's own name for an item of a batch.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub reference: Option<&'a str>,
}

impl<'a> Common<'a> {
    /// `has_hmac` is whether the first item has that field, which makes `verify` check MACs.
    pub(super) fn take(
        route: Route<'a>,
        key: Option<&'a str>,
        has_hmac: bool,
        fields: &mut Fields<'_>,
    ) -> Result<Self, Refusal> {
        // The path has the name. The type is for a key that Vault would make at its first use.
        fields.skip(if route == Route::Encrypt { &["name", "type"] } else { &["name"] });
        let (scheme, style) = match route {
            Route::Hmac(hash) => (Scheme::Mac, style(hash, fields)?),
            Route::Verify(hash) if has_hmac => (Scheme::Mac, style(hash, fields)?),
            Route::Sign(hash) | Route::Verify(hash) => (Scheme::Signature, style(hash, fields)?),
            _ => (Scheme::Signature, Style::default()),
        };
        let number = key_version(fields)?;
        Ok(Self { route, key, scheme, style, number })
    }

    pub(super) fn is_cipher(self) -> bool {
        matches!(self.route, Route::Encrypt | Route::Decrypt)
    }

    /// The results of an item that has failed.
    pub(super) fn failure(self, error: String) -> Results<'static> {
        let key_version = matches!(self.route, Route::Sign(_)).then_some(0);
        Results { error: Some(error), key_version, ..Results::default() }
    }

    pub(super) fn item(self, mut fields: Fields<'_>) -> Result<Item<'a>, Refusal> {
        let Self { route, key, scheme, style, .. } = self;
        let number =
            |fields: &mut Fields<'_>| Ok::<_, Refusal>(key_version(fields)?.or(self.number));
        let message = |fields: &mut Fields<'_>| {
            Ok::<_, Refusal>(Message::Styled(required("input", fields.bytes("input")?)?, style))
        };
        if matches!(route, Route::Verify(_) | Route::Decrypt) {
            // The label has it. A batch's results may come back whole as the next one's input.
            fields.skip(&["key_version"]);
        }
        let item = match route {
            Route::Verify(_) => {
                let name = if scheme == Scheme::Mac { "hmac" } else { "signature" };
                let text = required(name, fields.word(name)?)?;
                let (hint, signature) = label::split(name, &text)?;
                Item::Verify(Verify {
                    scheme,
                    message: message(&mut fields)?,
                    signature: decode(name, signature)?,
                    key,
                    key_id: None,
                    hint: Some(hint),
                    algorithm: None,
                })
            }
            Route::Encrypt => Item::Encrypt(Encrypt {
                plaintext: required("plaintext", fields.bytes("plaintext")?)?,
                aad: fields.bytes("associated_data")?.unwrap_or_default(),
                key,
                number: number(&mut fields)?,
            }),
            Route::Decrypt => Item::Decrypt(Decrypt { ciphertext: ciphertext(&mut fields)?, key }),
            Route::Rewrap => Item::Rewrap(Rewrap {
                to: None,
                ciphertext: ciphertext(&mut fields)?,
                key,
                number: number(&mut fields)?,
            }),
            _ => {
                let version = match number(&mut fields)? {
                    Some(number) => Wanted::Number(number),
                    // Only a JWS has the kid of its key in what is signed.
                    None if style.is_jws => Wanted::LastShown,
                    None => Wanted::Active,
                };
                let message = message(&mut fields)?;
                Item::Sign(Sign { scheme, message, key, algorithm: None, version }, style)
            }
        };
        fields.finish().map(|()| item)
    }
}

impl Item<'_> {
    pub(super) async fn perform(
        self,
        session: &mut Session<'_>,
    ) -> Result<Results<'static>, Refusal> {
        let none = Results::default();
        Ok(match self {
            Self::Sign(sign, style) => {
                let scheme = sign.scheme;
                let signed = session.perform(sign).await?;
                let text = match scheme {
                    Scheme::Signature if style.is_jws => jose::encode(&signed.signature),
                    _ => STANDARD.encode(&signed.signature),
                };
                let text = Some(label::labelled(signed.number, &text));
                match scheme {
                    Scheme::Signature => {
                        Results { signature: text, key_version: Some(signed.number), ..none }
                    }
                    Scheme::Mac => Results { hmac: text, ..none },
                }
            }
            Self::Verify(verify) => {
                Results { valid: Some(Box::pin(session.perform(verify)).await?.is_some()), ..none }
            }
            Self::Encrypt(encrypt) => Box::pin(session.perform(encrypt)).await?.into(),
            Self::Rewrap(rewrap) => Box::pin(session.perform(rewrap)).await?.into(),
            Self::Decrypt(decrypt) => {
                let decrypted = Box::pin(session.perform(decrypt)).await?;
                Results { plaintext: Some(STANDARD.encode(&decrypted.plaintext).into()), ..none }
            }
        })
    }
}

impl From<Encrypted> for Results<'_> {
    fn from(encrypted: Encrypted) -> Self {
        let key_version = Some(encrypted.number);
        Self { key_version, ciphertext: Some(label::ciphertext(encrypted)), ..Self::default() }
    }
}

pub(super) async fn data_key(
    session: &mut Session<'_>,
    key: Option<&str>,
    mut fields: Fields<'_>,
    shows_key: bool,
) -> Result<Answer, Refusal> {
    let bytes = match fields.number("bits")? {
        Some(128) => 16,
        Some(256) | None => 32,
        Some(512) => 64,
        Some(_) => return Err(Refusal::invalid("bits must be 128, 256 or 512")),
    };
    let aad = fields.bytes("associated_data")?.unwrap_or_default();
    let number = key_version(&mut fields)?;
    fields.skip(&["name"]);
    fields.finish()?;
    let (data_key, encrypted) = session.perform(DataKey { bytes, aad, key, number }).await?;
    let plaintext = shows_key.then(|| STANDARD.encode(&data_key).into());
    Ok(Answer::data(&Results { plaintext, ..encrypted.into() }))
}

fn style(hash_in_path: Option<&str>, fields: &mut Fields<'_>) -> Result<Style, Refusal> {
    let unknown = |name: &str, word: &str, known: &str| {
        Err(Refusal::invalid(format!("{name} {} is not supported; use {known}", quoted(word))))
    };
    let (hash, old_spelling) = (fields.word("hash_algorithm")?, fields.word("algorithm")?);
    let hash = match hash_in_path.or(hash.as_deref()).or(old_spelling.as_deref()) {
        None => None,
        Some("sha2-256") => Some(Hash::Sha256),
        Some("sha2-384") => Some(Hash::Sha384),
        Some("sha2-512") => Some(Hash::Sha512),
        Some(other) => return unknown("hash_algorithm", other, "sha2-256, sha2-384 or sha2-512"),
    };
    let padding = match fields.word("signature_algorithm")?.as_deref() {
        None => None,
        Some("pss") => Some(Padding::Pss),
        Some("pkcs1v15") => Some(Padding::Pkcs1),
        Some(other) => return unknown("signature_algorithm", other, "pss or pkcs1v15"),
    };
    let salt = match fields.word("salt_length")?.map(|word| word.to_lowercase()).as_deref() {
        None | Some("auto" | "0") => None,
        Some("hash" | "-1") => Some(Salt::OfHash),
        Some(other) => match other.parse() {
            Ok(bytes) => Some(Salt::Bytes(bytes)),
            Err(_) => return unknown("salt_length", other, "auto, hash or a number"),
        },
    };
    let is_jws = match fields.word("marshaling_algorithm")?.as_deref() {
        None | Some("asn1") => false,
        Some("jws") => true,
        Some(other) => return unknown("marshaling_algorithm", other, "asn1 or jws"),
    };
    Ok(Style { hash, is_prehashed: fields.flag("prehashed")?, padding, salt, is_jws })
}

/// 0 stands for the latest.
fn key_version(fields: &mut Fields<'_>) -> Result<Option<u64>, Refusal> {
    Ok(fields.number("key_version")?.filter(|number| *number > 0))
}

fn ciphertext(fields: &mut Fields<'_>) -> Result<Ciphertext, Refusal> {
    let text = required("ciphertext", fields.word("ciphertext")?)?;
    label::read_ciphertext(&text, fields.bytes("associated_data")?.unwrap_or_default())
}

fn required<T>(name: &str, value: Option<T>) -> Result<T, Refusal> {
    value.ok_or_else(|| Refusal::invalid(format!("{name} is missing")))
}
