//! Decides when a private part is disabled or destroyed, and lists the calls to make to backends.

use super::{Action, Desired, Outcome, Planner};
use crate::{
    Duration, Problem, Reason,
    ledger::{Material, State, Version},
};

impl Planner<'_> {
    /// What backends are to do. Keys that live in the ledger are disposed of here and now.
    pub(super) fn actions(&mut self) -> Vec<Action> {
        let mut actions = Vec::new();
        if self.spec().is_some() {
            let intents = self.ledger.intents.iter();
            let wanted = intents.filter(|intent| !intent.abandoned && !intent.key.imported);
            actions.extend(wanted.map(|intent| Action::Create(intent.key.clone())));
        }
        actions.extend(self.enable_recovered());
        if self.ledger.header.site.cluster != self.input.cluster {
            let owner = &self.ledger.header.owner;
            let message = format!(
                "the ledger was made in another cluster, so destroying its keys waits for: \
                 keywright claim {} -n {}",
                owner.name, owner.namespace
            );
            self.problems.push(Problem::new(Reason::AwaitingClaim, message));
            return actions;
        }
        let abandoned = self.ledger.intents.iter().filter(|intent| intent.abandoned);
        actions.extend(abandoned.map(|intent| Action::Abandon(intent.key.clone())));

        for version in self.ledger.versions.clone() {
            let Some(handle) = version.material.handle().cloned() else { continue };
            let Some(outcome) = self.fate(&version) else { continue };
            if self.input.requests.keks_in_use.contains(&version.key.id) {
                self.spare(&version);
            } else if version.key.backend.keeps_keys_in_ledger() {
                self.ledger.record(&version.key.id, outcome, self.input.now);
            } else if outcome == Outcome::Disabled {
                actions.push(Action::Disable(version.key, handle));
            } else {
                self.note_destroying(&version.key.id);
                actions.push(Action::Destroy(version.key, handle));
            }
        }
        actions
    }

    /// The call may land late, or lose its reply. A later plan must then not promise to keep the key.
    fn note_destroying(&mut self, id: &str) {
        if let Some(version) = self.ledger.version_mut(id).filter(|_| self.doomed.contains(id)) {
            (version.destroying, version.recovered_at) = (true, None);
        }
    }

    /// This destroys nothing, so a restored ledger needs no claim for it.
    fn enable_recovered(&mut self) -> Vec<Action> {
        let wanted = self.ledger.versions.iter().filter(|it| self.is_kept_recovered(it));
        let disabled = wanted.filter_map(|version| match &version.material {
            Material::Disabled(handle) => Some(Action::Enable(version.key.clone(), handle.clone())),
            Material::Live(_) | Material::Destroyed => None,
        });
        let (here, remote): (Vec<_>, _) =
            disabled.partition(|action| action.key().backend.keeps_keys_in_ledger());
        here.iter()
            .for_each(|it| self.ledger.record(&it.key().id, Outcome::Enabled, self.input.now));
        remote
    }

    /// No standing rule ends a version a second time.
    fn is_kept_recovered(&self, version: &Version) -> bool {
        version.state == State::Expired
            && version.recovered_at.is_some()
            && !self.doomed.contains(&version.key.id)
            && !matches!(self.input.wish, Desired::Destroy)
    }

    /// Nothing in this ledger says when a KEK's last use ends, so it is looked at again soon.
    fn spare(&mut self, version: &Version) {
        let message = format!(
            "the private part of {} is kept while it is a KEK that seals other keys; give their \
             KeyProvider another KEK, and they are sealed anew",
            version.key
        );
        self.problems.push(Problem::new(Reason::KekInUse, message));
        self.wake.reached(self.input.now + Duration::seconds(2));
    }

    fn fate(&mut self, version: &Version) -> Option<Outcome> {
        let algorithm = version.algorithm();
        match version.state {
            State::Valid => None,
            _ if self.is_kept_recovered(version) => None,
            _ if self.doomed.contains(&version.key.id) => Some(Outcome::Destroyed),
            State::Retained if algorithm.is_symmetric() || algorithm.guards_data() => None,
            State::Retained => {
                let unused_from = version.retained_at? + self.input.margins.total();
                self.wake.reached(unused_from).then_some(Outcome::Destroyed)
            }
            State::Expired | State::Revoked
                if !algorithm.guards_data() || self.may_delete(version) =>
            {
                Some(Outcome::Destroyed)
            }
            State::Expired | State::Revoked => {
                matches!(version.material, Material::Live(_)).then_some(Outcome::Disabled)
            }
        }
    }

    fn may_delete(&mut self, version: &Version) -> bool {
        let due = match self.input.wish {
            Desired::Destroy => return true,
            Desired::Unknown => None,
            Desired::Ring(spec) if spec.expire_after.is_some() => self.ring_deletion(),
            Desired::Ring(spec) => {
                version.ended_at.zip(spec.delete_after).map(|(ended, wait)| ended + wait)
            }
        };
        due.is_some_and(|due| self.wake.reached(due))
    }
}
