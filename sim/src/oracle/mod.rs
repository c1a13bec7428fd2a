//! The checks. They go by what really happened: what people committed, when each write landed, what
//! the backend holds and what the signers answered. They read none of the operator's deadlines.

mod answers;
mod convergence;
mod issuer;
mod published;
mod records;
mod timing;

use std::collections::BTreeMap;

use keywright_keys::{
    ObjectRef,
    ledger::{Blueprint, Ledger, State},
};

use self::{answers::Answers, published::Published};
pub(crate) use self::{
    answers::{Ciphertext, Token},
    issuer::Issuer,
};
use crate::{
    Sim,
    api_server::{Place, Resource},
    faults::Fault,
    manifests::DATA,
    manifests::{Manifests, Ring},
    process::Who,
    time::{Millis, SECOND, show},
};

/// The promises of `docs/lifecycle.md`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Promise {
    /// Published before it signs.
    P1,
    /// Verifiable until it expires.
    P2,
    /// Revocation is quick and final.
    P3,
    /// There is always a key.
    P4,
    /// Nothing lost, nothing leaked.
    P5,
    /// Deterministic.
    P6,
    /// Private stays private.
    P7,
    /// It tells the truth.
    P8,
    /// No task panics.
    NoPanic,
}

/// What the checks remember. A key's name here is its `x`, or its id if it is symmetric.
#[derive(Default)]
pub(crate) struct Oracle {
    pub keys: BTreeMap<String, Key>,
    /// The key behind each kid of each profile, and since when the profile has had it.
    kids: BTreeMap<(usize, String), (String, Millis)>,
    /// Tokens that have yet to expire.
    pub tokens: Vec<Token>,
    pub ciphertexts: Vec<Ciphertext>,
    /// Whether every key for data has been enabled and recovered.
    pub has_all_back: bool,
    /// Each state of Git, and when it was committed.
    pub commits: Vec<(Millis, Manifests)>,
    published: BTreeMap<Place, Published>,
    /// The ConfigMaps that each profile's history lists as its present ones.
    offered: BTreeMap<usize, Vec<ObjectRef>>,
    answers: Answers,
    /// From when the operators and the signers have had time to get over their last trouble.
    calm_from: Millis,
    /// The same for the backends, the devices and the ConfigMaps.
    rest_calm_from: Millis,
    /// Since when each replica has been cut off from the API server.
    cut_since: BTreeMap<Who, Millis>,
    /// When etcd was last restored.
    restored_at: Option<Millis>,
    /// How many writes the operators have made.
    pub writes: u64,
}

/// A key that some ledger has had.
#[derive(Clone)]
pub(crate) struct Key {
    pub blueprint: Blueprint,
    /// `None` for the KEK and the tenant's keys.
    pub ring: Option<usize>,
    /// The furthest that any ledger has taken it.
    pub state: State,
    /// Its owner or a profile has asked to revoke it.
    pub is_doomed: bool,
    made_at: Millis,
    activated_at: Option<Millis>,
    retired_at: Option<Millis>,
    revoked_at: Option<Millis>,
    /// `rotate-now` made it active.
    is_hurried: bool,
    /// A commit named it in `spec.destroy`, and its private key has gone.
    is_destroyed_by_name: bool,
}

impl Key {
    pub(crate) fn is_standby(&self) -> bool {
        self.state == State::Valid && self.activated_at.is_none()
    }
}

impl Oracle {
    pub(crate) fn active(&self, ring: usize) -> Option<&Key> {
        let valid =
            self.keys.values().filter(|it| it.ring == Some(ring) && it.state == State::Valid);
        valid.filter(|key| key.activated_at.is_some()).max_by_key(|key| key.activated_at)
    }

    #[cfg(test)]
    pub(crate) fn active_name(&self, ring: usize) -> String {
        self.name_of(&self.active(ring).unwrap().blueprint.id).unwrap().clone()
    }

    /// Each kid that a ConfigMap has now, with its key.
    pub(crate) fn kids_in(&self, place: &Place) -> Vec<(String, String)> {
        let jwks = self.published.get(place).into_iter().flat_map(|set| &set.jwks);
        jwks.map(|(kid, jwk)| (kid.clone(), published::name(jwk).to_owned())).collect()
    }

    /// The kids under which ConfigMaps have a key now.
    pub(crate) fn published_kids(&self, name: &str) -> impl Iterator<Item = &String> {
        let maps = self.published.iter().filter(|(place, _)| place.resource == Resource::ConfigMap);
        let jwks = maps.flat_map(|(_, set)| &set.jwks);
        jwks.filter(move |(_, jwk)| published::name(jwk) == name).map(|(kid, _)| kid)
    }

    /// Whether the ring has ever been deleted after someone had set `deletionPolicy: Destroy`.
    pub(crate) fn may_destroy(&self, ring: usize) -> bool {
        let states = self.commits.iter().map(|(_, manifests)| &manifests.rings[ring]);
        states.skip_while(|ring| !ring.destroys).any(|ring| ring.is_deleted)
    }

    /// Whether a commit has named it, and has either forced that or disabled it too.
    fn is_named_to_destroy(&self, key: &Key) -> bool {
        let (id, mut states) = (&key.blueprint.id, self.commits.iter().map(|it| &it.1.rings[DATA]));
        let has_ended = key.is_doomed || states.clone().any(|ring| ring.lets_data_expire);
        states.any(|ring| {
            let is_out_of_use = has_ended || ring.disable.contains(id);
            ring.destroy.iter().any(|(named, force)| named == id && (*force || is_out_of_use))
        })
    }

