//! Sealing encrypts the software keys in ledgers, so that a copy of a ledger does not give them
//! away.
//!
//! ```text
//! KEK --wraps--> data key --seals--> the handles of one provider, in every ledger
//! ```
//!
//! Each ledger carries the [`Seal`]s that it uses, so a KEK is all that it takes to open it.

mod census;
mod keyring;
mod target;

use base64::{Engine, engine::general_purpose::STANDARD};
use jiff::Timestamp;
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

pub use census::Census;
pub use keyring::{Candidate, Incident, KekRecord, KekRevocation, KekState, Keyring};
pub use target::{Target, adds_plain_key, to_reseal};

/// The former name of [`KekRecord`].
pub use keyring::KekRecord as Tenure;

use crate::ObjectRef;

/// One data key, wrapped by each of its KEKs. It never changes, and holds no secret in the clear.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Seal {
    /// A digest of the data key.
    pub id: String,
    /// The KeyProvider whose keys it seals.
    pub provider: String,
    /// The id of the first in the line of seals that it continues.
    pub line: String,
    /// Its place in that line.
    pub number: u64,
    /// When it was made.
    pub created_at: Timestamp,
    /// Any one of them gives the data key.
    pub wraps: Vec<Wrap>,
}

impl Seal {
    /// The KEKs that open it.
    pub fn keks(&self) -> impl Iterator<Item = &Kek> {
        self.wraps.iter().map(|wrap| &wrap.kek)
    }

    /// Whether the KEK with this id opens it.
    pub fn is_under(&self, kek: &str) -> bool {
        self.keks().any(|own| own.id == kek)
    }

    /// Whether it has replaced `other`, at once or by way of others.
    pub fn follows(&self, other: &Self) -> bool {
        self.line == other.line && self.number > other.number
    }
}

/// A data key under one KEK.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Wrap {
    /// What opens it.
    pub kek: Kek,
    /// The encrypted data key.
    pub wrapped: Bytes,
}

/// One version of a key encryption key.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Kek {
    /// The entry of `spec.keks` that it belongs to.
    pub name: String,
    /// Random, or the id of a KeyObject's version.
    pub id: String,
    /// When it was derived or made.
    pub created_at: Timestamp,
    /// Where it is found.
    pub source: Source,
}

/// Where a KEK is found.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Source {
    /// It is derived from a passphrase.
    Passphrase(Derivation),
    /// It is a version of this KeyObject.
    KeyObject(ObjectRef),
}

/// How a passphrase becomes a P-256 key. The public half wraps, so the passphrase can stay in a
/// safe while data keys come and go.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Derivation {
    /// The Secret that held the passphrase.
    pub secret: String,
    /// Its entry.
    pub entry: String,
    /// For PBKDF2-HMAC-SHA256.
    pub salt: Bytes,
    /// Likewise.
    pub iterations: u32,
    /// The uncompressed point.
    pub public_key: Bytes,
}

impl Derivation {
    /// The iterations of an entry that names none.
    pub const DEFAULT_ITERATIONS: u32 = 600_000;
    /// The fewest.
    pub const MIN_ITERATIONS: u32 = 100_000;
    /// The most, which take a few seconds.
    pub const MAX_ITERATIONS: u32 = 10_000_000;
}

/// Bytes that are no secret, stored as base64.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Bytes(pub Vec<u8>);

impl Serialize for Bytes {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(&STANDARD.encode(&self.0))
    }
}

impl<'de> Deserialize<'de> for Bytes {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let bytes = STANDARD.decode(String::deserialize(deserializer)?);
        bytes.map(Self).map_err(|_| de::Error::custom("not base64"))
    }
}
