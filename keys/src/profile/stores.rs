//! Keeps track of what a profile has in each JWKSStore and at each peer. A key's wait for
//! `publishAhead` counts from when it stands in all of them.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::{Desired, Entry, History, Planner};
use crate::{
    Problem, Reason, Timestamp,
    stores::{Heard, Reading, mark},
};

/// A JWKSStore that holds a profile's keys.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[non_exhaustive]
pub struct StoreCopy {
    /// The JWKSStore.
    pub name: String,
    /// The number of the last part of this cluster that the history has taken in.
    pub number: u64,
    /// Those of the profile's keys that were last read back there, by kid.
    pub keys: BTreeMap<String, Standing>,
    /// Why it is not as it should be.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub failure: Option<StoreFailure>,
    /// The peers that are listed for the profile's namespace, in order of name.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub peers: Vec<Peer>,
    /// When the objects are removed, if the profile no longer names the store.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub remove_at: Option<Timestamp>,
}

/// A key in a store or at a peer.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Standing {
    /// The mark of its JWK.
    pub mark: String,
    /// From when no reader is given a set without it.
    pub since: Timestamp,
}

/// Why a store is not as it should be.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct StoreFailure {
    /// What scripts match on.
    pub reason: Reason,
    /// The cause, in words.
    pub message: String,
}

/// Another cluster of the same issuer.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[non_exhaustive]
pub struct Peer {
    /// Its name.
    pub name: String,
    /// The highest number that was believed of it.
    pub number: u64,
    /// It has no such profile, or one that is leaving the store. Nothing waits for it.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_absent: bool,
    /// The kids of its last part. Each that is ours says since when the peer has published it.
    pub keys: BTreeMap<String, Option<Standing>>,
    /// Why it holds rotation. It goes on from the peer's name.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub trouble: Option<String>,
}

/// What the operator knows of a store that a history lists.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct KnownStore {
    /// The JWKSStore.
    pub name: String,
    /// Whether there is no such resource.
    pub is_missing: bool,
    /// Why the profile cannot use it at all.
    pub refusal: Option<Problem>,
    /// `spec.cluster`.
    pub cluster: String,
    /// The peers that are listed for the profile's namespace. `None` if the spec cannot be read.
    pub peers: Option<Vec<String>>,
    /// What was last found there.
    pub reading: Option<std::sync::Arc<Reading>>,
    /// The store has been down since then, so a key that it lists may be revoked by now.
    pub is_outdated: bool,
}

impl StoreCopy {
    /// What is wrong with the store, and with each peer.
    pub fn problems(&self) -> impl Iterator<Item = Problem> {
        let name = &self.name;
        let own = self.failure.iter().map(move |StoreFailure { reason, message }| {
            Problem::new(*reason, message).at(format!("the JWKSStore {name}"))
        });
        let peers = self.peers.iter().filter(|_| self.failure.is_none()).filter_map(move |peer| {
            let message = format!(
                "the peer {} of the JWKSStore {name} {}; if it is gone for good, take it off \
                 spec.peers",
                peer.name,
                peer.trouble.as_ref()?
            );
            Some(Problem::new(Reason::PeerSilent, message))
        });
        own.chain(peers)
    }

    fn take_in(&mut self, reading: &Reading, is_ours: impl Fn(&str) -> bool) {
        let parts = reading.own.iter().chain(reading.peers.iter().filter_map(Heard::part));
        let stale_until = parts.filter_map(|part| part.stale_until).max().unwrap_or(Timestamp::MIN);
        self.number = self.number.max(reading.own.as_ref().map_or(0, |part| part.number));
        let Some(found) = &reading.keys else { return };
        // A time that was read from a wrong clock must not start a wait.
        let is_timed = reading.failure.as_ref().is_none_or(|it| it.reason != Reason::ClockSkewed);
        let standing = found.iter().filter(|(kid, _)| is_ours(kid)).filter_map(|(kid, mark)| {
            let earlier = self.keys.get(kid).filter(|it| it.mark == *mark).map(|it| it.since);
            let since = earlier.or(is_timed.then_some(reading.cached_until))?.max(stale_until);
            Some((kid.clone(), Standing { mark: mark.clone(), since }))
        });
        self.keys = standing.collect();
    }
}

