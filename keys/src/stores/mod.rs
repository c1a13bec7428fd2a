//! What a profile has in a JWKSStore, and what it makes of its peers' objects there.
//!
//! ```text
//! shop/api/jwks.json                          the shared files, composed from the parts
//! shop/api/revocations.json
//! shop/api/.well-known/openid-configuration
//! shop/api/parts/eu.json                      a part for each cluster, signed by its identity
//! .keywright/rosters/eu.json                  which parts a cluster has, and that it is alive
//! ```
//!
//! [`judge`] decides whether a peer's part is believed. [`plan`] decides what to write. What was
//! then read back is a [`Reading`], which the profile's planner takes into its history.

mod compose;
mod identity;
mod judge;
mod part;
mod plan;
mod signed;

pub use identity::Identity;
pub use judge::{Heard, Word, judge, silence};
pub use part::{Part, PartKey, PartRevocation, Roster, Settings};
pub use plan::{Found, Input, Plan, Writer, plan};
pub use signed::{Document, Signed};

use std::collections::{BTreeMap, BTreeSet};

use crate::{Duration, ObjectRef, Problem, Timestamp, jwks, sha256_hex};

/// Each file of a ConfigMap that a store gets, and its name there.
pub const FILES: [(&str, &str); 3] = [
    (jwks::JWKS, "jwks.json"),
    (jwks::REVOCATIONS, "revocations.json"),
    (jwks::DISCOVERY, ".well-known/openid-configuration"),
];
/// The largest object that is read.
pub const MAX_BYTES: usize = 4 << 20;
/// How often a cluster with peers renews its roster.
pub const HEARTBEAT: Duration = Duration::seconds(60);
/// A peer whose roster is older is silent.
pub const SILENCE: Duration = Duration::seconds(180);

/// What the names of a profile's objects start with.
pub fn prefix(profile: &ObjectRef) -> String {
    format!("{profile}/")
}

/// The profile that an object's name belongs to.
pub fn profile_of(name: &str) -> Option<ObjectRef> {
    let (namespace, rest) = name.split_once('/')?;
    Some(ObjectRef::new(namespace, rest.split_once('/')?.0))
}

/// What the names of a profile's parts start with.
pub fn parts_prefix(profile: &ObjectRef) -> String {
    format!("{profile}/parts/")
}

/// The name of a cluster's part.
pub fn part_name(profile: &ObjectRef, cluster: &str) -> String {
    format!("{}{cluster}.json", parts_prefix(profile))
}

/// The name of a cluster's roster. No namespace starts with a dot.
pub fn roster_name(cluster: &str) -> String {
    format!(".keywright/rosters/{cluster}.json")
}

/// A short digest. It tells one text from another, and does not give the text away.
pub fn mark(text: &str) -> String {
    sha256_hex(text.as_bytes())[..24].to_owned()
}

/// What one store has of one profile.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Reading {
    /// Why it is not as it should be.
    pub failure: Option<Problem>,
    /// The mark of each key of `jwks.json`, by kid. `None` if that could not be read.
    pub keys: Option<BTreeMap<String, String>>,
    /// From when no cache has an older `jwks.json`.
    pub cached_until: Timestamp,
    /// The part under this cluster's name, if this cluster's identity has signed it.
    pub own: Option<Part>,
    /// One for each peer that is listed for the profile's namespace.
    pub peers: Vec<Heard>,
    /// The ids of the histories that have nothing left in the store.
    pub released: BTreeSet<String>,
}

impl Reading {
    /// Whether they differ only in their time.
    pub fn says_the_same_as(&self, other: &Self) -> bool {
        let Self { failure, keys, own, peers, released, cached_until: _ } = self;
        (failure, keys, own, peers, released)
            == (&other.failure, &other.keys, &other.own, &other.peers, &other.released)
    }

    /// Whether no cluster has had a reason to change the files since `earlier`.
    pub fn follows_no_change_from(&self, earlier: Option<&Self>) -> bool {
        let parts = |it: &Self| {
            it.peers.iter().map(|it| it.part().map(|part| part.number)).collect::<Vec<_>>()
        };
        self.failure.is_none()
            && self.own.is_some()
            && earlier.map_or(self.peers.is_empty(), |it| {
                it.failure.is_none() && it.own == self.own && parts(it) == parts(self)
            })
    }

    /// Notes the text of `jwks.json`, which is absent or not text if it is `None`.
    pub fn note_set(&mut self, set: Option<&str>, cached_until: Timestamp) {
        let keys = jwks::parse_set(set.unwrap_or_default()).into_iter();
        self.keys = Some(keys.map(|(kid, jwk)| (kid, mark(&jwk))).collect());
        self.cached_until = cached_until;
    }
}
