//! Retires versions, and expires each retained one when no token or data needs it any more.

use jiff::Timestamp;

use super::{Desired, Planner, RingSpec};
use crate::{
    Period,
    ledger::{Ledger, State},
};

impl Planner<'_> {
    /// Follows a changed `retainFor`, without taking back what the old value promised.
    pub(super) fn apply_retention(&mut self, spec: &RingSpec) {
        let (now, margin) = (self.input.now, self.input.margins.for_tokens());
        for version in
            self.ledger.versions.iter_mut().filter(|version| version.state <= State::Retained)
        {
            // An entry that now has another kind of algorithm says nothing about this version.
            let guards_data = version.algorithm().guards_data();
            let key = spec
                .key(&version.key.name)
                .filter(|key| key.spec.algorithm.guards_data() == guards_data);
            let Some(wanted) =
                key.map(|key| key.retain_for).filter(|wanted| *wanted != version.retain_for)
            else {
                continue;
            };
            let promised = match (version.retain_for, wanted, version.retained_at) {
                // No date was ever promised, so the new period starts now.
                (Period::Endless, Period::Finite(new), _) => Some(now + new + margin),
                (Period::Finite(old), Period::Finite(new), Some(since)) => {
                    Some(since + old.max(new) + margin)
                }
                (Period::Finite(old), _, None) if version.valid_from.is_some() => {
                    Some(now + old + margin)
                }
                _ => None,
            };
            version.keep_until = version.keep_until.max(promised);
            version.retain_for = wanted;
        }
    }

    /// Stops a valid version from signing, for good.
    pub(super) fn retire(&mut self, id: &str) {
        if let Some(version) = self.ledger.version_mut(id).filter(|it| it.state == State::Valid) {
            version.retire(self.input.margins, self.input.now);
        }
    }

    /// Retires every version if the ring's life is over, and says whether it is.
    pub(super) fn end_if_due(&mut self) -> bool {
        let destroying = matches!(self.input.wish, Desired::Destroy);
        if !destroying && !self.ledger.ends_at.is_some_and(|end| self.wake.reached(end)) {
            self.ledger.ended_at = None;
            return false;
        }
        let valid = self.ledger.versions.iter().filter(|version| version.state == State::Valid);
        let ids: Vec<String> = valid.map(|version| version.key.id.clone()).collect();
        ids.iter().for_each(|id| self.retire(id));
        self.ledger.triggered = false;
        if destroying {
            self.ledger.imports.clear();
            self.ledger.header.absorbed.retain(|id| !Ledger::is_volume_id(id));
            // An object of this name that finds the records starts a new life.
            (self.ledger.started_at, self.ledger.ends_at, self.ledger.ended_at) =
                (None, None, None);
        } else {
            self.ledger.ended_at.get_or_insert(self.input.now);
        }
        true
    }

    /// Expires each retained version that no token or data is owed any more.
    pub(super) fn expire(&mut self) {
        let destroying = matches!(self.input.wish, Desired::Destroy);
        let deletion = self.ring_deletion();
        for version in
            self.ledger.versions.iter_mut().filter(|version| version.state == State::Retained)
        {
            // Without its private part, a key that needs it to verify or decrypt is of no use.
            let needs_material =
                version.algorithm().is_symmetric() || version.algorithm().guards_data();
            let due =
                version.expires_at().into_iter().chain(deletion.filter(|_| needs_material)).min();
            let is_offered = version.export.as_ref().is_some_and(|export| export.in_use);
            let needed_until = self.input.publication.needed_until(&version.key.id);
            let ends_at = match destroying {
                // Profiles keep their own copy of a public key, but only this one of a secret.
                true if needs_material && !version.algorithm().guards_data() => needed_until,
                true => Some(Timestamp::MIN),
                false => due.zip(needed_until).filter(|_| !is_offered).map(|(a, b)| a.max(b)),
            };
            if ends_at.is_some_and(|at| self.wake.reached(at)) {
                version.state = State::Expired;
                version.ended_at = Some(self.input.now);
            }
        }
    }

    /// When `deleteAfter` falls due for a ring that has expired.
    pub(super) fn ring_deletion(&self) -> Option<Timestamp> {
        Some(self.ledger.ended_at? + self.spec()?.delete_after?)
    }
}