impl History {
    /// What it has in the store with this name.
    pub fn store(&self, name: &str) -> Option<&StoreCopy> {
        self.stores.iter().find(|copy| copy.name == name)
    }

    /// The stores that the profile names.
    pub(crate) fn stores_in_use(&self) -> impl Iterator<Item = &StoreCopy> {
        self.stores.iter().filter(|copy| copy.remove_at.is_none())
    }

    /// Where a revoked key may still be published: each kid, and the peer if it is not the store.
    pub fn revoked_in<'a>(
        &'a self,
        copy: &'a StoreCopy,
    ) -> impl Iterator<Item = (&'a str, Option<&'a str>)> {
        self.revoked.iter().flat_map(move |item| {
            let peers = copy.peers.iter().filter(|peer| peer.keys.contains_key(&item.kid));
            let own = copy.keys.contains_key(&item.kid).then_some(None);
            let places = own.into_iter().chain(peers.map(|peer| Some(&*peer.name)));
            places.map(|place| (&*item.kid, place))
        })
    }

    /// Since when a key has stood in every store, and a key of our own at every peer too. `None`
    /// while one lacks it.
    pub(super) fn beyond_since(&self, entry: &Entry) -> Option<Timestamp> {
        let jwk = self.stores_in_use().next().and_then(|_| entry.published());
        let Some(mark) = jwk.as_deref().map(mark) else { return Some(Timestamp::MIN) };
        let places = self.stores_in_use().flat_map(|copy| {
            let peers = copy.peers.iter().filter(|peer| !peer.is_absent && entry.peer().is_none());
            let at_peers = peers.map(|peer| peer.keys.get(&entry.kid)?.as_ref());
            [copy.keys.get(&entry.kid)].into_iter().chain(at_peers)
        });
        let mut times = places.map(|it| it.filter(|it| it.mark == mark).map(|it| it.since));
        times.try_fold(Timestamp::MIN, |latest, since| Some(latest.max(since?)))
    }
}

impl Planner<'_> {
    /// Lists the stores that the profile names. Readers of another are owed the tokens signed so far.
    pub(super) fn place_stores(&mut self) {
        let named = match self.input.wish {
            Desired::Publish(spec, _) => &spec.stores[..],
            Desired::Unknown => return,
            Desired::Deleted => &[],
        };
        let owed_until = self.owed_until();
        for name in named.iter().filter(|_| self.history.publishes) {
            if self.history.store(name).is_none() {
                self.history.stores.push(StoreCopy { name: name.clone(), ..StoreCopy::default() });
            }
        }
        for copy in &mut self.history.stores {
            copy.remove_at =
                (!named.contains(&copy.name)).then(|| copy.remove_at.unwrap_or(owed_until));
            copy.remove_at.into_iter().for_each(|at| _ = self.wake.reached(at));
        }
    }

    /// Notes what was found in each store, and forgets those that the profile has left.
    pub(super) fn take_in_stores(&mut self, stores: &[KnownStore]) {
        let mut copies = std::mem::take(&mut self.history.stores);
        let History { header, entries, revoked, .. } = &self.history;
        let is_ours = |kid: &str| {
            entries.iter().any(|it| it.kid == kid) || revoked.iter().any(|it| it.kid == kid)
        };
        copies.retain_mut(|copy| {
            let Some(store) = stores.iter().find(|it| it.name == copy.name) else { return true };
            let reading = store.reading.as_deref();
            reading.inspect(|reading| copy.take_in(reading, is_ours));
            let failure = store.refusal.as_ref().or(reading.and_then(|it| it.failure.as_ref()));
            if failure.is_some() || reading.is_some() {
                copy.failure = failure
                    .map(|it| StoreFailure { reason: it.reason, message: it.message.clone() });
            }
            let is_released = reading.is_some_and(|it| it.released.contains(&header.id));
            copy.remove_at
                .is_none_or(|at| !(store.is_missing || is_released && at <= self.wake.now))
        });
        self.history.stores = copies;
    }
}
