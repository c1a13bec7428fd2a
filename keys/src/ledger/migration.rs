//! Works out how far a ring's migration to another provider has come, for its status.

use std::collections::BTreeSet;

use jiff::Timestamp;

use super::{Ledger, Version};

/// How far a ring has come on its way to another provider.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Migration<'a> {
    /// What is being waited for.
    pub phase: MigrationPhase,
    /// The providers that it is leaving.
    pub from: BTreeSet<&'a str>,
    /// How many versions they still hold.
    pub remaining: usize,
}

/// The steps of a migration, in order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum MigrationPhase {
    /// The new provider has no version of some key yet.
    Preparing,
    /// Its versions wait to become active.
    Publishing,
    /// They are active, and the old ones live out their time.
    Draining,
}

impl Ledger {
    /// The ring's way to `provider`, unless no other holds a private part.
    pub fn migration(&self, provider: &str, now: Timestamp) -> Option<Migration<'_>> {
        let is_there = |version: &Version| version.key.provider == provider;
        let behind = self
            .versions
            .iter()
            .filter(|version| !is_there(version) && version.material.handle().is_some());
        let phase = |version: &Version| match self.is_active(version, now) {
            false => MigrationPhase::Draining,
            true if self.valid(&version.key.name).any(is_there) => MigrationPhase::Publishing,
            true => MigrationPhase::Preparing,
        };
        Some(Migration {
            phase: behind.clone().map(phase).min()?,
            from: behind.clone().map(|version| version.key.provider.as_str()).collect(),
            remaining: behind.count(),
        })
    }
}
