//! Public keys, between a token's attributes and SPKI.

use cryptoki::object::Attribute;
use der::{
    Decode, Encode, Tag,
    asn1::{AnyRef, BitStringRef, UintRef},
};
use keywright_keys::{Algorithm, Family, PublicKey};
use spki::{ObjectIdentifier, SubjectPublicKeyInfoRef};

/// What PKCS#11 needs to know of an algorithm's curve.
pub(super) struct Curve {
    oid: ObjectIdentifier,
    pub bits: usize,
}

impl Curve {
    pub fn of(algorithm: Algorithm) -> Option<Self> {
        let (oid, bits) = match algorithm {
            Algorithm::Es256 => ("1.2.840.10045.3.1.7", 256),
            Algorithm::Es384 => ("1.3.132.0.34", 384),
            Algorithm::Es512 => ("1.3.132.0.35", 521),
            Algorithm::Es256k => ("1.3.132.0.10", 256),
            Algorithm::EdDsa => ("1.3.101.112", 255),
            _ => return None,
        };
        Some(Self { oid: oid.parse().ok()?, bits })
    }

    /// The value of CKA_EC_PARAMS.
    pub fn parameters(&self) -> Vec<u8> {
        self.oid.to_der().unwrap_or_default()
    }
}

/// The other spelling of Ed25519's CKA_EC_PARAMS, a PrintableString.
pub(super) const EDWARDS_BY_NAME: &[u8] = b"\x13\x0cedwards25519";

/// An EC or Ed25519 key, if it is on the algorithm's curve.
pub(super) fn curve_key(
    algorithm: Algorithm,
    parameters: &[u8],
    point: &[u8],
) -> Option<PublicKey> {
    let curve = Curve::of(algorithm)?;
    let width = curve.bits.div_ceil(8);
    if algorithm == Algorithm::EdDsa {
        (parameters == curve.parameters() || parameters == EDWARDS_BY_NAME).then_some(())?;
        return PublicKey::from_bare(algorithm, bare(point, width)?);
    }
    // Some modules spell the curve out. A signature shows whether it is the right one.
    (parameters == curve.parameters() || parameters.first() == Some(&SEQUENCE)).then_some(())?;
    PublicKey::from_bare(algorithm, bare(point, 1 + 2 * width)?)
}

/// The attributes that hold a public key's value.
pub(super) fn attributes(algorithm: Algorithm, key: &PublicKey) -> Option<Vec<Attribute>> {
    if algorithm.family() == Family::Rsa {
        let [modulus, exponent] = rsa_numbers(key.spki())?;
        return Some(vec![Attribute::Modulus(modulus), Attribute::PublicExponent(exponent)]);
    }
    let point = AnyRef::new(Tag::OctetString, key_bytes(key.spki())?).ok()?.to_der().ok()?;
    Some(vec![Attribute::EcParams(Curve::of(algorithm)?.parameters()), Attribute::EcPoint(point)])
}

/// The modulus and the exponent in an SPKI, without leading zeros.
pub(super) fn rsa_numbers(spki: &[u8]) -> Option<[Vec<u8>; 2]> {
    let numbers = Vec::<UintRef<'_>>::from_der(key_bytes(spki)?).ok()?;
    let numbers = <[_; 2]>::try_from(numbers).ok()?;
    Some(numbers.map(|number| number.as_bytes().to_vec()))
}

/// CKA_EC_POINT comes bare, or in an OCTET STRING or BIT STRING. Only its length tells which: a
/// bare point can begin like either.
fn bare(point: &[u8], length: usize) -> Option<&[u8]> {
    if point.len() == length {
        return Some(point);
    }
    let inner = match BitStringRef::from_der(point) {
        Ok(bits) => bits.as_bytes()?,
        Err(_) => AnyRef::from_der(point).ok()?.value(),
    };
    (inner.len() == length).then_some(inner)
}

fn key_bytes(spki: &[u8]) -> Option<&[u8]> {
    SubjectPublicKeyInfoRef::from_der(spki).ok()?.subject_public_key.as_bytes()
}

const SEQUENCE: u8 = 0x30;

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_spelling_of_a_point_gives_the_same_key() {
        // Bare, this one reads as an OCTET STRING of 30 bytes.
        let point = [&[4, 30][..], &[7; 30]].concat();
        let by_oid = Curve::of(Algorithm::EdDsa).unwrap().parameters();
        for parameters in [&by_oid[..], EDWARDS_BY_NAME] {
            for header in [&[][..], &[4, 32], &[3, 33, 0]] {
                let key = curve_key(Algorithm::EdDsa, parameters, &[header, &point].concat());
                assert!(key.unwrap().spki().ends_with(&point));
            }
        }
        let p256 = Curve::of(Algorithm::Es256).unwrap().parameters();
        let point = [&[4, 63][..], &[7; 63]].concat();
        for header in [&[][..], &[4, 65]] {
            let key = curve_key(Algorithm::Es256, &p256, &[header, &point].concat());
            assert!(key.unwrap().spki().ends_with(&point));
        }
        assert_eq!(curve_key(Algorithm::Es256k, &p256, &point), None);
        assert_eq!(curve_key(Algorithm::Es256, &p256, &point[1..]), None);
    }
}
