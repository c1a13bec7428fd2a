//! Compact JWS, RFC 7515.

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use keywright_keys::Algorithm;
use serde::{Deserialize, Serialize, de::IgnoredAny};

use super::{claims::Registered, decode, object};

/// Why a token is not valid.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Invalid {
    Malformed,
    UnknownKid,
    Revoked,
    BadSignature,
    Expired,
    NotYetValid,
    WrongIssuer,
    WrongAudience,
}

impl Invalid {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Malformed => "Malformed",
            Self::UnknownKid => "UnknownKid",
            Self::Revoked => "Revoked",
            Self::BadSignature => "BadSignature",
            Self::Expired => "Expired",
            Self::NotYetValid => "NotYetValid",
            Self::WrongIssuer => "WrongIssuer",
            Self::WrongAudience => "WrongAudience",
        }
    }
}

/// A JWS that is well formed and not yet verified.
pub(crate) struct Jws<'a> {
    pub header: Header,
    pub payload: Vec<u8>,
    pub signature: Vec<u8>,
    /// What the signature is over.
    pub signed: &'a str,
}

/// `jku`, `jwk` and `x5u` are not even read.
#[derive(Deserialize)]
pub(crate) struct Header {
    pub alg: String,
    pub kid: Option<String>,
    crit: Option<IgnoredAny>,
}

impl<'a> Jws<'a> {
    pub(crate) fn parse(token: &'a str) -> Option<Self> {
        let (signed, signature) = token.rsplit_once('.')?;
        let (header, payload) = signed.split_once('.')?;
        // No extension is understood, so none may be critical.
        let header = object::<Header>(&decode(header)?).filter(|header| header.crit.is_none())?;
        Some(Self { header, payload: decode(payload)?, signature: decode(signature)?, signed })
    }

    pub(crate) fn claims(&self) -> Option<Registered> {
        object(&self.payload).filter(|_| str::from_utf8(&self.payload).is_ok())
    }
}

/// The header and the payload. The header has nothing of the caller's but `typ`.
pub(crate) fn signing_input(
    alg: Algorithm,
    kid: &str,
    typ: Option<&str>,
    payload: &[u8],
) -> String {
    #[derive(Serialize)]
    struct Header<'a> {
        alg: Algorithm,
        kid: &'a str,
        #[serde(skip_serializing_if = "Option::is_none")]
        typ: Option<&'a str>,
    }
    let mut jws = String::with_capacity(payload.len() / 3 * 4 + 512);
    URL_SAFE_NO_PAD
        .encode_string(serde_json::to_vec(&Header { alg, kid, typ }).unwrap_or_default(), &mut jws);
    append(&mut jws, payload);
    jws
}

/// Adds a part to a compact serialization.
pub(crate) fn append(compact: &mut String, part: &[u8]) {
    compact.push('.');
    URL_SAFE_NO_PAD.encode_string(part, compact);
}
