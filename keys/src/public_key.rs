use std::collections::BTreeMap;

use base64::{
    Engine,
    engine::general_purpose::{STANDARD, URL_SAFE_NO_PAD},
};
use der::{Decode, Sequence, asn1::UintRef};
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};
use spki::{ObjectIdentifier, SubjectPublicKeyInfoRef};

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
#[error("not the SPKI of an EC, RSA, Ed25519 or ML-DSA public key")]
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
    match info.algorithm.oid {
        EC => {
            let (curve, width) = match info.algorithm.parameters_oid().ok()? {
                P256 => ("P-256", 32),
                P384 => ("P-384", 48),
                P521 => ("P-521", 66),
                SECP256K1 => ("secp256k1", 32),
                _ => return None,
            };
            let (x, y) = key.strip_prefix(&[UNCOMPRESSED_POINT])?.split_at_checked(width)?;
            (y.len() == width).then(|| {
                Jwk::from([
                    ("kty", "EC".into()),
                    ("crv", curve.into()),
                    ("x", encoded(x)),
                    ("y", encoded(y)),
                ])
            })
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
const RSA: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.2.840.113549.1.1.1");
const ED25519: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.3.101.112");
const ML_DSA_44: ObjectIdentifier = ObjectIdentifier::new_unwrap("2.16.840.1.101.3.4.3.17");
const ML_DSA_65: ObjectIdentifier = ObjectIdentifier::new_unwrap("2.16.840.1.101.3.4.3.18");
const ML_DSA_87: ObjectIdentifier = ObjectIdentifier::new_unwrap("2.16.840.1.101.3.4.3.19");
