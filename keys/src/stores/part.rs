//! The two documents that a cluster writes to a store: a part for each profile, and one roster.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use super::{Document, SILENCE, mark};
use crate::{
    Algorithm, Duration, Margins, ObjectRef, PublicKey, Revocation, RevocationReason, Timestamp,
    certificate::Chain,
    is_name,
    profile::{Entry, History, Listed, Revoked},
    shortened,
};

/// What one cluster publishes for one profile. It also records which cluster writes there.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct Part {
    /// The JWKSStore's name.
    pub store: String,
    /// The cluster's name.
    pub cluster: String,
    /// The profile.
    pub profile: ObjectRef,
    /// Tells the cluster from one that was restored from it.
    pub writer: String,
    /// When that writer took it over from another.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub claimed_at: Option<Timestamp>,
    /// Higher than that of any part or roster that the cluster wrote before.
    pub number: u64,
    /// When it was written.
    pub at: Timestamp,
    /// The clusters whose parts it believes.
    #[serde(default)]
    pub peers: BTreeSet<String>,
    /// The profile no longer uses the store, and waits only for its tokens to expire.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_leaving: bool,
    /// Until then a cache may have a set that lacks keys, as after a repair.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub stale_until: Option<Timestamp>,
    /// How it would have the shared files written.
    pub settings: Settings,
    /// Its own keys, and those of its peers that it publishes.
    pub keys: Vec<PartKey>,
    /// Its own revocations, and those that it has heard of.
    pub revoked: Vec<PartRevocation>,
}

/// What the shared files take from a profile's spec and a store's.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
#[non_exhaustive]
pub struct Settings {
    /// `token.issuer`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub issuer: Option<String>,
    /// `token.endpoint`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub token_endpoint: Option<String>,
    /// `publicURL`, with no slash at its end.
    pub public_url: String,
    /// `maxAge`, in seconds.
    pub max_age: u64,
}

/// A public key of a part.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct PartKey {
    /// The name that tokens carry.
    pub kid: String,
    /// The peer that has the private part. `None` for the part's own cluster.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub owner: Option<String>,
    /// Its owner no longer lists it, and it stays for its tokens.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub lingers: bool,
    /// The mark of the id of the history that has it.
    pub history: String,
    /// Its Key ID at its owner.
    #[serde(rename = "keyID")]
    pub key_id: String,
    /// Its algorithm.
    pub algorithm: Algorithm,
    /// The key.
    pub public_key: PublicKey,
    /// Its certificate, if the profile publishes one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub chain: Option<Chain>,
    /// Whether the JWK has that chain, or only its thumbprints.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub x5c: bool,
    /// The longest life of a new token. `None` once none can be made.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub max_ttl: Option<Duration>,
    /// Until when earlier tokens may live.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub keep_until: Option<Timestamp>,
    /// Its ring's `publishAhead`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub publish_ahead: Option<Duration>,
    /// Since when the part's cluster has published it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub since: Option<Timestamp>,
}

impl PartKey {
    /// `None` for a shared secret. `cluster` is the name of the one that writes the part.
    pub(super) fn of(entry: &Entry, history: &History, cluster: &str) -> Option<Self> {
        let owner = entry.peer().filter(|peer| *peer != cluster);
        let certificate = entry.certificate.as_deref();
        let since = match certificate {
            // Two clusters that have one key must not each wait for the other.
            _ if owner.is_none() => entry.first_published_at,
            Some(listed) => entry.published_at.zip(listed.published_at).map(|(a, b)| a.max(b)),
            None => entry.published_at,
        };
        let at_owner = entry.key_id.split_once('/').filter(|_| entry.peer().is_some());
        Some(Self {
            kid: entry.kid.clone(),
            owner: owner.map(str::to_owned),
            lingers: owner.is_some() && !entry.selected,
            history: mark(&history.header.id),
            key_id: at_owner.map_or(&*entry.key_id, |(_, key_id)| key_id).to_owned(),
            algorithm: entry.algorithm,
            public_key: entry.public_key.clone()?,
            chain: certificate.map(|listed| listed.chain.clone()),
            x5c: certificate.is_some_and(|listed| listed.x5c),
            max_ttl: entry.max_ttl,
            keep_until: entry.keep_until,
            publish_ahead: entry.publish_ahead,
            since,
        })
    }

