//! Whose a slot is. A key has no label, so the slot's certificate says it, where other tools show it.

use der::{Decode, Encode};
use keywright_keys::PublicKey;
use rcgen::{CertificateParams, DistinguishedName, DnType, Issuer, KeyPair, PublicKeyData};
use x509_cert::Certificate;

use super::{
    apdu::{field, tlv},
    kind::Kind,
};

/// What a slot's certificate says. Ours have the common name `keywright 1 <state> [<version id>]`.
#[derive(Debug, PartialEq, Eq)]
pub(super) enum Marker {
    /// There is no certificate.
    Blank,
    /// The slot is this version's, and any key in it is one that no ledger is to use.
    Claimed(String),
    /// This version's key.
    Made(String, PublicKey),
    /// A key that was made only to overwrite another.
    Spent(PublicKey),
    /// A later Keywright's.
    Newer,
    /// Someone else's, with its key if that can be read.
    Foreign(Option<PublicKey>),
}

impl Marker {
    pub(super) fn read(object: Option<&[u8]>) -> Self {
        let Some(object) = object else { return Self::Blank };
        let Some((subject, key)) = field(object, CERTIFICATE.into()).and_then(subject_and_key)
        else {
            return Self::Foreign(None);
        };
        match subject.split(' ').collect::<Vec<_>>()[..] {
            ["CN=keywright", "1", "claimed", id] => Self::Claimed(id.into()),
            ["CN=keywright", "1", "made", id] => Self::Made(id.into(), key),
            ["CN=keywright", "1", "spent"] => Self::Spent(key),
            ["CN=keywright", format, ..] if format.parse::<u32>().is_ok() => Self::Newer,
            _ => Self::Foreign(Some(key)),
        }
    }

    /// The content of the data object. The certificate is a label: a throwaway key signs it.
    pub(super) fn write(&self) -> Option<Vec<u8>> {
        let (state, key) = match self {
            Self::Blank => return Some(Vec::new()),
            Self::Claimed(id) => (format!("claimed {id}"), None),
            Self::Made(id, key) => (format!("made {id}"), Some(key)),
            Self::Spent(key) => ("spent".into(), Some(key)),
            Self::Newer | Self::Foreign(_) => return None,
        };
        let mut params = CertificateParams::default();
        params.distinguished_name = DistinguishedName::new();
        params.distinguished_name.push(DnType::CommonName, format!("keywright 1 {state}"));
        let signer = KeyPair::generate().ok()?;
        let certificate = match key {
            Some(key) => {
                params.signed_by(&Subject::new(key)?, &Issuer::from_params(&params, signer))
            }
            None => params.self_signed(&signer),
        };
        let uncompressed = tlv(0x71, &[0]);
        Some([tlv(CERTIFICATE, certificate.ok()?.der()), uncompressed, tlv(0xfe, &[])].concat())
    }

    pub(super) fn is_for(&self, version: &str) -> bool {
        matches!(self, Self::Claimed(id) | Self::Made(id, _) if id == version)
    }
}

pub(super) fn subject_and_key(certificate: &[u8]) -> Option<(String, PublicKey)> {
    let certificate = Certificate::from_der(certificate).ok()?;
    let content = certificate.tbs_certificate();
    let key = PublicKey::from_spki(content.subject_public_key_info().to_der().ok()?).ok()?;
    Some((content.subject().to_string(), key))
}

/// A public key as rcgen takes it.
struct Subject(Vec<u8>, &'static rcgen::SignatureAlgorithm);

impl Subject {
    fn new(key: &PublicKey) -> Option<Self> {
        let info = x509_cert::spki::SubjectPublicKeyInfoRef::from_der(key.spki()).ok()?;
        let algorithm = match Kind::of_key(key)? {
            Kind::P256 => &rcgen::PKCS_ECDSA_P256_SHA256,
            Kind::P384 => &rcgen::PKCS_ECDSA_P384_SHA384,
            Kind::Ed25519 => &rcgen::PKCS_ED25519,
            _ => &rcgen::PKCS_RSA_SHA256,
        };
        Some(Self(info.subject_public_key.as_bytes()?.to_vec(), algorithm))
    }
}

impl PublicKeyData for Subject {
    fn der_bytes(&self) -> &[u8] {
        &self.0
    }

    fn algorithm(&self) -> &'static rcgen::SignatureAlgorithm {
        self.1
    }
}

pub(super) const CERTIFICATE: u8 = 0x70;
