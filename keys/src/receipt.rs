//! What the last backup holds, so that the cluster can tell what it lacks.

use std::collections::BTreeSet;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use crate::{
    Record,
    ledger::{Ledger, State, Version},
};

/// It has the start of each version's id, and nothing secret.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[non_exhaustive]
pub struct Receipt {
    /// When the backup was taken.
    pub taken_at: Timestamp,
    /// The name of its file.
    pub file: String,
    keys: BTreeSet<String>,
    revocations: BTreeSet<String>,
}

impl Receipt {
    /// Of a backup with these ledgers.
    pub fn new<'a>(
        taken_at: Timestamp,
        file: String,
        ledgers: impl IntoIterator<Item = &'a Ledger>,
    ) -> Self {
        let (mut keys, mut revocations) = (BTreeSet::new(), BTreeSet::new());
        let versions = ledgers.into_iter().flat_map(|ledger| &ledger.versions);
        let listed = versions.filter(|it| it.state == State::Revoked || it.needs_private_part());
        for version in listed.take(MAX_VERSIONS) {
            let to = if version.state == State::Revoked { &mut revocations } else { &mut keys };
            to.insert(mark(version).to_owned());
        }
        Self { taken_at, file, keys, revocations }
    }

    /// Whether it lacks a key that has been used. A standby can be made anew.
    pub fn lacks_key(&self, version: &Version) -> bool {
        version.needs_private_part()
            && (version.valid_from.is_some() || version.key.imported)
            && !self.keys.contains(mark(version))
    }

    /// Whether a restore would trust a version that is revoked.
    pub fn lacks_revocation(&self, version: &Version) -> bool {
        version.state == State::Revoked && !self.revocations.contains(mark(version))
    }
}

impl Record for Receipt {
    const FORMAT: u32 = 1;
}

fn mark(version: &Version) -> &str {
    version.key.id.get(..10).unwrap_or(&version.key.id)
}

/// What fits in a ConfigMap.
const MAX_VERSIONS: usize = 75_000;
