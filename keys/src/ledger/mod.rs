//! The ledger: the record of one KeyObject, with every version of every key of its ring.

mod archive;
mod changes;
mod handle;
mod merge;
mod migration;
mod recall;
mod sealed;
mod version;
mod volume;

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

pub use archive::Segment;
pub use changes::{Change, ChangeKind};
pub use handle::Handle;
pub use migration::{Migration, MigrationPhase};
pub use sealed::{SealedBy, SealedKey};
pub use version::{Blueprint, Exported, Intent, Loss, Made, Material, State, Version};

use crate::{Duration, Header, KidRule, Owned, Record, sealing::Seal};

/// Every version of every key of one ring.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Ledger {
    /// Whose it is.
    pub header: Header,
    /// The object's Key ID, as last applied.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub key_id: Option<String>,
    /// The name that it has been taken from, while `spec.renamedFrom` says so.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub renamed_from: Option<String>,
    /// When the ring began. `expireAfter` counts from here.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub started_at: Option<Timestamp>,
    /// When the ring stops signing, whether or not an operator is running.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub ends_at: Option<Timestamp>,
    /// When that end was carried out. `deleteAfter` counts from here.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub ended_at: Option<Timestamp>,
    /// `rotation.publishAhead`, as last applied.
    pub publish_ahead: Duration,
    /// `rotation.trigger`, as last seen.
    pub trigger: String,
    /// The trigger has changed and the rotation is still owed.
    pub triggered: bool,
    /// The highest version number given to each key, archived ones included.
    pub numbers: BTreeMap<String, u64>,
    /// What each key has imported, archived versions included.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub imports: BTreeMap<String, Imports>,
    /// Under which kids each key is exported.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub export_names: BTreeMap<String, ExportNames>,
    /// Keys that a backend may have been asked for.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub intents: Vec<Intent>,
    /// The seals that its versions are under, in order of id.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub seals: Vec<Arc<Seal>>,
    /// Ordered by name, number and id.
    pub versions: Vec<Version>,
    /// How many archive segments have been written.
    pub segments: u64,
}

/// The imports of one key of a ring.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Imports {
    /// Where they were read. Such a source may be deleted.
    pub sources: BTreeSet<String>,
    /// Their fingerprints. None is imported twice.
    pub fingerprints: BTreeSet<String>,
}

/// The profile whose kids an exported key carries. It is kept for as long as it signs with the key.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct ExportNames {
    /// With none, kids are thumbprints.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub current: Option<Naming>,
    /// The one that takes over, once every pod has its kids.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub next: Option<Naming>,
    /// Since when those have stood in `keys.json`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub next_since: Option<Timestamp>,
}

/// What a profile's kids are derived from.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Naming {
    /// Its rule.
    pub rule: KidRule,
    /// Its id.
    pub profile_id: String,
}

impl Ledger {
    /// No version is added once what cannot move to a volume has this size, so that a revocation
    /// always fits in the Secret's 1 MiB.
    pub const MAX_BYTES: usize = 700 * 1024;

    /// A ledger with no keys.
    pub fn new(header: Header) -> Self {
        Self {
            header,
            key_id: None,
            renamed_from: None,
            started_at: None,
            ends_at: None,
            ended_at: None,
            publish_ahead: Duration::ZERO,
            trigger: String::new(),
            triggered: false,
            numbers: BTreeMap::new(),
            imports: BTreeMap::new(),
            export_names: BTreeMap::new(),
            intents: Vec::new(),
            seals: Vec::new(),
            versions: Vec::new(),
            segments: 0,
        }
    }

    /// The version with this id.
    pub fn version(&self, id: &str) -> Option<&Version> {
        self.versions.iter().find(|version| version.key.id == id)
    }

    /// The version of the key `name` that signs or encrypts at `now`.
    pub fn active(&self, name: &str, now: Timestamp) -> Option<&Version> {
        if self.ends_at.is_some_and(|end| end <= now) {
            return None;
        }
        let dated = || self.valid(name).filter(|version| version.valid_from.is_some());
        let order =
            |a: &&Version, b: &&Version| (a.valid_from, &a.key.id).cmp(&(b.valid_from, &b.key.id));
        // A reader whose clock is behind the writer's finds the predecessor already retained.
        dated()
            .filter(|version| version.valid_from <= Some(now))
            .max_by(order)
            .or_else(|| dated().min_by(order))
    }

    /// Whether `version` signs or encrypts at `now`.
    pub fn is_active(&self, version: &Version, now: Timestamp) -> bool {
        version.state == State::Valid
            && self
                .active(&version.key.name, now)
                .is_some_and(|active| active.key.id == version.key.id)
    }

    /// The versions of the key `name` that wait to become active.
    pub fn standbys<'a>(&'a self, name: &str) -> impl Iterator<Item = &'a Version> {
        self.valid(name).filter(|version| version.valid_from.is_none())
    }

    /// The names of the keys that have a valid version.
    pub fn live_names(&self) -> BTreeSet<String> {
        let valid = self.versions.iter().filter(|version| version.state == State::Valid);
        valid.map(|version| version.key.name.clone()).collect()
    }

    /// The same with no private part, and nothing by which a secret could be guessed.
    pub fn public_part(&self) -> Self {
        let mut public = Self { seals: Vec::new(), ..self.clone() };
        public.imports.values_mut().for_each(|imports| imports.fingerprints.clear());
        for version in &mut public.versions {
            version.secret_digest = None;
            if let Material::Live(handle) | Material::Disabled(handle) = &mut version.material {
                *handle = Handle::new(Vec::new());
            }
        }
        public
    }

    /// Whether no private part is left, here or in a backend.
    pub fn is_emptied(&self) -> bool {
        self.intents.is_empty()
            && self.versions.iter().all(|version| version.material == Material::Destroyed)
    }

    pub(crate) fn valid<'a>(&'a self, name: &str) -> impl Iterator<Item = &'a Version> {
        self.versions
            .iter()
            .filter(move |version| version.state == State::Valid && version.key.name == name)
    }

    /// For those who look up every version, since a ledger may have tens of thousands.
    pub(crate) fn versions_by_id(&self) -> BTreeMap<&str, &Version> {
        self.versions.iter().map(|version| (version.key.id.as_str(), version)).collect()
    }

    pub(crate) fn version_mut(&mut self, id: &str) -> Option<&mut Version> {
        self.versions.iter_mut().find(|version| version.key.id == id)
    }

    pub(crate) fn sort(&mut self) {
        let order = |key: &Blueprint| (key.name.clone(), key.number, key.id.clone());
        self.versions.sort_by_cached_key(|version| order(&version.key));
        self.intents.sort_by_cached_key(|intent| order(&intent.key));
    }
}

impl Owned for Ledger {
    fn header(&self) -> &Header {
        &self.header
    }

    fn header_mut(&mut self) -> &mut Header {
        &mut self.header
    }
}

impl Record for Ledger {
    const FORMAT: u32 = 1;
    const READS: u32 = 2;

    fn format(&self) -> u32 {
        let is_new = |it: &Version| {
            it.disabled_at.or(it.recovered_at).is_some()
                || it.destroying
                || it.sealed_by().is_some_and(|by| by.name.is_some())
        };
        if self.renamed_from.is_some() || self.versions.iter().any(is_new) { 2 } else { 1 }
    }
}
