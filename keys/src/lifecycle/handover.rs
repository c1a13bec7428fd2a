//! Changes the active version while its device is away.
//!
//! The version that was active stays valid, as a reserve. So an outage destroys and unpublishes
//! nothing, and the reserve can take over again.

use super::{Hold, Planner, RingSpec};
use crate::{
    Backend, Problem, Reason,
    ledger::{Blueprint, State, Version},
};

/// What is known for sure of the device that holds a key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reach {
    /// It answers, and is open.
    Present,
    /// It has not answered for some seconds, or cannot be opened.
    Away,
}

impl Planner<'_> {
    /// Passes over each active version that is away, if verifiers hold another that is present.
    pub(super) fn hand_over(&mut self) -> bool {
        let (now, mut is_done) = (self.input.now, false);
        for name in self.ledger.live_names() {
            let active = self.ledger.active(&name, now);
            let Some(active) = active.filter(|it| self.is_away(it) && it.valid_from < Some(now))
            else {
                continue;
            };
            let mut wake = self.wake;
            let heirs = self.ledger.valid(&name).filter(|heir| {
                self.is_at_hand(heir)
                    && match self.key_hold(heir, Some(active)) {
                        None => true,
                        Some(Hold::Unpublished { .. }) => false,
                        // Whoever can verify the active version has an older one too.
                        Some(_) if heir.created_at <= active.created_at => true,
                        Some(hold) => heir.valid_from.is_some() || hold.is_over(&mut wake),
                    }
            });
            let heir = heirs.min_by_key(|heir| (heir.valid_from, heir.created_at, heir.key.number));
            let heir = heir.map(|heir| heir.key.id.clone());
            self.wake = wake;
            if let Some(heir) = heir.and_then(|id| self.ledger.version_mut(&id)) {
                heir.valid_from = Some(now);
                is_done = true;
            }
        }
        is_done
    }

    /// If the replacement is revoked while the old key's device is away, retires the old key, so
    /// that a new one is made on a working device.
    pub(super) fn retire_stranded(&mut self, name: &str) {
        let active = self.ledger.active(name, self.input.now).filter(|it| self.is_away(it));
        let Some(active) = active else { return };
        let is_bereft = self.ledger.versions.iter().any(|later| {
            later.key.name == name
                && later.state == State::Revoked
                && later.valid_from > active.valid_from
                && self.input.requests.reach.get(&later.key.id) == Some(&Reach::Present)
        });
        if is_bereft {
            self.retire(&active.key.id.clone());
            self.retire_stranded(name);
        }
    }

    /// Retires a reserve that is back, once a standby can do its job, or one that a user names.
    pub(super) fn retire_reserves(&mut self, spec: &RingSpec) {
        let requests = self.input.requests;
        for key in &spec.keys {
            if let Some(id) = self.crowded_standby(spec, &key.name) {
                self.retire(&id);
            }
            let mut wake = self.wake;
            let mut is_relieved = |reserve: &Version| {
                let standby = self.successor(spec, &key.name).filter(|it| self.is_at_hand(it));
                self.is_at_hand(reserve)
                    && standby.is_some_and(|standby| {
                        self.key_hold(standby, None).is_none_or(|hold| hold.is_over(&mut wake))
                    })
            };
            let is_named = |reserve: &Version| {
                [&requests.rotate, &requests.rotate_now].contains(&&Some(reserve.key.id.clone()))
            };
            let done = self.reserves(&key.name).filter(|it| is_named(it) || is_relieved(it));
            let done: Vec<String> = done.map(|reserve| reserve.key.id.clone()).collect();
            self.wake = wake;
            done.iter().for_each(|id| self.retire(id));
        }
    }

    /// A standby that a handover has left on the active version's device, once another device is
    /// back to take a new one. So a restart of every agent in turn does not end with all on one.
    fn crowded_standby(&self, spec: &RingSpec, name: &str) -> Option<String> {
        let (active, standby) =
            (self.ledger.active(name, self.input.now)?, self.successor(spec, name)?);
        let is_crowded = standby.device == active.device
            && Some(standby.created_at) < active.valid_from
            && self.reserves(name).any(|it| self.is_at_hand(it) && it.device != active.device);
        is_crowded.then(|| standby.key.id.clone())
    }

    /// Says which valid versions are away.
    pub(super) fn report_absent(&mut self) {
        for version in &self.ledger.versions {
            if version.state == State::Valid && self.is_away(version) {
                let message = format!(
                    "the device that holds {} cannot be used; see the KeyProvider {}, and if the \
                     device is gone for good, add it to that provider's spec.lostDevices{}",
                    version.key,
                    version.key.provider,
                    match version.key.backend {
                        Backend::Tpm2 => "; if its node has a new name, set spec.tpm2.renamedNodes",
                        _ => "",
                    }
                );
                self.problems.push(Problem::new(Reason::DeviceUnreachable, message));
            }
        }
    }

    /// Whether the key lacks a standby only because a device may be away.
    pub(super) fn awaits_device(&self, name: &str) -> bool {
        self.ledger.standbys(name).any(|standby| self.is_away(standby))
            || self.reserves(name).any(|reserve| !self.is_at_hand(reserve))
    }

    /// The ids of the versions that an outage has kept valid, and that end when `heir` is activated.
    pub(super) fn passed_over(&self, heir: &Blueprint) -> Vec<String> {
        let skipped = self.ledger.standbys(&heir.name).filter(|standby| self.is_away(standby));
        let all = self.reserves(&heir.name).chain(skipped);
        all.filter(|it| it.key.number < heir.number).map(|it| it.key.id.clone()).collect()
    }

    /// The valid versions of a key that a handover has passed over.
    fn reserves<'s>(&'s self, name: &str) -> impl Iterator<Item = &'s Version> {
        self.ledger.valid(name).filter(|version| {
            version.key.backend.is_device()
                && version.valid_from.is_some()
                && !self.ledger.is_active(version, self.input.now)
        })
    }

    pub(super) fn is_away(&self, version: &Version) -> bool {
        self.input.requests.reach.get(&version.key.id) == Some(&Reach::Away)
    }

    /// A key on a device takes over only when the device is known to answer.
    pub(super) fn is_at_hand(&self, version: &Version) -> bool {
        !version.key.backend.is_device()
            || self.input.requests.reach.get(&version.key.id) == Some(&Reach::Present)
    }
}
