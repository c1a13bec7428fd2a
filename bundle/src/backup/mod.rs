//! What Keywright has in a cluster at one moment.

mod deletion;
mod envelope;

use std::collections::{BTreeMap, BTreeSet};

use base64::{Engine, engine::general_purpose::STANDARD};
use keywright_crds::{names, rules::Labels};
use keywright_keys::{FormatError, Header, ObjectRef, Record, Timestamp, is_name, quoted};
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};
use serde_json::Value;
use zeroize::Zeroizing;

pub use envelope::{Lock, Opener};

use self::deletion::DELETION;
use crate::{Error, check_size, invalid, parse};

/// The resources, and the Secrets that Keywright keeps in its own namespace.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Backup {
    /// When it was taken.
    pub taken_at: Timestamp,
    /// The UID of the cluster's `kube-system` namespace.
    pub cluster: String,
    /// The namespaces that the rest belongs to.
    pub namespaces: Vec<Namespace>,
    /// Every resource of Keywright's.
    pub objects: Vec<Object>,
    /// Ledgers, histories, archive segments, and whatever else has Keywright's label.
    pub secrets: Vec<Secret>,
    /// Only the names of the other Secrets there, which people have made.
    pub unsaved_secrets: BTreeSet<String>,
}

impl Backup {
    /// The most that a backup holds, and the largest file that is read.
    pub const MAX_BYTES: usize = 256 * 1024 * 1024;

    /// Reads what is inside the encryption.
    pub fn parse(json: &[u8]) -> Result<Self, Error> {
        #[derive(Deserialize)]
        #[serde(deny_unknown_fields)]
        struct Envelope {
            #[serde(rename = "format")]
            _format: u32,
            record: Backup,
        }
        check_size(json, Self::MAX_BYTES)?;
        let Envelope { record: backup, .. } = parse(json, Self::READS, "a backup of Keywright")?;
        backup.check()?;
        Ok(backup)
    }

    /// Anyone who knows a recipient can write a backup, so it may name only what is Keywright's.
    fn check(&self) -> Result<(), Error> {
        let namespaces = self.namespaces.iter().map(|namespace| &namespace.name);
        let homes = self.objects.iter().filter(|object| object.kind.is_namespaced());
        let mut all = namespaces
            .chain(homes.map(|object| &object.namespace))
            .chain(self.objects.iter().map(|object| &object.name))
            .chain(self.secrets.iter().map(|secret| &secret.name));
        if let Some(name) = all.find(|name| !is_name(name)) {
            return Err(invalid(format!("it is damaged: {} is no name", quoted(name))));
        }
        if let Some(secret) = self.secrets.iter().find(|secret| !secret.has_a_saved_label()) {
            let name = &secret.name;
            return Err(invalid(format!("the Secret {name} is of no kind that a backup holds")));
        }
        Ok(())
    }
}

impl Record for Backup {
    const FORMAT: u32 = 1;
}

/// One life of a namespace.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Namespace {
    /// Its name.
    pub name: String,
    /// Tells one life of the name from the next.
    pub uid: String,
    /// Providers and profiles select by these.
    pub labels: Labels,
    /// Only Keywright's own.
    pub annotations: Labels,
    /// Whether it is being deleted.
    #[serde(skip)]
    pub terminating: bool,
}

/// One of Keywright's resources, without what its cluster has added.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Object {
    /// Which resource.
    pub kind: Kind,
    /// Empty for one that is cluster-scoped.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub namespace: String,
    /// Its name.
    pub name: String,
    /// Its labels.
    pub labels: Labels,
    /// Its annotations.
    pub annotations: Labels,
    /// Its spec, as the API server gave it.
    pub spec: Value,
    /// For compare-and-swap.
    #[serde(skip)]
    pub resource_version: Option<String>,
    /// Counts the changes to its spec.
    #[serde(skip)]
    pub generation: i64,
    /// Whether it is being deleted.
    #[serde(skip)]
    pub deleting: bool,
}

impl Object {
    /// Its namespace and name.
    pub fn reference(&self) -> ObjectRef {
        ObjectRef::new(&self.namespace, &self.name)
    }