    /// Each state of Git that has been in force since a moment.
    fn manifests_since(&self, since: Millis) -> impl Iterator<Item = &Manifests> {
        let first = self.commits.iter().rposition(|(at, _)| *at <= since).unwrap_or_default();
        self.commits[first..].iter().map(|(_, manifests)| manifests)
    }

    /// The least that a setting in seconds has been during a key's life.
    fn least(&self, key: &Key, setting: fn(&Ring) -> u64) -> Millis {
        let states = key.ring.into_iter().flat_map(|ring| {
            self.manifests_since(key.made_at).map(move |manifests| &manifests.rings[ring])
        });
        states.map(setting).min().unwrap_or_default() * SECOND
    }

    /// The key and those that have been active after it in its place.
    fn line_of<'a>(&'a self, key: &'a Key) -> impl Iterator<Item = &'a Key> {
        self.keys.values().filter(move |other| {
            (other.ring, &other.blueprint.name) == (key.ring, &key.blueprint.name)
                && other.activated_at >= key.activated_at
        })
    }

    fn name_of(&self, id: &str) -> Option<&String> {
        self.keys.iter().find(|(_, key)| key.blueprint.id == id).map(|(name, _)| name)
    }

    /// A key as the trace names it: `a/main v2`.
    fn describe(&self, name: &str) -> String {
        let Some(key) = self.keys.get(name) else { return name.into() };
        let ring = key.ring.map_or("other", |ring| self.commits[0].1.rings[ring].name);
        format!("{ring}/{}", key.blueprint)
    }
}

impl Sim {
    fn breach(&mut self, promise: Promise, what: String) {
        if self.report.broken.is_none() {
            self.note(format_args!("BROKEN {promise:?}: {what}"));
            self.report.broken = Some((promise, format!("at {}, {what}", show(self.now))));
        }
    }

    pub(crate) fn note_panic(&mut self, message: String) {
        self.breach(Promise::NoPanic, message);
    }

    pub(crate) fn note_manifests(&mut self) {
        let Manifests { rings, profiles } = &self.manifests;
        let by_profiles = profiles.iter().flat_map(|profile| &profile.revoke);
        for revocation in rings.iter().flat_map(|ring| &ring.revoke).chain(by_profiles) {
            // After a restore, two versions may have the Key ID that it names.
            for (name, key) in &mut self.oracle.keys {
                key.is_doomed |=
                    *name == revocation.key || key.blueprint.key_id == revocation.target;
            }
        }
        self.oracle.commits.push((self.now, self.manifests.clone()));
        self.note_membership(false);
    }

    pub(crate) fn note_fault(&mut self, fault: &Fault, end: Millis) {
        match fault {
            Fault::BackendDown
            | Fault::BackendFlaky
            | Fault::DeviceAway(_)
            | Fault::Denied(_)
            | Fault::Mutated(_) => {
                self.oracle.rest_calm_from = self.oracle.rest_calm_from.max(end + RECOVERY);
            }
            Fault::StoreCut | Fault::StoreFlaky => {
                self.membership().issuer.borrow_mut().note_trouble(end)
            }
            _ => self.note_trouble(end),
        }
        if let Fault::Denied(place) | Fault::Mutated(place) = fault {
            let set = self.oracle.published.entry(place.clone()).or_default();
            set.writable_from = set.writable_from.max(end + RECOVERY);
        }
        if let Fault::Cut(who) = fault
            && !self.has(fault)
        {
            self.oracle.cut_since.insert(*who, self.now);
        }
    }

    /// Something stands between a replica and the API server until `end`.
    pub(crate) fn note_trouble(&mut self, end: Millis) {
        self.oracle.calm_from = self.oracle.calm_from.max(end + RECOVERY);
    }

    /// A restore undoes the deletion of a KeyObject under `Destroy`, and so the end of its keys.
    pub(crate) fn note_ledgers_back(&mut self, before: &[Ledger]) {
        let mut ledgers = self.ledgers();
        ledgers.retain(|ledger| before.iter().all(|it| it.header.id != ledger.header.id));
        for version in ledgers.iter().flat_map(|ledger| &ledger.versions) {
            let key = self.oracle.keys.get_mut(&records::name(version));
            if let Some(key) = key.filter(|key| key.state == State::Expired) {
                key.state = version.state;
                key.retired_at = key.retired_at.filter(|_| version.state != State::Valid);
            }
        }
    }

    pub(crate) fn note_restore(&mut self, taken_at: Millis) {
        // The manifests of that time are in force again until the next sync.
        // A commit in the snapshot's own millisecond may have come before it or after it.
        let commits = &self.oracle.commits;
        let first = commits.iter().rposition(|(at, _)| *at < taken_at).unwrap_or_default();
        let restored = commits[first..].iter().take_while(|(at, _)| *at <= taken_at);
        let restored: Vec<_> = restored.map(|(_, it)| (self.now, it.clone())).collect();
        self.oracle.commits.extend(restored);
        self.note_manifests();
        self.oracle.restored_at = Some(self.now);
        self.note_trouble(self.now);
        self.note_restored_sets();
        self.note_membership(true);
    }

    /// Whether all is well, and has been for long enough that nothing has an excuse to be late.
    pub(crate) fn is_calm(&self, at: Millis) -> bool {
        self.oracle.calm_from.max(self.oracle.rest_calm_from) <= at
    }

    pub(crate) fn run_until_calm(&mut self) {
        while !self.is_issuer_calm(self.now) && self.report.broken.is_none() {
            self.run_for(SECOND);
        }
    }

    fn staleness(&self) -> Millis {
        self.margins.signer_staleness.as_millis()
    }
}

/// A call that lands late, or a new leader and the longest pause between two tries.
const RECOVERY: Millis = 50 * SECOND;
