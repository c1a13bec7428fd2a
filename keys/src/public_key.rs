//! A public key, and its conversions between SPKI, JWK and PEM.

use std::collections::BTreeMap;

use base64::{
    Engine,
    engine::general_purpose::{STANDARD, URL_SAFE_NO_PAD},
};
use der::{
    Decode, Encode, Sequence,
    asn1::{AnyRef, BitStringRef, OctetStringRef, UintRef},
};
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};
use spki::{AlgorithmIdentifierRef, ObjectIdentifier, SubjectPublicKeyInfoRef};

use crate::{Algorithm, Problem, Reason, weak_rsa};

/// The members of a JWK. Ours are all strings.
pub type Jwk = BTreeMap<&'static str, String>;

/// A public key as SPKI DER, known to be of a type that has a JWK.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct PublicKey {
    spki: Vec<u8>,
}

impl PublicKey {
    /// Checks the structure and the key type.
    pub fn from_spki(spki: Vec<u8>) -> Result<Self, InvalidPublicKey> {
        members(&spki).ok_or(InvalidPublicKey)?;
        Ok(Self { spki })
    }

    /// An RSA key from its modulus and exponent, big-endian.
    pub fn from_rsa(n: &[u8], e: &[u8]) -> Option<Self> {
        let is_positive = |digits: &[u8]| digits.iter().any(|digit| *digit != 0);
        let key = RsaPublicKey { n: UintRef::new(n).ok()?, e: UintRef::new(e).ok()? };
        Self::assemble(RSA, Some(AnyRef::NULL), &key.to_der().ok()?)
            .filter(|_| is_positive(n) && is_positive(e))
    }

    /// An ECDSA key from its uncompressed point, or an Ed25519 or ML-DSA key from its bytes.
    /// Whether a point is on the curve is not checked.
    pub fn from_bare(algorithm: Algorithm, key: &[u8]) -> Option<Self> {
        let (oid, curve) = match algorithm {
            Algorithm::Es256 => (EC, Some(P256)),
            Algorithm::Es384 => (EC, Some(P384)),
            Algorithm::Es512 => (EC, Some(P521)),
            Algorithm::Es256k => (EC, Some(SECP256K1)),
            Algorithm::EdDsa => (ED25519, None),
            Algorithm::MlDsa44 => (ML_DSA_44, None),
            Algorithm::MlDsa65 => (ML_DSA_65, None),
            Algorithm::MlDsa87 => (ML_DSA_87, None),
            _ => return None,
        };
        Self::assemble(oid, curve.as_ref().map(AnyRef::from), key)
    }

    /// An SM2 or GOST key from its JWK's members. Whether the point is on the curve is not checked.
    pub fn from_national_point(curve: &str, x: &[u8], y: &[u8]) -> Option<Self> {
        let (oid, parameters, key) = if curve == "SM2" {
            (EC, SM2.to_der().ok()?, [&[UNCOMPRESSED_POINT], x, y].concat())
        } else {
            let (_, width, sets) = GOST_CURVES.iter().find(|(name, ..)| *name == curve)?;
            let numbers: Vec<u8> = y.iter().chain(x).rev().copied().collect();
            (
                if *width == 32 { GOST_256 } else { GOST_512 },
                vec![ObjectIdentifier::new(sets[0]).ok()?].to_der().ok()?,
                OctetStringRef::new(&numbers).ok()?.to_der().ok()?,
            )
        };
        Self::assemble(oid, Some(AnyRef::from_der(&parameters).ok()?), &key)
            .filter(|_| x.len() == y.len())
    }

    fn assemble(oid: ObjectIdentifier, parameters: Option<AnyRef<'_>>, key: &[u8]) -> Option<Self> {
        let info = SubjectPublicKeyInfoRef {
            algorithm: AlgorithmIdentifierRef { oid, parameters },
            subject_public_key: BitStringRef::from_bytes(key).ok()?,
        };
        Self::from_spki(info.to_der().ok()?).ok()
    }