    /// The id of its ledger or history.
    pub fn stamp(&self) -> Option<&str> {
        self.annotation(match self.kind {
            Kind::KeyObject => names::LEDGER_ID,
            Kind::SigningProfile => names::HISTORY_ID,
            Kind::KeyProvider | Kind::JwksStore | Kind::KeyPolicy => return None,
        })
    }

    pub(crate) fn annotation(&self, name: &str) -> Option<&str> {
        self.annotations.get(name).map(|value| value.trim()).filter(|value| !value.is_empty())
    }
}

/// The resources.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[allow(missing_docs)]
pub enum Kind {
    KeyProvider,
    SigningProfile,
    KeyObject,
    #[serde(rename = "JWKSStore")]
    JwksStore,
    KeyPolicy,
}

impl Kind {
    /// Whether its objects are in namespaces.
    pub fn is_namespaced(self) -> bool {
        matches!(self, Self::SigningProfile | Self::KeyObject)
    }
}

impl std::fmt::Display for Kind {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(serde_json::json!(self).as_str().unwrap_or_default())
    }
}

/// A Secret of the operator's namespace, byte for byte.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Secret {
    /// Its name.
    pub name: String,
    /// Its type.
    #[serde(rename = "type")]
    pub type_: String,
    /// Its labels.
    pub labels: Labels,
    /// Its annotations.
    pub annotations: Labels,
    /// Whether it never changes.
    pub immutable: bool,
    /// Its entries.
    pub data: BTreeMap<String, Bytes>,
    /// For compare-and-swap.
    #[serde(skip)]
    pub resource_version: Option<String>,
}

impl Secret {
    /// Its `keywright.dev/kind` label.
    pub fn kind(&self) -> &str {
        self.labels.get(names::KIND).map_or("", String::as_str)
    }

    /// Whether it is Keywright's, and is not made again by itself. The certificate authority is,
    /// and a copy of it would let a backup's reader or a drill's cluster pose as the signer.
    /// The record of attempts would let a PIN be guessed.
    pub fn belongs_in_backup(&self) -> bool {
        self.has_a_saved_label() && !self.is_relabelled()
    }

    /// Whether its label claims more than its type, which cannot be changed, bears out.
    pub fn is_relabelled(&self) -> bool {
        // Placements and the record of attempts are Opaque.
        const RECORDS: [&str; 8] = [
            "ledger",
            "history",
            "archive",
            "certificate",
            "identity",
            "keyring",
            "account",
            DELETION,
        ];
        match self.type_.strip_prefix("keywright.dev/") {
            Some(kind) => kind != self.kind(),
            None => RECORDS.contains(&self.kind()) || self.name == names::PIN_ATTEMPTS,
        }
    }

    fn has_a_saved_label(&self) -> bool {
        let is_ours = self.type_ == "Opaque" || self.type_.starts_with("keywright.dev/");
        is_ours
            && self.name != names::CA
            && !["", "ca", "export", "pin-attempts"].contains(&self.kind())
    }

    /// The ledger, history or archive segment that it holds.
    pub fn record<R: Record>(&self) -> Result<R, FormatError> {
        R::decode(self.data.get(&self.entry()).map_or(&[], |bytes| bytes.0.as_slice()))
    }

    /// The header of its record, whatever kind of record that is.
    pub(crate) fn header(&self) -> Option<Header> {
        #[derive(Serialize, Deserialize)]
        struct Any {
            header: Header,
        }
        impl Record for Any {
            const FORMAT: u32 = u32::MAX;
        }
        self.record().ok().map(|Any { header }| header)
    }

    pub(crate) fn entry(&self) -> String {
        format!("{}.json", self.kind())
    }
}

/// An entry of a Secret. It is stored as base64, and never shown.
#[derive(Clone, PartialEq, Eq)]
pub struct Bytes(pub Zeroizing<Vec<u8>>);

impl std::fmt::Debug for Bytes {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Bytes(..)")
    }
}

impl Serialize for Bytes {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(&Zeroizing::new(STANDARD.encode(&self.0)))
    }
}

impl<'de> Deserialize<'de> for Bytes {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let text = Zeroizing::<String>::deserialize(deserializer)?;
        let bytes = STANDARD.decode(&*text).map_err(|_| de::Error::custom("not base64"))?;
        Ok(Self(Zeroizing::new(bytes)))
    }
}
