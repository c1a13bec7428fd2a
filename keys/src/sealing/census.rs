//! Counts how many of a provider's keys are plain, and how many are under each seal.

use std::{collections::BTreeMap, sync::Arc};

use jiff::Timestamp;

use super::Seal;
use crate::ledger::{Ledger, State};

/// How the private parts of one provider are kept, over all ledgers.
#[derive(Debug, Default)]
pub struct Census {
    /// How many are under no seal.
    pub plain: u64,
    /// Each seal in use by its id, with how many it seals.
    pub seals: BTreeMap<String, (Arc<Seal>, u64)>,
    /// When each version was made that is still valid, though an incident asks for its rotation.
    pub exposed: Vec<Timestamp>,
}

impl Census {
    /// Counts what `provider` has in these ledgers.
    pub fn of<'a>(provider: &str, ledgers: impl IntoIterator<Item = &'a Ledger>) -> Self {
        let mut census = Self::default();
        for ledger in ledgers {
            for version in ledger.held_by(provider) {
                match ledger.seal_of(version) {
                    Some(seal) => {
                        census.seals.entry(seal.id.clone()).or_insert((seal.clone(), 0)).1 += 1
                    }
                    None => census.plain += u64::from(version.sealed_by().is_none()),
                }
                if version.exposed && version.state == State::Valid {
                    census.exposed.push(version.created_at);
                }
            }
        }
        census
    }

    /// How many are under the seals that `is_meant` picks.
    pub fn count(&self, is_meant: impl Fn(&Seal) -> bool) -> u64 {
        self.seals.values().filter(|(seal, _)| is_meant(seal)).map(|(_, count)| count).sum()
    }

    /// How many the KEK with this id opens.
    pub fn under(&self, kek: &str) -> u64 {
        self.count(|seal| seal.is_under(kek))
    }
}
