//! A key as a list of numbered versions, which is how Vault's clients see one.

use std::cmp::Reverse;

use jiff::Timestamp;

use super::{Choice, Purpose, Ring, Unusable};
use crate::ledger::{State, Version};

/// How many versions are tried besides those with the number that a caller gave.
pub const OTHERS_TRIED: usize = 32;

/// The order in which to try `versions`: those with this number, and then the newest others.
///
/// A number is only a hint. cosign labels every signature as version 1, and two merged ledgers can
/// each have a version 3.
pub fn by_hint(mut versions: Vec<&Version>, number: Option<u64>) -> Vec<&Version> {
    let is_named = |version: &Version| Some(version.key.number) == number;
    versions.sort_by_key(|it| (!is_named(it), Reverse((it.valid_from, it.key.number))));
    let named = versions.iter().take_while(|version| is_named(version)).count();
    versions.truncate(named + OTHERS_TRIED);
    versions
}

impl Ring {
    /// The version that stands for a key: the one with the id `version`, or the active one, or
    /// else the newest that still verifies. With no `name`, a key that signs is preferred.
    pub fn current(
        &self,
        name: Option<&str>,
        version: Option<&str>,
        now: Timestamp,
    ) -> Result<&Version, Unusable> {
        let choice = |purpose| Choice::new(purpose, name, version);
        let is_served = |purpose: &Purpose| {
            let mut fitting = self.fitting(&choice(*purpose)).into_iter();
            fitting.any(|it| it.state <= State::Retained && self.in_spec.contains(&it.key.name))
        };
        let purpose = [Purpose::Sign(None), Purpose::PublicKey].into_iter().find(is_served);
        let choice = choice(purpose.unwrap_or(Purpose::List));
        self.active(&choice, now).or_else(|why| {
            let mut others = self.fitting(&choice);
            others.retain(|it| {
                it.state == State::Retained || version.is_some() && it.state == State::Valid
            });
            let newest = others.into_iter().max_by_key(|it| (it.created_at, it.key.number));
            newest.filter(|_| !matches!(why, Unusable::Ambiguous(_))).ok_or(why)
        })
    }

    /// The versions that belong with `current` and have not ended, its standby included.
    pub fn listed(&self, current: &Version) -> Vec<&Version> {
        let live = self.ledger.versions.iter().filter(|it| it.state <= State::Retained);
        live.filter(|version| self.belongs_with(version, current)).collect()
    }

    /// A key that has left the spec counts as part of the keys that took over its job, since its
    /// signatures and ciphertexts are still about.
    pub(super) fn belongs_with(&self, version: &Version, current: &Version) -> bool {
        let job = |it: &Version| (it.algorithm().usage(), it.algorithm().is_symmetric());
        version.key.name == current.key.name
            || !self.in_spec.contains(&version.key.name) && job(version) == job(current)
    }
}
