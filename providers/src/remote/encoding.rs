//! From the forms that services use to SPKI and JOSE's.

use base64::{Engine, engine::general_purpose::STANDARD};
use der::{Decode, asn1::UintRef};
use keywright_keys::{Algorithm, PublicKey};

use super::Fault;
use crate::number::pair;

pub(crate) fn base64(bytes: &[u8]) -> String {
    STANDARD.encode(bytes)
}

pub(crate) fn from_base64(text: &str, what: &str) -> Result<Vec<u8>, Fault> {
    STANDARD.decode(text).map_err(|_| Fault::garbled(what))
}

/// An ECDSA signature in DER becomes r and s at full width. Any other is left as it is.
pub(crate) fn jose_signature(algorithm: Algorithm, signature: Vec<u8>) -> Result<Vec<u8>, Fault> {
    let Some(width) = width(algorithm) else { return Ok(signature) };
    let numbers = Vec::<UintRef<'_>>::from_der(&signature).ok();
    let numbers = numbers.and_then(|numbers| <[_; 2]>::try_from(numbers).ok());
    let joined = numbers.and_then(|[r, s]| pair(r.as_bytes(), s.as_bytes(), width));
    joined.ok_or_else(|| Fault::garbled("signature"))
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
    let point = width(algorithm).and_then(|width| pair(x, y, width));
    valid(point.and_then(|point| PublicKey::from_bare(algorithm, &[vec![4], point].concat())))
}

pub(crate) fn rsa_key(n: &[u8], e: &[u8]) -> Result<PublicKey, Fault> {
    valid(PublicKey::from_rsa(n, e))
}

fn valid(key: Option<PublicKey>) -> Result<PublicKey, Fault> {
    key.ok_or_else(|| Fault::garbled("public key"))
}

/// The bytes in a coordinate of the algorithm's curve.
fn width(algorithm: Algorithm) -> Option<usize> {
    match algorithm {
        Algorithm::Es256 | Algorithm::Es256k => Some(32),
        Algorithm::Es384 => Some(48),
        Algorithm::Es512 => Some(66),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use der::Encode;

    use super::*;

    #[test]
    fn short_numbers_are_padded_and_long_ones_refused() {
        let der = |r: &[u8], s: &[u8]| {
            [UintRef::new(r).unwrap(), UintRef::new(s).unwrap()].to_der().unwrap()
        };
        let signature = jose_signature(Algorithm::Es256, der(&[0xff; 32], &[1; 30])).unwrap();
        assert_eq!(signature, [&[0xff; 32][..], &[0; 2], &[1; 30]].concat());
        assert!(jose_signature(Algorithm::Es256, der(&[1; 33], &[1; 32])).is_err());
        assert!(jose_signature(Algorithm::Es256, vec![1; 64]).is_err());
    }
}
