//! What TPMs and PIV cards share: they deal in bare numbers, and keep no names for their keys.

use aws_lc_rs::{
    digest::{self, Digest},
    encoding::AsDer,
    signature::{self, ParsedPublicKey, VerificationAlgorithm},
};
use der::{Encode, asn1::UintRef};
use keywright_keys::{Algorithm, Family, KeySpec, Problem, PublicKey, Reason, ledger::Handle};
use keywright_providers::{Error, digest_of, hash_of, number};
use serde::{Serialize, de::DeserializeOwned};

use crate::{Fault, Identity, Use};

/// The digest that a request asks an ECDSA or RSA key to sign.
pub(crate) fn digest_to_sign(algorithm: Algorithm, what: Use<'_>) -> Result<Digest, Fault> {
    let hash = hash_of(algorithm).ok_or_else(|| wrong_use(algorithm))?;
    match what {
        Use::Sign(message) => Ok(digest::digest(hash, message)),
        Use::SignDigest(digest) => Ok(digest_of(algorithm, digest)?),
        Use::Unwrap(_) | Use::Decrypt(..) => Err(wrong_use(algorithm)),
    }
}

/// An ECDSA key from its uncompressed point, or an Ed25519 key from its bytes.
pub(crate) fn curve_key(algorithm: Algorithm, point: &[u8]) -> Option<PublicKey> {
    let scheme: &'static dyn VerificationAlgorithm = match algorithm {
        Algorithm::Es256 => &signature::ECDSA_P256_SHA256_FIXED,
        Algorithm::Es384 => &signature::ECDSA_P384_SHA384_FIXED,
        Algorithm::Es512 => &signature::ECDSA_P521_SHA512_FIXED,
        _ => &signature::ED25519,
    };
    public_key(scheme, point)
}

pub(crate) fn rsa_key(n: &[u8], e: &[u8]) -> Option<PublicKey> {
    let numbers = [UintRef::new(n).ok()?, UintRef::new(e).ok()?].to_der().ok()?;
    public_key(&signature::RSA_PKCS1_2048_8192_SHA256, &numbers)
}

fn public_key(scheme: &'static dyn VerificationAlgorithm, bytes: &[u8]) -> Option<PublicKey> {
    let spki = ParsedPublicKey::new(scheme, bytes).ok()?.as_der().ok()?;
    PublicKey::from_spki(spki.as_ref().to_vec()).ok()
}

/// A point's x and y, or a signature's r and s, each padded on the left to the curve's width.
pub(crate) fn pair(algorithm: Algorithm, first: &[u8], second: &[u8]) -> Option<Vec<u8>> {
    let width: usize = match algorithm {
        Algorithm::Es384 => 48,
        Algorithm::Es512 => 66,
        _ => 32,
    };
    number::pair(first, second, width)
}

/// Refuses an algorithm that the device lacks.
pub(crate) fn offered(identity: &Identity, spec: KeySpec) -> Result<(), Fault> {
    if identity.algorithms.contains(&spec.algorithm) {
        return Ok(());
    }
    let (model, has) = (&identity.model, Algorithm::list(&identity.algorithms));
    let message = format!("the {model} has no {}; use one of {has}", spec.algorithm);
    Err(stall(Reason::UnsupportedAlgorithm, message))
}

pub(crate) fn write_handle(record: &impl Serialize) -> Handle {
    // With room for any of ours, no copy of a secret is left behind by growing.
    let mut json = Vec::with_capacity(4096);
    // Strings, numbers and flags always serialize.
    let _ = serde_json::to_writer(&mut json, record);
    Handle::new(json)
}

/// Reads a handle whose `format` is 1.
pub(crate) fn read_handle<T: DeserializeOwned>(handle: &Handle) -> Result<T, Fault> {
    #[derive(serde::Deserialize)]
    struct Header {
        format: u32,
    }
    let header = serde_json::from_slice::<Header>(handle.expose()).ok();
    (header.filter(|header| header.format == FORMAT))
        .and_then(|_| serde_json::from_slice(handle.expose()).ok())
        .ok_or_else(unreadable_handle)
}

pub(crate) fn unreadable_handle() -> Fault {
    let message = "the version's handle cannot be read; upgrade Keywright or revoke it";
    stall(Reason::LedgerUnreadable, message)
}

/// Refuses a handle of another device, about whose key this one can say nothing.
pub(crate) fn expect_device(identity: &Identity, made_on: &str) -> Result<(), Fault> {
    if identity.id == made_on {
        return Ok(());
    }
    let made_on = keywright_keys::quoted(made_on);
    Err(stall(Reason::WrongAccount, format!("the key is on {made_on}, not on {}", identity.id)))
}

pub(crate) fn wrong_use(algorithm: Algorithm) -> Fault {
    let purpose = match algorithm.family() {
        _ if algorithm.guards_data() => "unwraps keys",
        Family::Ec | Family::Rsa => "signs",
        _ => "signs whole messages",
    };
    rejected(format!("a key for {algorithm} only {purpose}"))
}

pub(crate) fn rejected(message: impl Into<String>) -> Fault {
    Error::Rejected(message.into()).into()
}

pub(crate) fn stall(reason: Reason, message: impl Into<String>) -> Fault {
    Error::Stall(Problem::new(reason, message)).into()
}

pub(crate) fn garbled(what: &str) -> Fault {
    Error::Retry(format!("the device's reply has no valid {what}")).into()
}

/// The format of the handles that are written.
pub(crate) const FORMAT: u32 = 1;

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn short_numbers_are_padded_and_long_ones_refused() {
        let joined = pair(Algorithm::Es256, &[1; 30], &[&[0][..], &[0xff; 32]].concat());
        assert_eq!(joined.unwrap(), [&[0; 2][..], &[1; 30], &[0xff; 32]].concat());
        assert_eq!(pair(Algorithm::Es256, &[1; 33], &[1; 32]), None);
    }
}
