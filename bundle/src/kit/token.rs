//! Checks a token against a kit's profile, with the reasons that the signer gives.

use keywright_keys::{
    Algorithm, Duration, Timestamp, jwks,
    token::{Expected, Invalid, Jws, object},
};
use keywright_providers::Verifier;
use serde::Serialize;
use serde_json::{Value, value::RawValue};

use super::{Files, Profile, public_key};

/// The word on a token, in the form of the signer's.
#[derive(Debug, Serialize)]
pub struct TokenVerdict {
    /// Whether to accept it.
    pub valid: bool,
    /// The claims of a valid one.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub claims: Option<Box<RawValue>>,
    /// The key that has signed it, or is revoked.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub kid: Option<String>,
    /// Why it is not valid.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub reason: Option<&'static str>,
}

impl Profile {
    /// Judges a token by this profile's files. With no `audience`, one of the profile's will do.
    /// A token with no kid is refused.
    pub fn verify(
        &self,
        files: &Files,
        token: &str,
        audience: Option<&str>,
        now: Timestamp,
    ) -> TokenVerdict {
        self.verify_with_imported(files, &[], token, audience, now)
    }

    /// As the signer does, this tries a token with no kid against the imported keys. A kit does
    /// not say which those are, so `imported` gives their kids.
    pub fn verify_with_imported(
        &self,
        files: &Files,
        imported: &[String],
        token: &str,
        audience: Option<&str>,
        now: Timestamp,
    ) -> TokenVerdict {
        let invalid = |kid, why: Invalid| TokenVerdict {
            valid: false,
            claims: None,
            kid,
            reason: Some(why.name()),
        };
        let read = Jws::parse(token)
            .and_then(|jws| Some((jws.claims()?, object::<Box<RawValue>>(&jws.payload)?, jws)));
        let Some((registered, claims, jws)) = read else {
            return invalid(None, Invalid::Malformed);
        };
        let named = &jws.header.kid;
        if named.as_ref().is_some_and(|kid| files.revoked_kids().contains(kid)) {
            return invalid(named.clone(), Invalid::Revoked);
        }
        let mut keys = jwks::parse_set(&files.jwks);
        keys.retain(|kid, _| {
            named.as_ref().map_or_else(|| imported.contains(kid), |named| named == kid)
        });
        if keys.is_empty() {
            return invalid(None, Invalid::UnknownKid);
        }
        let Some((kid, _)) = keys.into_iter().find(|(_, jwk)| has_signed(jwk, &jws)) else {
            return invalid(named.clone(), Invalid::BadSignature);
        };
        let (issuer, audiences) = (self.issuer.as_deref(), &self.audiences);
        match registered.check(Expected { issuer, audiences, audience, skew: CLOCK_SKEW }, now) {
            Err(why) => invalid(Some(kid), why),
            Ok(()) => {
                TokenVerdict { valid: true, claims: Some(claims), kid: Some(kid), reason: None }
            }
        }
    }
}

/// The algorithm is the key's, whatever the token asks for.
fn has_signed(jwk: &str, jws: &Jws<'_>) -> bool {
    let members: Value = serde_json::from_str(jwk).unwrap_or_default();
    let algorithm =
        jws.header.alg.parse::<Algorithm>().ok().filter(|alg| members["alg"] == alg.name());
    let verifier = algorithm.and_then(|alg| Verifier::new(alg, &public_key(jwk)?).ok());
    verifier.is_some_and(|verifier| verifier.verifies(jws.signed.as_bytes(), &jws.signature))
}

const CLOCK_SKEW: Duration = Duration::seconds(60);
