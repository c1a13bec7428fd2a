//! From the forms that services use to SPKI and JOSE's.

use base64::{Engine, engine::general_purpose::STANDARD};
use keywright_keys::{Algorithm, PublicKey};

use super::Fault;
use crate::{ecdsa, number::pair};

pub(crate) fn base64(bytes: &[u8]) -> String {
    STANDARD.encode(bytes)
}

pub(crate) fn from_base64(text: &str, what: &str) -> Result<Vec<u8>, Fault> {
    STANDARD.decode(text).map_err(|_| Fault::garbled(what))
}

/// An ECDSA signature in DER becomes r and s at full width. Any other is left as it is.
pub(crate) fn jose_signature(algorithm: Algorithm, signature: Vec<u8>) -> Result<Vec<u8>, Fault> {
    ecdsa::from_der(algorithm, &signature).ok_or_else(|| Fault::garbled("signature"))
}

pub(crate) fn spki_key(spki: Option<Vec<u8>>) -> Result<PublicKey, Fault> {
    valid(spki.and_then(|spki| PublicKey::from_spki(spki).ok()))
}

pub(crate) fn pem_key(pem: &str) -> Result<PublicKey, Fault> {
    spki_key(der::pem::decode_vec(pem.as_bytes()).ok().map(|(_, spki)| spki))
}

/// An Ed25519 or ML-DSA key from its bare bytes.
pub(crate) fn raw_key(algorithm: Algorithm, key: &[u8]) -> Result<PublicKey, Fault> {
    valid(PublicKey::from_bare(algorithm, key))
}

pub(crate) fn ec_key(algorithm: Algorithm, x: &[u8], y: &[u8]) -> Result<PublicKey, Fault> {
    let point = ecdsa::width(algorithm).and_then(|width| pair(x, y, width));
    valid(point.and_then(|point| PublicKey::from_bare(algorithm, &[vec![4], point].concat())))
}

pub(crate) fn rsa_key(n: &[u8], e: &[u8]) -> Result<PublicKey, Fault> {
    valid(PublicKey::from_rsa(n, e))
}

fn valid(key: Option<PublicKey>) -> Result<PublicKey, Fault> {
    key.ok_or_else(|| Fault::garbled("public key"))
}
