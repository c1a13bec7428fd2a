//! Finds a ledger's volumes, and joins them to it for reading.

use std::{borrow::Cow, sync::Arc};

use keywright_keys::{ObjectRef, Problem, Reason, ledger::Ledger};

use crate::{Index, Link, Stored};

impl Index<'_> {
    /// A ledger's volumes, readable or not.
    pub fn volumes_of(self, ledger: &Ledger) -> Vec<Arc<Stored<Ledger>>> {
        let mut volumes = self.world.ledgers.linked(Link::owner(&ledger.header.owner));
        volumes.retain(|stored| ledger.has_volume(&stored.id));
        volumes
    }

    /// A ledger with every version, to read from. It may be too large to store.
    pub fn whole<'a>(self, ledger: &'a Ledger) -> Cow<'a, Ledger> {
        let (stored, mut whole) = (self.volumes_of(ledger), Cow::Borrowed(ledger));
        let volumes: Vec<&Ledger> = stored.iter().flat_map(|stored| &stored.record).collect();
        if !volumes.is_empty() {
            whole.to_mut().join(&volumes);
        }
        whole
    }

    /// The problem, if one of a ledger's volumes is missing or cannot be read.
    pub fn volume_fault(self, ledger: &Ledger) -> Option<Problem> {
        let volumes = self.volumes_of(ledger);
        let unreadable = volumes.iter().find_map(|stored| stored.record.as_ref().err().cloned());
        let missing = ledger.volume_ids().find(|id| volumes.iter().all(|it| it.id != **id));
        unreadable.or(missing.map(|id| {
            let message = format!(
                "the volume {id} of its ledger is missing, and with it old versions; restore that \
                 Secret to the namespace {}",
                self.world.namespace
            );
            Problem::new(Reason::LedgerMissing, message)
        }))
    }

    /// The ledgers under a name that may have valid versions and intents.
    pub(crate) fn main_ledgers(self, owner: &ObjectRef) -> Vec<Arc<Stored<Ledger>>> {
        let mut ledgers = self.world.ledgers.linked(Link::owner(owner));
        ledgers.retain(|stored| !Ledger::is_volume_id(&stored.id));
        ledgers
    }
}
