//! Finds a provider's keyrings, and the versions that are in use as KEKs.

use std::{collections::BTreeSet, sync::Arc};

use keywright_keys::{ObjectRef, ledger::Ledger, sealing::Keyring};

use crate::{Index, Kept, Link, Stored};

impl Index<'_> {
    /// The keyring that this cluster keeps for a provider. Its name has the cluster's id where a
    /// ledger's has the namespace's, so one that is restored from elsewhere lands beside it.
    pub fn keyring_of(self, provider: &str) -> Option<Arc<Stored<Keyring>>> {
        let name = Keyring::secret_name(&ObjectRef::cluster(provider), &self.world.cluster);
        self.world.keyrings.get(&ObjectRef::new(&self.world.namespace, name))
    }

    /// All of a provider's keyrings: this cluster's, and those that a restore has brought.
    pub fn keyrings_of(self, provider: &str) -> Vec<Arc<Stored<Keyring>>> {
        self.world.keyrings.linked(Link::Owner("", provider))
    }

    /// The versions of a ledger that must stay as they are, because they are KEKs in use.
    pub fn keks_in_use(self, ledger: &Ledger) -> BTreeSet<String> {
        let owner = &ledger.header.owner;
        let is_listed = !self.world.catalog.providers.linked(Link::key_object(owner)).is_empty();
        let is_leaving = self.world.catalog.key_objects.get(owner).is_none_or(|view| view.deleting);
        let is_in_use = |id: &str| {
            let keyrings = self.world.keyrings.linked(Link::Kek(id));
            let is_current = keyrings.iter().flat_map(|stored| &stored.record).any(|keyring| {
                keyring.current.as_ref().is_some_and(|seal| seal.is_under(id))
                    && self.world.catalog.providers.get(&keyring.header.owner).is_some()
            });
            is_current
                || !self.world.ledgers.linked(Link::Kek(id)).is_empty()
                // Nobody knows what an unreadable ledger is sealed with.
                || !keyrings.is_empty() && self.world.ledgers.all().iter().any(|it| it.record.is_err())
        };
        let kept = ledger.versions.iter().filter(|version| {
            version.algorithm().guards_data() && version.material.handle().is_some()
        });
        // A provider that lists the object may be about to use any version.
        let in_use = kept.filter(|version| is_listed && is_leaving || is_in_use(&version.key.id));
        in_use.map(|version| version.key.id.clone()).collect()
    }
}
