//! The DER structures: which is which, and the key in each.

use der::{
    Decode, Encode, Reader, SliceReader, Tag, Tagged,
    asn1::{AnyRef, OctetStringRef},
};
use keywright_keys::{Algorithm, Problem};
use pkcs8::PrivateKeyInfoRef;
use spki::{AlgorithmIdentifierRef, ObjectIdentifier, SubjectPublicKeyInfoRef};
use x509_cert::Certificate;

use crate::{
    contents::{Document, Format},
    damaged, invalid,
    key::{Curve, Key, Kind, Level},
    pkcs12, rsa_key, unsupported,
};

/// The structures that `bytes` hold end to end, if they start with one that is known.
pub(crate) fn documents(bytes: &[u8]) -> Option<Result<Vec<Document>, Problem>> {
    // Some tools write PKCS#12 with an indefinite length, which DER has not.
    if bytes.starts_with(&[0x30, 0x80, 0x02, 0x01, 0x03, 0x30]) {
        return Some(Err(pkcs12::unreadable()));
    }
    let mut documents = Vec::new();
    let mut rest = bytes;
    while !rest.iter().all(|byte| byte.is_ascii_whitespace() || *byte == 0) {
        let first = SliceReader::new(rest).and_then(|mut reader| reader.tlv_bytes()).ok();
        match first.and_then(|der| Some((der, format(der)?))) {
            Some((der, Ok(format))) => {
                documents.push(Document::new(format, der));
                rest = rest.get(der.len()..)?;
            }
            Some((_, Err(problem))) => return Some(Err(problem)),
            None if documents.is_empty() && bytes.get(4..8) == Some(&[2, 1, 3, 0x30]) => {
                return Some(Err(damaged("PKCS#12 file")));
            }
            None if documents.is_empty() => return None,
            None => return Some(Err(damaged("DER after the first structure"))),
        }
    }
    (!documents.is_empty()).then_some(Ok(documents))
}

/// The types of a structure's fields tell it from the others.
fn format(der: &[u8]) -> Option<Result<Format, Problem>> {
    use Tag::{BitString, Integer, OctetString, Sequence};

    let tags: Vec<Tag> = Vec::<AnyRef<'_>>::from_der(der).ok()?.iter().map(Tagged::tag).collect();
    Some(match tags[..] {
        [Integer, Sequence, OctetString, ..] => Ok(Format::Pkcs8),
        [Sequence, OctetString] => Ok(Format::EncryptedPkcs8),
        [Integer, OctetString, ..] => Ok(Format::Sec1),
        [Sequence, BitString] => Ok(Format::Spki),
        [Sequence, Sequence, BitString] => Ok(Format::Certificate),
        [Integer, Integer] => Ok(Format::Pkcs1Public),
        _ if tags.starts_with(&[Integer; 9]) => Ok(Format::Pkcs1),
        _ if tags == [Integer; 6] => Err(unsupported("a DSA key")),
        [Integer, Sequence] | [Integer, Sequence, Sequence] => Ok(Format::Pkcs12),
        [Tag::ObjectIdentifier, Tag::ContextSpecific { .. }] => Err(invalid(
            "this is a PKCS#7 bundle; convert it with `openssl pkcs7 -print_certs -in FILE`, \
             adding `-inform DER` if it is binary",
        )),
        _ => return None,
    })
}

pub(crate) fn pkcs8(der: &[u8]) -> Result<Key, Problem> {
    let broken = || damaged("PKCS#8 key");
    let info = PrivateKeyInfoRef::from_der(der).map_err(|_| broken())?;
    let inner = info.private_key.as_bytes();
    let key = match info.algorithm.oid {
        EC if info.algorithm.parameters_oid().is_err() => Key::from_ec_der(None, der)?,
        _ => match kind(info.algorithm)? {
            kind @ (Kind::Rsa | Kind::RsaPss) => rsa_key::from_pkcs1(inner)?.with_kind(kind),
            Kind::Ec(curve) => Key::from_ec_der(Some(curve), inner)?,
            Kind::Ed25519 => {
                let seed = <&OctetStringRef>::from_der(inner).map_err(|_| broken())?;
                Key::from_ed25519_seed(seed.as_bytes())?
            }
            Kind::National(algorithm) => Key::from_national_der(algorithm, der)?,
            Kind::MlDsa(level) => {
                let v1 = PrivateKeyInfoRef::new(info.algorithm, info.private_key);
                let v1 = der::SecretDocument::encode_msg(&v1).map_err(|_| broken())?;
                Key::from_ml_dsa_pkcs8(level, v1.as_bytes())?
            }
        },
    };
    match info.public_key {
        Some(public) => {
            let public = Key::from_public(key.kind, public.raw_bytes())?;
            key.matching(&public)
        }
        None => Ok(key),
    }
}

