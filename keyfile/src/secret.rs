//! Symmetric keys.

use keywright_keys::{Algorithm, Family, KeySpec, Problem, Reason, ledger::Handle};
use keywright_providers::Software;

use crate::{Imported, damaged, invalid, mismatch, text};

/// Only an AES key has a length that can tell its spellings apart. Any other secret is taken as it
/// is, newline and all, because that is what signed the old tokens.
pub(crate) fn from_file(bytes: &[u8], algorithm: Algorithm) -> Result<Imported, Problem> {
    let length = usual_length(algorithm);
    if algorithm.family() != Family::Aes || bytes.len() == length {
        return import(bytes, algorithm);
    }
    match bytes.split_at_checked(length) {
        // Text that is one character short, and ends as lines do on Windows.
        Some((key, b"\n")) if key.is_ascii() && key.ends_with(b"\r") => {}
        Some((key, b"\n" | b"\r\n")) => return import(key, algorithm),
        _ => {}
    }
    let text = text::unescape(&text::decode(bytes));
    let mut decoded = [text::hex(&text), text::base64(&text)].into_iter().flatten();
    match decoded.find(|key| key.len() == length) {
        Some(key) => import(&key, algorithm),
        None => Err(mismatch(format!(
            "these {} bytes are no {algorithm} key; give exactly {length} bytes, \
             as they are or in hex or base64",
            bytes.len()
        ))),
    }
}

pub(crate) fn import(secret: &[u8], algorithm: Algorithm) -> Result<Imported, Problem> {
    let (length, usual) = (secret.len(), usual_length(algorithm));
    let has = format!("this secret has {length} bytes, and {algorithm} takes");
    let least = if algorithm == Algorithm::Oct { MIN_OCT_BYTES } else { usual };
    if algorithm.family() == Family::Aes && length != usual {
        return Err(mismatch(format!("{has} exactly {usual}; change the algorithm or the key")));
    }
    if length < least {
        return Err(Problem::new(
            Reason::WeakKey,
            format!("{has} at least {least}; use a longer one"),
        ));
    }
    if length > KeySpec::MAX_BYTES as usize {
        return Err(invalid(format!("{has} at most {}; give only the secret", KeySpec::MAX_BYTES)));
    }
    let made = Software::load(algorithm, Handle::new(secret.to_vec()));
    Ok(Imported {
        spec: KeySpec { algorithm, bits: None, bytes: Some(length as u32) },
        private: Some(made.map_err(|_| damaged("secret"))?.handle),
        public_key: None,
        kid: None,
    })
}

fn usual_length(algorithm: Algorithm) -> usize {
    KeySpec::from(algorithm).bytes.unwrap_or_default() as usize
}

const MIN_OCT_BYTES: usize = 16;