    /// The SPKI DER.
    pub fn spki(&self) -> &[u8] {
        &self.spki
    }

    /// The members that RFC 7638 calls required.
    pub fn jwk(&self) -> Jwk {
        // The constructor has checked that there are members.
        members(&self.spki).unwrap_or_default()
    }

    /// RFC 7638 with SHA-256, in base64url.
    pub fn thumbprint(&self) -> String {
        URL_SAFE_NO_PAD.encode(Sha256::digest(crate::jwks::canonical(&self.jwk())))
    }

    /// The SHA-256 of its SPKI in hex, by which records know a key again.
    pub fn fingerprint(&self) -> String {
        crate::sha256_hex(&self.spki)
    }

    /// The lengths of an RSA key's modulus and exponent.
    pub fn rsa_bits(&self) -> Option<(u32, u32)> {
        let RsaPublicKey { n, e } = self.rsa()?;
        let bits = |number: UintRef<'_>| {
            let digits = number.as_bytes();
            Some(digits.len() as u32 * 8 - digits.first()?.leading_zeros())
        };
        bits(n).zip(bits(e))
    }

    /// Refuses an RSA key whose private part can be worked out from its public one. It takes about
    /// a millisecond.
    pub fn check_strength(&self) -> Result<(), Problem> {
        let Some(flaw) = self.rsa().and_then(|key| weak_rsa::flaw(key.n.as_bytes())) else {
            return Ok(());
        };
        Err(Problem::new(Reason::WeakKey, format!("anyone can factor this RSA key: {flaw}")))
    }

    fn rsa(&self) -> Option<RsaPublicKey<'_>> {
        let info = SubjectPublicKeyInfoRef::from_der(&self.spki).ok()?;
        let key = info.subject_public_key.as_bytes().filter(|_| info.algorithm.oid == RSA)?;
        RsaPublicKey::from_der(key).ok()
    }

    /// A `PUBLIC KEY` block.
    pub fn pem(&self) -> String {
        // Encoding fails only on a bad label or a length beyond any key's.
        der::pem::encode_string("PUBLIC KEY", der::pem::LineEnding::LF, &self.spki)
            .unwrap_or_default()
    }
}

impl TryFrom<String> for PublicKey {
    type Error = InvalidPublicKey;

    fn try_from(text: String) -> Result<Self, InvalidPublicKey> {
        Self::from_spki(STANDARD.decode(text).map_err(|_| InvalidPublicKey)?)
    }
}

impl From<PublicKey> for String {
    fn from(key: PublicKey) -> Self {
        STANDARD.encode(key.spki)
    }
}

/// The bytes are not the SPKI of a supported key.
#[derive(Debug, thiserror::Error)]
#[error("not the SPKI of an EC, RSA, Ed25519, ML-DSA, SM2 or GOST public key")]
pub struct InvalidPublicKey;

