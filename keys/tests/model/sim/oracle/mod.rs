//! Judges the promises by what really happened: what people asked, when each write landed, what
//! the ConfigMaps and the backend hold, and which tokens were issued. It reads none of the
//! model's deadlines.

mod pods;
mod settled;
mod signers;
mod writes;

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use keywright_keys::{
    Algorithm, ObjectRef, Period, Timestamp,
    ledger::{Material, State, Version},
    lifecycle::RingSpec,
};

use super::{
    Sim,
    store::{BOTH, Life, Store},
};
use crate::build::MARGINS;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Promise {
    P1,
    P2,
    P3,
    P4,
    P5,
    P6,
}

/// Keys are known by their ids throughout.
#[derive(Default)]
pub struct Oracle {
    /// The recent states of the store, for signers that lag.
    timeline: VecDeque<(Timestamp, Store)>,
    /// Every key that a ledger has held.
    keys: BTreeMap<String, Key>,
    /// Keys that anyone has ever asked to revoke.
    doomed: BTreeSet<String>,
    /// Backend keys whose records went with a ledger that an administrator overwrote.
    orphans: BTreeSet<String>,
    /// What verifiers of each ConfigMap have been able to read.
    maps: BTreeMap<ObjectRef, MapLog>,
    /// The last key of each signer of each profile.
    signing: [[Option<String>; 2]; 2],
    /// When the last token expires, by the profile, ConfigMap and key that verify it.
    tokens: BTreeMap<(usize, ObjectRef, String), Timestamp>,
    /// The same for what is verified or decrypted through the ledger.
    direct: BTreeMap<String, Timestamp>,
    /// Of that, the HS tokens of profiles, which outlast even a destruction that was asked for.
    secret_tokens: BTreeMap<String, Timestamp>,
    /// The same for what pods have signed with each exported Secret.
    exported: [BTreeMap<String, Timestamp>; 2],
}

#[derive(Clone, Default)]
struct Key {
    ring: usize,
    activated_at: Option<Timestamp>,
    retired_at: Option<Timestamp>,
    /// A person took it out of service, rather than a rotation.
    is_released: bool,
    /// `rotate-now` made it active.
    is_hurried: bool,
    /// `deleteAfter` or `Destroy` has applied to it.
    may_be_destroyed: bool,
    /// It was destroyed, and then an administrator put back a ledger that does not know.
    is_ghost: bool,
}

#[derive(Default)]
struct MapLog {
    /// Since when each key has stood there. One that the ConfigMap was born with always has.
    since: BTreeMap<String, Timestamp>,
    /// When a write that would have added the key first failed.
    refused: BTreeMap<String, Timestamp>,
    /// Until when someone's edit is to blame for what it lacks.
    damaged_until: Option<Timestamp>,
}

impl Oracle {
    pub fn new(now: Timestamp, store: &Store) -> Self {
        Self { timeline: [(now, store.clone())].into(), ..Self::default() }
    }

    pub fn knows(&self, id: &str) -> bool {
        self.keys.contains_key(id)
    }

    pub fn asked_to_revoke(&mut self, id: &str) {
        self.doomed.insert(id.into());
    }

    /// The last moment at which a signer or a pod that lags still sees its present state.
    pub fn next_catch_up(&self, now: Timestamp) -> Option<Timestamp> {
        let lags = [MARGINS.signer_staleness, MARGINS.mount_lag];
        self.timeline
            .iter()
            .flat_map(|(at, _)| lags.map(|lag| *at + lag))
            .filter(|at| *at > now)
            .min()
    }
}

impl Sim {
    pub(super) fn breach(&mut self, promise: Promise, what: String) {
        if self.broken.iter().all(|(known, _)| *known != promise) {
            self.log(format_args!("BROKEN {promise:?}: {what}"));
            self.broken.push((promise, format!("at {}, {what}", self.now)));
        }
    }

    /// Follows every change to what signers read.
    pub(super) fn changed(&mut self) {
        self.oracle.timeline.push_back((self.now, self.store.clone()));
        self.sign();
        self.audit();
    }

    /// Follows every change to anything.
    pub(super) fn audit(&mut self) {
        let now = self.now;
        self.oracle.tokens.retain(|_, expiry| *expiry > now);
        self.oracle.direct.retain(|_, expiry| *expiry > now);
        let found = [(Promise::P2, self.stranded_token()), (Promise::P5, self.leak_or_loss())];
        for (promise, what) in found {
            what.into_iter().for_each(|what| self.breach(promise, what));
        }
    }

