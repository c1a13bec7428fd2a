//! A KeyObject's spec as the planner takes it, and the requests to rotate or revoke that come with
//! it.

use std::collections::{BTreeMap, BTreeSet};

use super::{Reach, Retirement, Timing};
use crate::{
    Algorithm, Duration, KeyId, KeySpec, Margins, Period, Problem, Reason, RevokeRequest,
    Timestamp,
    certificate::{Certificate, Wanted},
    ledger::{Blueprint, Ledger},
    tally::Uses,
};

/// A KeyObject's spec, checked and with its defaults filled in.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RingSpec {
    /// Its backend is the provider's.
    pub key_id: KeyId,
    /// Where new versions are made.
    pub provider: String,
    /// The keys, with distinct names.
    pub keys: Vec<RingKey>,
    /// How long a version is active.
    pub every: Period,
    /// How long a version is published before it signs.
    pub publish_ahead: Duration,
    /// Whether the next version exists at all times.
    pub standby: bool,
    /// Any change rotates once.
    pub trigger: String,
    /// When the ring stops signing, counted from its start.
    pub expire_after: Option<Duration>,
    /// When keys that data may depend on are destroyed, counted from expiry.
    pub delete_after: Option<Duration>,
    /// Pauses rotation.
    pub suspend: bool,
    /// The name of the Secret that its keys are exported to.
    pub export: Option<String>,
    /// Whether signers give its keys out.
    pub exports_by_api: bool,
    /// What else decides when it rotates.
    pub timing: Timing,
    /// The KeyObject whose keys it takes.
    pub renamed_from: Option<String>,
}

impl RingSpec {
    /// Whether workloads get its private keys, from a Secret or from a signer.
    pub fn is_exported(&self) -> bool {
        self.export.is_some() || self.exports_by_api
    }

    /// The entry with this name.
    pub fn key(&self, name: &str) -> Option<&RingKey> {
        self.keys.iter().find(|key| key.name == name)
    }

    /// The ring to keep while these entries wait for their imports, so that no key is made in
    /// their place. `None` if one of them is to replace an entry that is still live.
    pub fn without_awaited(mut self, awaited: &[&str], ledger: &Ledger) -> Option<Self> {
        let is_replacing = ledger.live_names().iter().any(|name| self.key(name).is_none());
        self.keys.retain(|key| {
            !awaited.contains(&key.name.as_str()) || ledger.numbers.contains_key(&key.name)
        });
        (!is_replacing && !self.keys.is_empty()).then_some(self)
    }

    /// How many versions of a key are published at once, in the long run.
    pub fn live_versions(&self, key: &RingKey) -> u64 {
        let Some(every) = self.every.finite().filter(|_| key.rotate) else {
            return 1 + u64::from(key.rotate && self.standby);
        };
        let every = every.max(self.publish_ahead).as_millis().max(1);
        2 + key.retain_for.finite().unwrap_or(Duration::days(365)).as_millis().div_ceil(every)
    }

    /// Whether a scheduled rotation should have happened by now, even with every wait in full.
    pub fn is_overdue(&self, ledger: &Ledger, margins: Margins, now: Timestamp) -> bool {
        let waits = margins.lead(self.publish_ahead.max(margins.mount_lag))
            + margins.signer_lag(self.publish_ahead);
        let scheduled = self.period_ends_at(ledger, now).map(|at| at + waits);
        // It may take until the first window after that has closed.
        let scheduled = match &self.timing.window {
            Some(window) => scheduled.and_then(|at| Some(window.next_open(at)?.1)),
            None => scheduled,
        };
        let dated = self.date_owed(ledger, now).map(|at| at + waits);
        !self.suspend && scheduled.into_iter().chain(dated).any(|at| at < now)
    }

    /// When the oldest active version has had `rotation.every`.
    pub(super) fn period_ends_at(&self, ledger: &Ledger, now: Timestamp) -> Option<Timestamp> {
        Some(self.active_since(ledger, now)? + self.every.finite()?)
    }

    /// `rotation.at`, unless each active version is newer.
    pub(super) fn date_owed(&self, ledger: &Ledger, now: Timestamp) -> Option<Timestamp> {
        self.timing.at.filter(|at| self.active_since(ledger, now).is_some_and(|since| since < *at))
    }

    fn active_since(&self, ledger: &Ledger, now: Timestamp) -> Option<Timestamp> {
        let rotating = self.keys.iter().filter(|key| key.rotate);
        rotating.filter_map(|key| ledger.active(&key.name, now)?.valid_from).min()
    }

    /// Whether a key that should have a standby has none.
    pub fn lacks_standby(&self, ledger: &Ledger) -> bool {
        let mut rotating = self.keys.iter().filter(|key| key.rotate);
        self.standby
            && ledger.ended_at.is_none()
            && rotating.any(|key| ledger.standbys(&key.name).next().is_none())
    }