fn members(spki: &[u8]) -> Option<Jwk> {
    let info = SubjectPublicKeyInfoRef::from_der(spki).ok()?;
    let key = info.subject_public_key.as_bytes()?;
    let encoded = |bytes: &[u8]| URL_SAFE_NO_PAD.encode(bytes);
    let ml_dsa = |name: &str, length: usize| {
        (key.len() == length).then(|| {
            Jwk::from([("kty", "AKP".into()), ("alg", name.into()), ("pub", encoded(key))])
        })
    };
    let point = |curve: &str, x: &[u8], y: &[u8]| {
        Jwk::from([
            ("kty", "EC".into()),
            ("crv", curve.into()),
            ("x", encoded(x)),
            ("y", encoded(y)),
        ])
    };
    match info.algorithm.oid {
        EC => {
            let (curve, width) = match info.algorithm.parameters_oid().ok()? {
                P256 => ("P-256", 32),
                P384 => ("P-384", 48),
                P521 => ("P-521", 66),
                SECP256K1 => ("secp256k1", 32),
                SM2 => ("SM2", 32),
                _ => return None,
            };
            let (x, y) = key.strip_prefix(&[UNCOMPRESSED_POINT])?.split_at_checked(width)?;
            (y.len() == width).then(|| point(curve, x, y))
        }
        GOST_256 | GOST_512 => {
            let width = if info.algorithm.oid == GOST_256 { 32 } else { 64 };
            let parameters: Vec<ObjectIdentifier> = info.algorithm.parameters?.decode_as().ok()?;
            let set = parameters.first()?.to_string();
            let (curve, ..) =
                GOST_CURVES.iter().find(|(_, own, sets)| *own == width && sets.contains(&&*set))?;
            // The SPKI has x and then y, each little-endian. A JWK's numbers are big-endian.
            let mut numbers = <&OctetStringRef>::from_der(key).ok()?.as_bytes().to_vec();
            numbers.reverse();
            let (y, x) = numbers.split_at_checked(width)?;
            (x.len() == width).then(|| point(curve, x, y))
        }
        RSA => {
            let RsaPublicKey { n, e } = RsaPublicKey::from_der(key).ok()?;
            Some(Jwk::from([
                ("kty", "RSA".into()),
                ("n", encoded(n.as_bytes())),
                ("e", encoded(e.as_bytes())),
            ]))
        }
        ED25519 if key.len() == 32 => {
            Some(Jwk::from([("kty", "OKP".into()), ("crv", "Ed25519".into()), ("x", encoded(key))]))
        }
        ML_DSA_44 => ml_dsa("ML-DSA-44", 1312),
        ML_DSA_65 => ml_dsa("ML-DSA-65", 1952),
        ML_DSA_87 => ml_dsa("ML-DSA-87", 2592),
        _ => None,
    }
}

/// The name that TLS gives a parameter set (RFC 9189), the bytes of a coordinate, and its
/// identifiers, the present one first.
const GOST_CURVES: [(&str, usize, &[&str]); 7] = [
    ("GC256A", 32, &["1.2.643.7.1.2.1.1.1"]),
    ("GC256B", 32, &["1.2.643.7.1.2.1.1.2", "1.2.643.2.2.35.1", "1.2.643.2.2.36.0"]),
    ("GC256C", 32, &["1.2.643.7.1.2.1.1.3", "1.2.643.2.2.35.2"]),
    ("GC256D", 32, &["1.2.643.7.1.2.1.1.4", "1.2.643.2.2.35.3", "1.2.643.2.2.36.1"]),
    ("GC512A", 64, &["1.2.643.7.1.2.1.2.1"]),
    ("GC512B", 64, &["1.2.643.7.1.2.1.2.2"]),
    ("GC512C", 64, &["1.2.643.7.1.2.1.2.3"]),
];

#[derive(Sequence)]
struct RsaPublicKey<'a> {
    n: UintRef<'a>,
    e: UintRef<'a>,
}

const UNCOMPRESSED_POINT: u8 = 4;
const EC: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.2.840.10045.2.1");
const P256: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.2.840.10045.3.1.7");
const P384: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.3.132.0.34");
const P521: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.3.132.0.35");
const SECP256K1: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.3.132.0.10");
const SM2: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.2.156.10197.1.301");
const GOST_256: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.2.643.7.1.1.1.1");
const GOST_512: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.2.643.7.1.1.1.2");
const RSA: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.2.840.113549.1.1.1");
const ED25519: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.3.101.112");
const ML_DSA_44: ObjectIdentifier = ObjectIdentifier::new_unwrap("2.16.840.1.101.3.4.3.17");
const ML_DSA_65: ObjectIdentifier = ObjectIdentifier::new_unwrap("2.16.840.1.101.3.4.3.18");
const ML_DSA_87: ObjectIdentifier = ObjectIdentifier::new_unwrap("2.16.840.1.101.3.4.3.19");
