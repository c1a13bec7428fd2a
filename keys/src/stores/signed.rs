//! The stored form of a part or a roster: `{"format": 1, "record": …, "signatures": {…}}`.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize, de::DeserializeOwned};
use serde_json::value::RawValue;

use super::MAX_BYTES;
use crate::{FormatError, jwks::canonical, read_versioned};

/// Something that a cluster signs.
pub trait Document: Serialize + DeserializeOwned {
    /// It is signed with the record, so that one kind cannot pass for another.
    const KIND: &'static str;

    /// Whether its texts are within their limits.
    fn is_sound(&self) -> bool;
}

/// A document as it was read. Nobody has checked its signatures yet.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Signed<T> {
    /// What it says.
    pub record: T,
    /// The bytes that were signed.
    pub message: Vec<u8>,
    /// In base64url, by identity.
    pub signatures: BTreeMap<String, String>,
}

#[derive(Serialize, Deserialize)]
struct Envelope {
    format: u32,
    record: Box<RawValue>,
    signatures: BTreeMap<String, String>,
}

impl<T: Document> Signed<T> {
    /// The stored form of `record`, with the signatures that `sign` makes.
    pub fn encode(record: &T, sign: impl FnOnce(&[u8]) -> BTreeMap<String, String>) -> String {
        let text = canonical(record);
        let signatures = canonical(&sign(&message::<T>(&text)));
        format!(r#"{{"format":{FORMAT},"record":{text},"signatures":{signatures}}}"#)
    }

    /// Reads the stored form. The error goes on from "it", and quotes nothing.
    ///
    /// Unknown fields are passed over, so that a peer with a later release can still revoke.
    pub fn decode(bytes: &[u8]) -> Result<Self, String> {
        if bytes.len() > MAX_BYTES {
            return Err(format!("is over {} MiB", MAX_BYTES >> 20));
        }
        let malformed = || "is malformed".to_owned();
        let envelope: Envelope = read_versioned(bytes, FORMAT).map_err(|error| match error {
            FormatError::Newer { .. } => "is of a later release; upgrade Keywright".to_owned(),
            FormatError::Damaged { .. } => malformed(),
        })?;
        let record = serde_json::from_str(envelope.record.get()).ok().filter(T::is_sound);
        Ok(Self {
            record: record.ok_or_else(malformed)?,
            message: message::<T>(envelope.record.get()),
            signatures: envelope.signatures,
        })
    }
}

fn message<T: Document>(record: &str) -> Vec<u8> {
    format!("keywright {}\n{record}", T::KIND).into_bytes()
}

const FORMAT: u32 = 1;
