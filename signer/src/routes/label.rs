//! Vault's label `vault:vN:`, which the transit API puts before each signature and ciphertext.

use crate::{
    Reason, Refusal,
    jose::{self, Jwe},
    service::{Aad, Ciphertext, Encrypted},
};

pub(super) const START: &str = "vault:v";

pub(super) fn labelled(number: u64, text: &str) -> String {
    format!("{START}{number}:{text}")
}

/// The number, and what follows the label.
pub(super) fn split<'a>(field: &str, text: &'a str) -> Result<(u64, &'a str), Refusal> {
    let parts = text.trim().strip_prefix(START).and_then(|rest| rest.split_once(':'));
    parts.and_then(|(number, rest)| Some((number.parse().ok()?, rest))).ok_or_else(|| {
        Refusal::new(Reason::Malformed, format!("{field} must start with a label like vault:v1:"))
    })
}

/// Clients expect exactly two colons, so the JWE is compact. As in Vault, it does not carry its aad.
pub(super) fn ciphertext(encrypted: Encrypted) -> String {
    labelled(encrypted.number, &encrypted.jwe.compact())
}

/// Ours has dots between its parts. Vault's own is base64, which has none.
pub(super) fn read_ciphertext(text: &str, aad: Aad) -> Result<Ciphertext, Refusal> {
    let malformed = |why| Refusal::new(Reason::Malformed, format!("ciphertext: {why}"));
    let (number, rest) = split("ciphertext", text)?;
    if !rest.contains('.') {
        let bytes = jose::decode_leniently(rest).ok_or_else(|| malformed("it is not base64"))?;
        return Ok(Ciphertext::Vault { bytes, aad, number });
    }
    let mut jwe = Box::new(Jwe::parse_compact(rest).map_err(malformed)?);
    jwe.aad = aad.to_vec();
    Ok(Ciphertext::Jwe { jwe, expected_aad: None })
}