/// `parameters` is the `EC PARAMETERS` block, which counts if the key names no curve itself.
pub(crate) fn sec1(der: &[u8], parameters: Option<&[u8]>) -> Result<Key, Problem> {
    let named = sec1::EcPrivateKey::from_der(der).ok().and_then(|key| {
        let own = key.parameters.and_then(|parameters| parameters.named_curve());
        own.or_else(|| ObjectIdentifier::from_der(parameters?).ok())
    });
    if named == Some(SM2) {
        return Key::from_national_der(Algorithm::Sm2, der);
    }
    Key::from_ec_der(named.map(curve).transpose()?, der)
}

pub(crate) fn spki(der: &[u8]) -> Result<Key, Problem> {
    let broken = || damaged("public key");
    let info = SubjectPublicKeyInfoRef::from_der(der).map_err(|_| broken())?;
    match kind(info.algorithm)? {
        Kind::National(algorithm) => Key::from_national_spki(algorithm, der),
        kind => Key::from_public(kind, info.subject_public_key.as_bytes().ok_or_else(broken)?),
    }
}

pub(crate) fn certificate(der: &[u8]) -> Result<Certificate, Problem> {
    Certificate::from_der(der).map_err(|_| damaged("certificate"))
}

pub(crate) fn subject_key(certificate: &Certificate) -> Result<Key, Problem> {
    let info = certificate.tbs_certificate().subject_public_key_info();
    spki(&info.to_der().map_err(|_| damaged("certificate"))?)
}

fn kind(algorithm: AlgorithmIdentifierRef<'_>) -> Result<Kind, Problem> {
    match algorithm.oid.to_string().as_str() {
        "1.2.840.113549.1.1.1" => Ok(Kind::Rsa),
        "1.2.840.113549.1.1.10" => Ok(Kind::RsaPss),
        "1.3.101.112" => Ok(Kind::Ed25519),
        "2.16.840.1.101.3.4.3.17" => Ok(Kind::MlDsa(Level::L44)),
        "2.16.840.1.101.3.4.3.18" => Ok(Kind::MlDsa(Level::L65)),
        "2.16.840.1.101.3.4.3.19" => Ok(Kind::MlDsa(Level::L87)),
        "1.2.643.7.1.1.1.1" => Ok(Kind::National(Algorithm::Gost256)),
        "1.2.643.7.1.1.1.2" => Ok(Kind::National(Algorithm::Gost512)),
        _ if algorithm.oid == EC => match algorithm.parameters_oid() {
            Ok(SM2) => Ok(Kind::National(Algorithm::Sm2)),
            Ok(oid) => curve(oid).map(Kind::Ec),
            Err(_) => Err(invalid(
                "this EC public key does not name its curve; \
                 convert it with `openssl ec -pubin -in FILE -param_enc named_curve`",
            )),
        },
        "1.2.840.10040.4.1" => Err(unsupported("a DSA key")),
        "1.3.101.110" => Err(unsupported("an X25519 key")),
        "1.3.101.111" => Err(unsupported("an X448 key")),
        "1.3.101.113" => Err(unsupported("an Ed448 key")),
        oid => Err(unsupported(&format!("a key of type {}", shown(oid)))),
    }
}

fn curve(oid: ObjectIdentifier) -> Result<Curve, Problem> {
    match oid.to_string().as_str() {
        "1.2.840.10045.3.1.7" => Ok(Curve::P256),
        "1.3.132.0.34" => Ok(Curve::P384),
        "1.3.132.0.35" => Ok(Curve::P521),
        "1.3.132.0.10" => Ok(Curve::Secp256k1),
        "1.2.840.10045.3.1.1" => Err(unsupported("an EC key on P-192")),
        "1.3.132.0.33" => Err(unsupported("an EC key on P-224")),
        oid if oid.starts_with("1.3.36.3.3.2.8.") => {
            Err(unsupported("an EC key on a Brainpool curve"))
        }
        oid => Err(unsupported(&format!("an EC key on curve {}", shown(oid)))),
    }
}

/// An overlong identifier is damage, and may have run into the key.
fn shown(oid: &str) -> &str {
    if oid.len() <= 26 { oid } else { "unknown" }
}

const EC: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.2.840.10045.2.1");
const SM2: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.2.156.10197.1.301");
