//! From the forms that services use to SPKI and JOSE's.

use base64::{Engine, engine::general_purpose::STANDARD};
use der::{
    Decode, Encode,
    asn1::{AnyRef, BitStringRef, UintRef},
};
use keywright_keys::{Algorithm, PublicKey};
use spki::{AlgorithmIdentifierRef, ObjectIdentifier, SubjectPublicKeyInfoRef};

use super::Fault;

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
    spki.and_then(|spki| PublicKey::from_spki(spki).ok())
        .ok_or_else(|| Fault::garbled("public key"))
}

pub(crate) fn pem_key(pem: &str) -> Result<PublicKey, Fault> {
    spki_key(der::pem::decode_vec(pem.as_bytes()).ok().map(|(_, spki)| spki))
}

/// An Ed25519 or ML-DSA key from its bare bytes.
pub(crate) fn raw_key(algorithm: Algorithm, key: &[u8]) -> Result<PublicKey, Fault> {
    let oid = match algorithm {
        Algorithm::MlDsa44 => "2.16.840.1.101.3.4.3.17",
        Algorithm::MlDsa65 => "2.16.840.1.101.3.4.3.18",
        Algorithm::MlDsa87 => "2.16.840.1.101.3.4.3.19",
        _ => "1.3.101.112",
    };
    spki_key(spki(oid, None, key))
}

pub(crate) fn ec_key(algorithm: Algorithm, x: &[u8], y: &[u8]) -> Result<PublicKey, Fault> {
    let curve = ObjectIdentifier::new(match algorithm {
        Algorithm::Es384 => "1.3.132.0.34",
        Algorithm::Es512 => "1.3.132.0.35",
        Algorithm::Es256k => "1.3.132.0.10",
        _ => "1.2.840.10045.3.1.7",
    });
    spki_key(curve.ok().and_then(|curve| {
        let uncompressed = [vec![4], pair(x, y, width(algorithm)?)?].concat();
        spki("1.2.840.10045.2.1", Some((&curve).into()), &uncompressed)
    }))
}

pub(crate) fn rsa_key(n: &[u8], e: &[u8]) -> Result<PublicKey, Fault> {
    let key = UintRef::new(n).and_then(|n| [n, UintRef::new(e)?].to_der());
    spki_key(key.ok().and_then(|key| spki("1.2.840.113549.1.1.1", Some(AnyRef::NULL), &key)))
}

/// A number without its leading zeros.
pub(crate) fn significant(number: &[u8]) -> &[u8] {
    &number[number.iter().take_while(|byte| **byte == 0).count()..]
}

fn spki(oid: &str, parameters: Option<AnyRef<'_>>, key: &[u8]) -> Option<Vec<u8>> {
    let algorithm = AlgorithmIdentifierRef { oid: oid.parse().ok()?, parameters };
    let subject_public_key = BitStringRef::from_bytes(key).ok()?;
    SubjectPublicKeyInfoRef { algorithm, subject_public_key }.to_der().ok()
}

/// Two numbers side by side, each padded on the left.
fn pair(first: &[u8], second: &[u8], width: usize) -> Option<Vec<u8>> {
    let padded = |number| {
        let number = significant(number);
        Some([&vec![0; width.checked_sub(number.len())?], number].concat())
    };
    Some([padded(first)?, padded(second)?].concat())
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
