//! Retires and reports lost versions: those that someone else has disabled, deleted or replaced in
//! their backend.

use super::Planner;
use crate::{Problem, Reason, ledger::State};

impl Planner<'_> {
    /// Retires each lost version, so that another takes over, and reports it while it is retained.
    pub(super) fn retire_lost(&mut self) {
        for version in self.ledger.versions.clone().iter().rev() {
            let Some(loss) = version.lost.filter(|_| version.state <= State::Retained) else {
                continue;
            };
            // Without the spec, it is not known whether the user wants the key replaced.
            let rotates = self
                .spec()
                .is_some_and(|spec| spec.key(&version.key.name).is_none_or(|key| key.rotate));
            let advice = if version.state == State::Valid && !rotates {
                "restore it there, or set rotate: true to replace it"
            } else if version.algorithm().guards_data() {
                "what it encrypted cannot be read until it is restored there"
            } else {
                "it no longer signs; revoke it if it may be in other hands"
            };
            if rotates {
                self.retire(&version.key.id);
            }
            let message = format!(
                "{} was {loss} in {}, and not by Keywright; {advice}",
                version.key, version.key.provider
            );
            self.problems.push(Problem::new(Reason::KeyLost, message));
        }
    }
}
