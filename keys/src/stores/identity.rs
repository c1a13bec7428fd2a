//! The key with which a cluster signs what it writes to a store.

use serde::{Deserialize, Serialize};

use crate::{Header, Owned, Record, Timestamp, ledger::Handle};

/// One such key. It never changes. A store has several only until its peers know the newest.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[non_exhaustive]
pub struct Identity {
    /// Its owner is the JWKSStore.
    pub header: Header,
    /// How many rotations came before it.
    pub generation: u32,
    /// When it was made.
    pub created_at: Timestamp,
    /// The seed of an Ed25519 key.
    pub seed: Handle,
}

impl Identity {
    /// A new one.
    pub fn new(header: Header, generation: u32, created_at: Timestamp, seed: Handle) -> Self {
        Self { header, generation, created_at, seed }
    }

    /// The least is the current one. Among equals that is the oldest, so one from a backup wins
    /// over one that a new cluster made before the restore.
    pub fn rank(&self) -> impl Ord + use<> {
        (std::cmp::Reverse(self.generation), self.created_at, self.header.id.clone())
    }
}

impl Owned for Identity {
    fn header(&self) -> &Header {
        &self.header
    }

    fn header_mut(&mut self) -> &mut Header {
        &mut self.header
    }
}

impl Record for Identity {
    const FORMAT: u32 = 1;
}