    fn stranded_token(&self) -> Option<String> {
        let oracle = &self.oracle;
        for ((_, name, id), expiry) in &oracle.tokens {
            let is_there =
                self.store.maps.get(name).is_some_and(|map| map.value.kids.contains_key(id));
            // "Only revocation cuts that short."
            if !is_there && !oracle.doomed.contains(id) && !self.is_damaged(name) {
                return Some(format!("{name} lacks {id}, whose token lives until {expiry}"));
            }
        }
        oracle.direct.iter().find_map(|(id, expiry)| {
            let works = self.store.version(id).is_some_and(|(_, version)| {
                version.verifies(self.now + MARGINS.clock_skew)
                    && (version.public_key.is_some() || self.has_private_part(version))
            });
            let has_tokens = oracle.secret_tokens.get(id).is_some_and(|until| *until > self.now);
            let is_excused =
                oracle.doomed.contains(id) || oracle.keys[id].may_be_destroyed && !has_tokens;
            (!works && !is_excused)
                .then(|| format!("{id} is owed until {expiry} and does not verify"))
        })
    }

    fn leak_or_loss(&self) -> Option<String> {
        let ledgers = || BOTH.into_iter().filter_map(|ring| self.store.ledger(ring));
        let is_accounted = |id: &String| {
            ledgers().flat_map(|ledger| &ledger.intents).any(|intent| intent.key.id == *id)
                || self.store.version(id).is_some_and(|(_, v)| v.material != Material::Destroyed)
        };
        if let Some(id) = self.backend.difference(&self.oracle.orphans).find(|id| !is_accounted(id))
        {
            return Some(format!("the backend holds {id}, which no ledger accounts for"));
        }
        let lost = ledgers().flat_map(|ledger| &ledger.versions).find(|version| {
            let key = &self.oracle.keys[&version.key.id];
            let guards_data = version.algorithm() == Algorithm::Oct && !key.may_be_destroyed;
            (version.state == State::Valid || guards_data) && !self.has_private_part(version)
        });
        lost.map(|version| format!("the private part of {} is lost", version.key.id))
    }

    fn has_private_part(&self, version: &Version) -> bool {
        let id = &version.key.id;
        self.oracle.keys.get(id).is_some_and(|key| key.is_ghost)
            || version.material != Material::Destroyed
                && (version.key.provider == "software" || self.backend.contains(id))
    }

    fn is_damaged(&self, name: &ObjectRef) -> bool {
        self.oracle.maps.get(name).is_some_and(|log| log.damaged_until >= Some(self.now))
    }
}

/// Whether "any ledger or `spec.revoke` records it".
fn is_revoked(store: &Store, id: &str) -> bool {
    BOTH.into_iter().any(|ring| {
        let object = &store.objects[ring];
        store.applied[ring].revoked.contains(id)
            || object.life != Life::Gone && object.revokes.contains(id)
    })
}

/// Whether the manifests let a profile sign with this version, worked out afresh from the rules.
fn allows(store: &Store, profile: usize, ring: usize, version: &Version) -> bool {
    let key = &version.key;
    let object = &store.objects[ring];
    store.profiles[profile].rings.contains(&ring)
        && object.life == Life::Present
        && (profile == 0 || !object.sharing.share_signing_with.is_empty())
        && accepts(store, profile, key.spec.algorithm, &key.provider, version.retain_for)
}

/// Whether the profile would sign with the next version of an entry.
fn accepts_next(store: &Store, profile: usize, spec: &RingSpec, name: &str) -> bool {
    spec.key(name).is_some_and(|key| {
        accepts(store, profile, key.spec.algorithm, &spec.provider, key.retain_for)
    })
}

fn accepts(
    store: &Store,
    profile: usize,
    algorithm: Algorithm,
    provider: &str,
    kept: Period,
) -> bool {
    let spec = &store.profiles[profile].spec;
    store.profiles[profile].exists
        && spec.algorithms.contains(&algorithm)
        && (spec.providers.is_empty() || spec.providers.iter().any(|name| name == provider))
        && spec.max_ttl.is_none_or(|ttl| Period::Finite(ttl) <= kept)
}
