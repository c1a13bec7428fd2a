//! The stored form of every record: `{"format": 1, "record": {...}}`.
//!
//! Two releases share the records during an upgrade and after a rollback. So a release refuses a
//! record that it cannot read in full, since writing it back would lose the unknown part.

use std::{collections::BTreeSet, io};

use serde::{Deserialize, Serialize, de::DeserializeOwned};
use zeroize::Zeroizing;

use crate::{ObjectRef, Reason, ledger::Ledger, shortened};

/// Something stored durably, as JSON with a format version.
pub trait Record: Serialize + DeserializeOwned {
    /// The format that this program writes, unless a record [needs a later one](Record::format).
    const FORMAT: u32;
    /// The newest format that it reads. Raise this one release before [`Record::FORMAT`], so that
    /// the release which first writes a format can be rolled back.
    const READS: u32 = Self::FORMAT;

    /// The format that this record is written in. It is above [`Record::FORMAT`] only while its
    /// owner uses a manifest field that an older release lacks.
    fn format(&self) -> u32 {
        Self::FORMAT
    }

    /// The stored form.
    fn encode(&self) -> Zeroizing<Vec<u8>> {
        // Sized beforehand, because a growing buffer leaves copies of keys behind.
        let mut bytes = Zeroizing::new(Vec::with_capacity(self.encoded_len()));
        write(&mut *bytes, self);
        bytes
    }

    /// The length of the stored form.
    fn encoded_len(&self) -> usize {
        let mut counter = Counter(0);
        write(&mut counter, self);
        counter.0
    }

    /// Reads the stored form. Unknown fields are refused, since a rewrite would lose them.
    fn decode(bytes: &[u8]) -> Result<Self, FormatError> {
        Ok(read_versioned::<Envelope<Self>>(bytes, Self::READS)?.record)
    }
}

/// Reads a JSON object whose member `format` is at most `reads`.
pub fn read_versioned<T: DeserializeOwned>(json: &[u8], reads: u32) -> Result<T, FormatError> {
    // This pass also finds broken JSON, so a record that is cut short is never taken for a newer one.
    let Format { format } = serde_json::from_slice(json)?;
    let newer = FormatError::Newer { found: format, known: reads };
    if format > reads {
        return Err(newer);
    }
    serde_json::from_slice(json)
        .map_err(|error| if is_unknown_name(&error) { newer } else { error.into() })
}

/// Whether parsing stopped at a field, a variant or an algorithm that this release lacks.
/// serde tells these from other errors only by its words, which may quote a key.
fn is_unknown_name(error: &serde_json::Error) -> bool {
    let (words, algorithm) = (Zeroizing::new(error.to_string()), Reason::UnsupportedAlgorithm);
    ["unknown field", "unknown variant", &algorithm.to_string()]
        .iter()
        .any(|start| words.starts_with(start))
}

/// A record that belongs to one object.
pub trait Owned: Record {
    /// Whose it is.
    fn header(&self) -> &Header;
    /// The same, to bind it to another site.
    fn header_mut(&mut self) -> &mut Header;
}

/// Why a stored record cannot be read. It never quotes the record, which may hold keys.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum FormatError {
    /// A later release wrote it. If `found` is not above `known`, that release has added a field
    /// or a value to a format that this one reads.
    #[error("{}; upgrade Keywright", what_is_newer(*found, *known))]
    Newer {
        /// The record's format.
        found: u32,
        /// The newest that this program reads.
        known: u32,
    },
    /// It is not what any release wrote.
    #[error("it is damaged at line {line}, column {column}; restore it from a backup")]
    Damaged {
        /// From 1.
        line: usize,
        /// From 1.
        column: usize,
    },
}

fn what_is_newer(found: u32, known: u32) -> String {
    let sign = match found > known {
        true => format!("it has format {found} and this release reads up to {known}"),
        false => "it has a field or a value that this release does not know".into(),
    };
    format!("a later release wrote it: {sign}")
}

impl From<serde_json::Error> for FormatError {
    fn from(error: serde_json::Error) -> Self {
        Self::Damaged { line: error.line(), column: error.column() }
    }
}

/// Whose a ledger or a history is.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Header {
    /// Random. The owner is stamped with it.
    pub id: String,
    /// The ids of the records that were merged into this one. A ledger also lists its volumes
    /// here, and a volume its ledger.
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    pub absorbed: BTreeSet<String>,
    /// The KeyObject or SigningProfile.
    pub owner: ObjectRef,
    /// The cluster that made or claimed it, and the namespace that it serves now.
    pub site: Site,
}

impl Header {
    /// The header of a new record.
    pub fn new(id: String, owner: ObjectRef, site: Site) -> Self {
        Self { id, absorbed: BTreeSet::new(), owner, site }
    }

    /// The name of the Secret that a new record of this kind gets.
    pub fn secret_name(kind: &str, owner: &ObjectRef, namespace_uid: &str) -> String {
        format!("{kind}-{}-{namespace_uid}", shortened(&owner.name, 200))
    }

    /// The name of the Secret that this record gets, if it is new and serves this namespace.
    pub fn new_secret_name(&self, kind: &str, namespace_uid: &str) -> String {
        // Release 0.1.0 takes an object's first Secret by name for its ledger. `volume` comes after
        // any UID, since those start with a hexadecimal digit.
        match Ledger::is_volume_id(&self.id) {
            true => Self::secret_name(kind, &self.owner, &format!("volume-{}", self.id)),
            false => Self::secret_name(kind, &self.owner, namespace_uid),
        }
    }

    /// Whether an object with this stamp may open the record.
    pub fn answers_to(&self, stamp: &str) -> bool {
        self.id == stamp || self.absorbed.contains(stamp)
    }

    /// Every id that the record answers to.
    pub fn ids(&self) -> impl Iterator<Item = &String> {
        [&self.id].into_iter().chain(&self.absorbed)
    }

    pub(crate) fn absorb(&mut self, other: &Self) {
        self.absorbed.extend(other.ids().filter(|id| **id != self.id).cloned());
    }
}

/// One life of one namespace in one cluster.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Site {
    /// The UID of the cluster's `kube-system` namespace.
    pub cluster: String,
    /// The UID of the owner's namespace.
    pub namespace_uid: String,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Envelope<T> {
    format: u32,
    record: T,
}

/// The one field that every format has.
#[derive(Deserialize)]
struct Format {
    format: u32,
}

fn write<R: Record>(sink: impl io::Write, record: &R) {
    // Records have only string keys and both sinks are memory, so this cannot fail.
    let _ = serde_json::to_writer(sink, &Envelope { format: record.format(), record });
}

/// The length of a part of a record.
pub(crate) fn json_len(part: &impl Serialize) -> usize {
    let mut counter = Counter(0);
    let _ = serde_json::to_writer(&mut counter, part);
    counter.0
}

struct Counter(usize);

impl io::Write for Counter {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0 += bytes.len();
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
