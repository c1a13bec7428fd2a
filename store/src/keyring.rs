//! How a keyring is stored and cached.

use keywright_keys::{Header, Reason, sealing::Keyring};

use crate::{Cache, Kept, Link, Stored, World};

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
        self.keks.iter().map(|record| Link::Kek(&record.kek.id)).collect()
    }

    fn cache(world: &World) -> &Cache<Stored<Self>> {
        &world.keyrings
    }
}