    /// As an entry of another cluster's history. Its names cannot be those of a version there.
    pub(crate) fn entry(&self, cluster: &str, tenant: Option<&str>) -> Entry {
        let listed =
            |chain| Box::new(Listed { chain, x5c: self.x5c, is_late: false, published_at: None });
        Entry {
            kid: self.kid.clone(),
            tenant: tenant.map(str::to_owned),
            key_object: ObjectRef::cluster(cluster),
            version: foreign_id(&self.kid),
            key_id: format!("{cluster}/{}", shortened(&self.key_id, 200)),
            algorithm: self.algorithm,
            public_key: Some(self.public_key.clone()),
            selected: true,
            signs: false,
            standby: false,
            max_ttl: self.max_ttl,
            keep_until: self.keep_until,
            publish_ahead: self.publish_ahead,
            first_published_at: None,
            published_at: None,
            certificate: self.chain.clone().map(listed),
        }
    }

    /// The mark of its JWK.
    pub(crate) fn mark(&self) -> String {
        mark(&self.entry("", None).published().unwrap_or_default())
    }

    /// Whether a cluster has lost this key of its own, whose tokens may still live. It knows its
    /// own by the history, since a new namespace with an old name must not get them.
    pub(crate) fn is_lost_by(&self, history: &History, now: Timestamp) -> bool {
        self.owner.is_none()
            && (self.max_ttl.is_some() || self.keep_until > Some(now))
            && history.entries.iter().all(|entry| entry.kid != self.kid)
            && history.header.ids().any(|id| mark(id) == self.history)
    }
}

/// A revocation of a part.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct PartRevocation {
    /// The kid.
    pub kid: String,
    /// When.
    pub at: Timestamp,
    /// Why.
    pub reason: RevocationReason,
    /// Which key it was, if the kid is a Key ID.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub fingerprint: Option<String>,
}

impl PartRevocation {
    pub(super) fn new(kid: &str, revocation: &Revocation, fingerprint: Option<String>) -> Self {
        Self { kid: kid.to_owned(), at: revocation.at, reason: revocation.reason, fingerprint }
    }

    /// As an item of another cluster's history.
    pub(crate) fn item(&self, cluster: &str) -> Revoked {
        Revoked {
            kid: self.kid.clone(),
            key_object: ObjectRef::cluster(cluster),
            version: foreign_id(&self.kid),
            revocation: Revocation {
                reason: self.reason,
                at: self.at,
                requested_as: self.kid.clone(),
            },
            by_owner: false,
            fingerprint: self.fingerprint.clone(),
        }
    }

    pub(super) fn ends(&self, key: &PartKey) -> bool {
        self.kid == key.kid
            && self.fingerprint.as_ref().is_none_or(|it| *it == key.public_key.fingerprint())
    }
}

impl Document for Part {
    const KIND: &'static str = "part";

    fn is_sound(&self) -> bool {
        let is_sound = |key: &PartKey| {
            is_text(&key.kid)
                && is_text(&key.key_id)
                && !key.algorithm.is_symmetric()
                && key.owner.iter().all(|owner| is_name(owner))
        };
        is_name(&self.cluster)
            && self.number <= MAX_NUMBER
            && self.keys.iter().all(is_sound)
            && self.revoked.iter().all(|it| is_text(&it.kid) && it.fingerprint.iter().all(is_text))
    }
}

/// Which parts a cluster has. A peer that has a fresh one knows that it has missed no revocation.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct Roster {
    /// The JWKSStore's name.
    pub store: String,
    /// The cluster's name.
    pub cluster: String,
    /// As in a part.
    pub writer: String,
    /// As in a part.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub claimed_at: Option<Timestamp>,
    /// As in a part.
    pub number: u64,
    /// When it was written.
    pub at: Timestamp,
    /// The identity that it believes of each peer.
    pub identities: BTreeMap<String, String>,
    /// The number of each part, by `namespace/profile`. It is 0 for one that is yet to be written.
    pub parts: BTreeMap<String, u64>,
}

impl Roster {
    /// Whether its cluster is not silent.
    pub fn is_fresh(&self, margins: Margins, now: Timestamp) -> bool {
        is_fresh(self.at, margins, now)
    }
}

impl Document for Roster {
    const KIND: &'static str = "roster";

    fn is_sound(&self) -> bool {
        is_name(&self.cluster) && self.number <= MAX_NUMBER
    }
}

/// A time that is far ahead would stay fresh for a replay.
pub(super) fn is_fresh(at: Timestamp, margins: Margins, now: Timestamp) -> bool {
    let allowance = SILENCE + margins.clock_skew;
    now < at + allowance && at < now + allowance
}

fn foreign_id(kid: &str) -> String {
    format!("peer:{kid}")
}

pub(super) fn is_text(text: impl AsRef<str>) -> bool {
    (1..=MAX_TEXT).contains(&text.as_ref().len())
}

/// In bytes. A kid has at most 512 characters.
const MAX_TEXT: usize = 2048;
/// Canonical JSON has no exact integers above this.
const MAX_NUMBER: u64 = 1 << 53;
