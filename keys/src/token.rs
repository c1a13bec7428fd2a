//! Parses a JWT and checks its claims. The signer and the offline kit both use this, so they refuse
//! a token for the same reasons.

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use jiff::Timestamp;
use serde::{Deserialize, de::IgnoredAny};
use serde_json::value::RawValue;

use crate::Duration;

/// OAuth 2's grant for a client that acts for itself (RFC 6749).
pub const CLIENT_CREDENTIALS: &str = "client_credentials";
/// OAuth 2's grant that gives one token for another (RFC 8693).
pub const TOKEN_EXCHANGE: &str = "urn:ietf:params:oauth:grant-type:token-exchange";

/// Why a token is not valid.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Invalid {
    /// It is no compact JWS with claims.
    Malformed,
    /// Its key is not in the set.
    UnknownKid,
    /// Its key is revoked.
    Revoked,
    /// Its key has not signed it.
    BadSignature,
    /// Its `exp` has passed.
    Expired,
    /// Its `nbf` is still to come.
    NotYetValid,
    /// Its `iss` is not the profile's.
    WrongIssuer,
    /// It is for someone else.
    WrongAudience,
}

impl Invalid {
    /// The `reason` of a verdict.
    pub fn name(self) -> &'static str {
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

/// A compact JWS (RFC 7515) that is well formed and not yet verified.
pub struct Jws<'a> {
    /// The protected header.
    pub header: Header,
    /// The decoded payload.
    pub payload: Vec<u8>,
    /// The decoded signature.
    pub signature: Vec<u8>,
    /// What the signature is over.
    pub signed: &'a str,
}

/// `jku`, `jwk` and `x5u` are not even read.
#[derive(Deserialize)]
pub struct Header {
    /// The algorithm that it claims.
    pub alg: String,
    /// The key that it names.
    pub kid: Option<String>,
    typ: Option<Box<RawValue>>,
    crit: Option<IgnoredAny>,
}

impl<'a> Jws<'a> {
    /// `None` for anything malformed.
    pub fn parse(token: &'a str) -> Option<Self> {
        let decode = |part| URL_SAFE_NO_PAD.decode(part).ok();
        let (signed, signature) = token.rsplit_once('.')?;
        let (header, payload) = signed.split_once('.')?;
        // No extension is understood, so none may be critical.
        let header = object::<Header>(&decode(header)?).filter(|header| header.crit.is_none())?;
        Some(Self { header, payload: decode(payload)?, signature: decode(signature)?, signed })
    }

    /// The header's `typ`, if it is a string.
    pub fn typ(&self) -> Option<String> {
        serde_json::from_str(self.header.typ.as_ref()?.get()).ok()
    }

    /// `None` unless the payload is a JSON object whose registered claims have their types.
    pub fn claims(&self) -> Option<Registered> {
        object(&self.payload).filter(|_| str::from_utf8(&self.payload).is_ok())
    }
}

/// The claims of RFC 7519 that are checked.
#[derive(Deserialize)]
pub struct Registered {
    /// The issuer.
    pub iss: Option<String>,
    aud: Option<Audience>,
    /// When it expires, in seconds since 1970.
    pub exp: Option<f64>,
    /// When it becomes valid, in seconds since 1970.
    pub nbf: Option<f64>,
}

#[derive(Deserialize)]
#[serde(untagged)]
enum Audience {
    One(String),
    Many(Vec<String>),
}

/// What a token's claims are held against.
#[derive(Clone, Copy)]
pub struct Expected<'a> {
    /// The profile's issuer.
    pub issuer: Option<&'a str>,
    /// The profile's audiences. With no `audience` asked for, one of them will do.
    pub audiences: &'a [String],
    /// The audience that the verifier asks for.
    pub audience: Option<&'a str>,
    /// How far the issuer's clock may be ahead.
    pub skew: Duration,
}

impl Registered {
    /// Those that `aud` names.
    pub fn audiences(&self) -> impl Iterator<Item = &String> {
        self.aud.iter().flat_map(|audience| match audience {
            Audience::One(one) => std::slice::from_ref(one),
            Audience::Many(many) => many,
        })
    }

    /// The first objection to them.
    pub fn check(&self, expected: Expected<'_>, now: Timestamp) -> Result<(), Invalid> {
        let Expected { issuer, audiences, audience, skew } = expected;
        let is_for_us = match audience {
            Some(wanted) => self.audiences().any(|given| given == wanted),
            None => audiences.is_empty() || self.audiences().any(|given| audiences.contains(given)),
        };
        match () {
            () if self.exp.is_some_and(|exp| exp <= seconds(now)) => Err(Invalid::Expired),
            () if self.nbf.is_some_and(|nbf| nbf > seconds(now + skew)) => {
                Err(Invalid::NotYetValid)
            }
            () if issuer.is_some() && self.iss.as_deref() != issuer => Err(Invalid::WrongIssuer),
            () if !is_for_us => Err(Invalid::WrongAudience),
            () => Ok(()),
        }
    }
}

/// Reads a JSON object. serde would take an array for a struct too.
pub fn object<'a, T: Deserialize<'a>>(json: &'a [u8]) -> Option<T> {
    serde_json::from_slice(json).ok().filter(|_| json.trim_ascii_start().starts_with(b"{"))
}

fn seconds(at: Timestamp) -> f64 {
    at.as_millisecond() as f64 / 1000.0
}
