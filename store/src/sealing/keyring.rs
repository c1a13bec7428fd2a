//! Keyrings as Secrets.

use std::sync::Arc;

use keywright_keys::{Header, ObjectRef, Reason, Site, sealing::Keyring};

use crate::{Cache, Error, Kept, Link, Stored, World};

impl Kept for Keyring {
    const KIND: &'static str = "keyring";
    const UNREADABLE: Reason = Reason::KeyringUnreadable;

    fn empty(header: Header) -> Self {
        Self::new(header)
    }

    fn absorb(&mut self, other: &Self) {
        self.merge(other);
    }

    fn key_links(&self) -> Vec<Link<'_>> {
        self.keks.iter().map(|tenure| Link::Kek(&tenure.kek.id)).collect()
    }

    fn cache(world: &World) -> &Cache<Stored<Self>> {
        &world.keyrings
    }
}

impl World {
    /// The keyring that this cluster keeps for a provider. Its name has the cluster's id where a
    /// ledger's has the namespace's, so one that is restored from elsewhere lands beside it.
    pub fn keyring_of(&self, provider: &str) -> Option<Arc<Stored<Keyring>>> {
        let name = Keyring::secret_name(&ObjectRef::cluster(provider), &self.cluster);
        self.keyrings.get(&ObjectRef::new(&self.namespace, name))
    }

    /// The same, and those that a restore has brought.
    pub fn keyrings_of(&self, provider: &str) -> Vec<Arc<Stored<Keyring>>> {
        self.keyrings.linked(Link::Owner("", provider))
    }

    /// A provider's keyring, made if there is none, and with any others merged into it.
    pub async fn open_keyring(&self, provider: &str) -> Result<Arc<Stored<Keyring>>, Error> {
        let own = self.keyring_of(provider);
        let mut keyring = match &own {
            Some(own) => own.record.clone().map_err(Error::Record)?,
            None => {
                let site =
                    Site { cluster: self.cluster.clone(), namespace_uid: self.cluster.clone() };
                let id = self.random_id();
                Keyring::new(Header::new(id, ObjectRef::cluster(provider), site))
            }
        };
        let mut others = self.keyrings_of(provider);
        others.retain(|other| own.as_ref().is_none_or(|own| own.secret != other.secret));
        others.iter().flat_map(|other| &other.record).for_each(|other| keyring.merge(other));
        let stored = self.save(own.as_ref(), &keyring).await?;
        for other in others {
            self.delete(&other).await?;
        }
        Ok(stored)
    }
}