    /// The warning for an `expireAfter` that has passed already, for a ring begun at `start`.
    pub fn ends_at_once(&self, start: Timestamp, now: Timestamp) -> Option<Problem> {
        let life = self.expire_after.filter(|life| start + *life <= now)?;
        let destruction = self
            .delete_after
            .map(|wait| format!(", and its keys are destroyed {wait} later"))
            .unwrap_or_default();
        let message = format!(
            "expireAfter counts from the ring's start, which is over {life} ago, so it stops \
             signing now{destruction}"
        );
        Some(Problem::new(Reason::Expired, message))
    }

    /// Settings that work, but not as their author may think.
    pub fn warnings(&self) -> Option<Problem> {
        let every = self.every.finite().filter(|every| *every < self.publish_ahead)?;
        let message = format!(
            "rotation.every is {every} but each version waits for publishAhead, {}, so that is \
             how often it rotates",
            self.publish_ahead
        );
        Some(Problem::new(Reason::SlowRotation, message))
    }

    /// The warning for a self-signed certificate that would end before its key. It is made with
    /// the standby, and so has to last for two rotations.
    pub fn ends_certificate(&self) -> Option<Problem> {
        self.keys.iter().find_map(|key| {
            let valid_for = key.certificate.as_ref()?.valid_for?;
            let every = self.every.finite().filter(|_| key.rotate)?.max(self.publish_ahead);
            let needed = every + if self.standby { every } else { self.publish_ahead };
            let message = format!(
                "the certificates of {} last for {valid_for}, and each version waits and signs for \
                 {needed}; raise certificate.validFor above that, or remove it",
                key.name
            );
            (valid_for <= needed).then(|| Problem::new(Reason::CertificateExpiring, message))
        })
    }

    /// The warning for settings under which what a key has encrypted stops opening. An `oct` key
    /// is often a cookie's secret, whose end is wanted, so only its destruction counts.
    pub fn ends_data(&self) -> Option<Problem> {
        let mut keys = self.keys.iter().filter(|key| match key.spec.algorithm {
            Algorithm::Oct => self.delete_after.is_some(),
            algorithm => algorithm.guards_data(),
        });
        let deletion = self.delete_after.filter(|_| self.expire_after.is_some());
        let message = keys.find_map(|key| match (key.retain_for.finite(), deletion) {
            (Some(period), _) => Some(format!(
                "what the key {} has encrypted stops opening {period} after each rotation{}; \
                 rewrap all data within that time, or remove its retainFor",
                key.name,
                self.delete_after.map_or("", |_| ", and deleteAfter then destroys that version")
            )),
            (None, Some(wait)) => Some(format!(
                "the key {} is destroyed {wait} after expireAfter has passed, and what it has \
                 encrypted never opens again; to keep it, remove deleteAfter",
                key.name
            )),
            (None, None) => None,
        })?;
        Some(Problem::new(Reason::DataWillExpire, message))
    }

    /// Whether `made` is what its entry asks for now.
    pub fn describes(&self, made: &Blueprint) -> bool {
        self.key(&made.name).is_some_and(|key| {
            key.spec == made.spec || made.imported && key.spec.algorithm == made.spec.algorithm
        }) && self.provider == made.provider
            && self.key_id.backend() == made.backend
    }
}

/// An entry of `spec.keys`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RingKey {
    /// Unique in the ring.
    pub name: String,
    /// Algorithm and size.
    pub spec: KeySpec,
    /// How long a version verifies or decrypts after it stops signing.
    pub retain_for: Period,
    /// Whether it is ever replaced, other than by a changed import.
    pub rotate: bool,
    /// Whether a user brings its first version.
    pub imported: bool,
    /// The certificate that each version gets.
    pub certificate: Option<Wanted>,
    /// A version is replaced once it has encrypted this many messages.
    pub max_messages: Option<u64>,
}

/// What people and outages ask of particular versions. Asking twice changes nothing.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Requests {
    /// From `spec.revoke` and the annotation.
    pub revoke: Vec<RevokeRequest>,
    /// The id of a version to replace once its successor is published.
    pub rotate: Option<String>,
    /// The id of a version to replace without waiting.
    pub rotate_now: Option<String>,
    /// The ids or thumbprints of the standbys that a person has approved.
    pub approved: Vec<String>,
    /// The ids of the versions that seal other keys. They are neither disabled nor destroyed.
    pub keks_in_use: BTreeSet<String>,
    /// The devices of versions, by version id. One that is in doubt has no entry.
    pub reach: BTreeMap<String, Reach>,
    /// The certificates of the valid versions, by version id.
    pub certificates: BTreeMap<String, Certificate>,
    /// What is asked of keys for data. `None` leaves them as they are.
    pub retirement: Option<Retirement>,
    /// How much the versions have been used.
    pub uses: Uses,
}
