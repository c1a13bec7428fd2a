//! A handle: what a ledger holds of a private part. It may be the key itself, so it is zeroized and
//! never printed.

use std::fmt;

use base64::{Engine, engine::general_purpose::STANDARD};
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};
use sha2::{Digest, Sha256};
use zeroize::Zeroizing;

use super::SealedBy;
use crate::hex;

/// Bytes that only a version's provider reads. They may be the key itself.
#[derive(Clone, PartialEq, Eq)]
pub struct Handle(Zeroizing<Vec<u8>>, Option<Box<SealedBy>>);

impl Handle {
    /// Takes the bytes over, to zeroize them when dropped.
    pub fn new(bytes: Vec<u8>) -> Self {
        Self(Zeroizing::new(bytes), None)
    }

    pub(super) fn sealed(ciphertext: Vec<u8>, by: SealedBy) -> Self {
        Self(Zeroizing::new(ciphertext), Some(Box::new(by)))
    }

    /// What it is sealed by. A provider can use it only once it is unsealed.
    pub fn sealed_by(&self) -> Option<&SealedBy> {
        self.1.as_deref()
    }

    /// The bytes, which for a sealed handle are a ciphertext.
    pub fn expose(&self) -> &[u8] {
        &self.0
    }

    /// For a handle that is a symmetric key: a digest that serves nothing but telling it again.
    pub fn digest(&self) -> String {
        hex(&Sha256::new_with_prefix("keywright fingerprint\0")
            .chain_update(self.expose())
            .finalize())
    }
}

impl fmt::Debug for Handle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Handle(..)")
    }
}

impl Serialize for Handle {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let text = Zeroizing::new(STANDARD.encode(self.expose()));
        match self.sealed_by() {
            Some(SealedBy { seal, ledger, name }) => {
                let name = name.as_ref().map(|name| format!("{name}:")).unwrap_or_default();
                serializer.serialize_str(&format!("sealed:{seal}:{ledger}:{name}{}", *text))
            }
            None => serializer.serialize_str(&text),
        }
    }
}

impl<'de> Deserialize<'de> for Handle {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let text = Zeroizing::<String>::deserialize(deserializer)?;
        let (by, bytes) = match text.split(':').collect::<Vec<_>>()[..] {
            ["sealed", seal, ledger, ref name @ .., bytes] if name.len() <= 1 => {
                let name = name.first().map(ToString::to_string);
                (Some(Box::new(SealedBy { seal: seal.into(), ledger: ledger.into(), name })), bytes)
            }
            _ => (None, text.as_str()),
        };
        STANDARD
            .decode(bytes)
            .map(|bytes| Self(Zeroizing::new(bytes), by))
            .map_err(|_| de::Error::custom("a handle is not base64"))
    }
}
