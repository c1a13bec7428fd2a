//! The way to private parts: through their backend, or from under their seal.

pub(crate) mod backends;
pub(crate) mod data_keys;
pub(crate) mod passphrases;
pub(crate) mod sealing;
mod unwrap;

use std::{collections::BTreeMap, sync::Arc};

use keywright_keys::{
    Problem,
    ledger::{Blueprint, Ledger, State},
    lifecycle::Reach,
};
use keywright_providers::Provider;

use crate::World;

/// The backends and the data keys: all that can reach a private part.
#[derive(Clone, Copy)]
pub struct Custody<'a> {
    world: &'a World,
}

impl World {
    /// The backends and the data keys: all that can reach a private part.
    pub fn custody(&self) -> Custody<'_> {
        Custody { world: self }
    }
}

impl Custody<'_> {
    /// The provider that holds a key, or is to.
    pub fn provider_of(self, key: &Blueprint) -> Result<Arc<dyn Provider>, Problem> {
        self.world.backends.get(&key.provider, key.backend)
    }

    /// What is known of the devices that hold a ledger's valid versions, by version id.
    pub fn reach(self, ledger: &Ledger) -> BTreeMap<String, Reach> {
        let valid = ledger.versions.iter().filter(|version| version.state == State::Valid);
        let known = valid.filter(|version| version.key.backend.is_device()).filter_map(|version| {
            let reach = self.provider_of(&version.key).ok()?.reach(version.material.handle()?)?;
            Some((version.key.id.clone(), reach))
        });
        known.collect()
    }
}
