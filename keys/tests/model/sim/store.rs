//! What the API server holds. A clone is a cache, a snapshot or a backup.

use std::{
    collections::{BTreeMap, BTreeSet},
    rc::Rc,
    sync::Arc,
};

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use keywright_keys::{
    ObjectRef, RevokeRequest,
    jwks::{self, Files},
    ledger::{Ledger, Version},
    lifecycle::{Import, Requests, RingSpec},
    profile::{History, Observed, ProfileSpec, Selection, Sharing, Source, SourceState},
};
use serde_json::Value;

/// There are two KeyObjects and two profiles, each known by its index.
pub const BOTH: [usize; 2] = [0, 1];
/// The namespace that gets copies.
pub const ELSEWHERE: &str = "edge";

#[derive(Clone)]
pub struct Store {
    pub ring_names: Rc<[ObjectRef; 2]>,
    pub objects: [Rc<KeyObject>; 2],
    pub profiles: [Rc<Profile>; 2],
    pub ledgers: [Option<Stored<Ledger>>; 2],
    pub histories: [Option<Stored<History>>; 2],
    pub archives: [Rc<Vec<Version>>; 2],
    pub maps: Rc<BTreeMap<ObjectRef, Stored<ConfigMap>>>,
    pub exports: [Option<Stored<Export>>; 2],
    /// Old copies that a restore has put beside the live records.
    pub old_ledgers: [Option<Stored<Ledger>>; 2],
    pub old_histories: [Option<Stored<History>>; 2],
    /// The oracle's note of what each ledger was last written from. No operator reads it.
    pub applied: [Rc<Applied>; 2],
}

#[derive(Clone)]
pub struct Stored<T> {
    pub revision: u64,
    pub value: Rc<T>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Life {
    Present,
    /// Deleted under `deletionPolicy: Destroy`, and held by the finalizer.
    Destroying,
    Gone,
}

#[derive(Clone, Debug)]
pub struct KeyObject {
    pub life: Life,
    pub spec: RingSpec,
    /// Whether the spec breaks a rule, such as naming a provider that does not exist.
    pub is_broken: bool,
    pub sharing: Sharing,
    /// What the first key imports. Its source is the id that its coordinates spell.
    pub import: Option<Import>,
    pub requests: Requests,
    /// The ids of the keys that `requests.revoke` means.
    pub revokes: BTreeSet<String>,
}

#[derive(Clone, Debug)]
pub struct Profile {
    pub exists: bool,
    pub spec: ProfileSpec,
    pub rings: Vec<usize>,
    pub copy_to: Vec<String>,
    pub revoke: Vec<RevokeRequest>,
}

/// An exported Secret.
#[derive(Clone, Debug, PartialEq)]
pub struct Export {
    /// The id that pods sign with, by the key's name.
    pub active: BTreeMap<String, String>,
    pub listed: BTreeSet<String>,
}

#[derive(Clone)]
pub struct Applied {
    pub spec: RingSpec,
    pub revoked: BTreeSet<String>,
}

#[derive(Clone)]
pub struct ConfigMap {
    pub profile: usize,
    pub files: Arc<Files>,
    /// What a verifier finds in `jwks.json`: the kid of each key, by the key's id.
    pub kids: BTreeMap<String, String>,
}

impl ConfigMap {
    pub fn new(profile: usize, files: Files) -> Self {
        let set: Value =
            files.get(jwks::JWKS).map(|set| serde_json::from_str(set).unwrap()).unwrap_or_default();
        let kids = set["keys"].as_array().into_iter().flatten().map(|key| {
            let x = URL_SAFE_NO_PAD.decode(key["x"].as_str().unwrap()).unwrap();
            (String::from_utf8(x).unwrap().trim().into(), key["kid"].as_str().unwrap().into())
        });
        Self { profile, kids: kids.collect(), files: Arc::new(files) }
    }
}

impl Store {
    pub fn ledger(&self, ring: usize) -> Option<&Ledger> {
        self.ledgers[ring].as_ref().map(|stored| &*stored.value)
    }

    pub fn history(&self, profile: usize) -> Option<&History> {
        self.histories[profile].as_ref().map(|stored| &*stored.value)
    }

    pub fn version(&self, id: &str) -> Option<(usize, &Version)> {
        BOTH.into_iter().find_map(|ring| Some((ring, self.ledger(ring)?.version(id)?)))
    }

    pub fn maps_of(&self, profile: usize) -> impl Iterator<Item = (&ObjectRef, &ConfigMap)> {
        let maps = self.maps.iter().map(|(name, stored)| (name, &*stored.value));
        maps.filter(move |(_, map)| map.profile == profile)
    }

    pub fn observe(&self, history: &History) -> Observed {
        let names = history.copies.iter().map(|copy| &copy.config_map);
        names
            .filter_map(|name| Some((name.clone(), self.maps.get(name)?.value.files.clone())))
            .collect()
    }

    pub fn select(&self, profile: usize) -> Selection<'_> {
        let profile = &self.profiles[profile];
        let sources = profile.rings.iter().map(|&ring| {
            let object = &self.objects[ring];
            let state = match object.life {
                Life::Present => SourceState::Present(&object.sharing, self.ledger(ring)),
                Life::Destroying | Life::Gone => SourceState::Absent,
            };
            Source { object: &self.ring_names[ring], named: true, state }
        });
        Selection::new(&profile.spec, &sources.collect::<Vec<_>>())
    }
}

pub fn revision<T>(stored: Option<&Stored<T>>) -> Option<u64> {
    stored.map(|stored| stored.revision)
}
