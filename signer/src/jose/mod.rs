//! Builds and parses JWS, JWE and a token's claims. These are pure functions.
//!
//! JWT libraries want the private key itself. Ours may be in an HSM, so we cannot use them.

mod claims;
mod jwe;
mod jws;

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};

pub(crate) use self::{
    claims::{Issue, Rules},
    jwe::Jwe,
    jws::{append, signing_input},
};

pub(crate) fn encode(bytes: &[u8]) -> String {
    URL_SAFE_NO_PAD.encode(bytes)
}

/// For what is signed, which has only one spelling.
pub(crate) fn decode(text: &str) -> Option<Vec<u8>> {
    URL_SAFE_NO_PAD.decode(text).ok()
}

/// For the fields of a request: also with padding, line breaks or base64's other alphabet.
pub(crate) fn decode_leniently(text: &str) -> Option<Vec<u8>> {
    decode(text).or_else(|| {
        decode(
            text.replace(['\r', '\n'], "")
                .replace('+', "-")
                .replace('/', "_")
                .trim_end_matches('='),
        )
    })
}
