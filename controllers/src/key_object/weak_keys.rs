//! Reports a weak RSA key that got into a ledger before such keys were refused. It goes on working.

use std::collections::{BTreeMap, HashMap};

use keywright_keys::{
    ObjectRef, Problem,
    ledger::{Ledger, State, Version},
};
use parking_lot::Mutex;

/// The verdicts by KeyObject and version id, since the check is too slow for every pass.
#[derive(Default)]
pub(super) struct WeakKeys(Mutex<HashMap<ObjectRef, BTreeMap<String, Option<Problem>>>>);

impl WeakKeys {
    /// The warning for the first weak version that is still trusted.
    pub(super) fn in_use(&self, owner: &ObjectRef, ledger: &Ledger) -> Option<Problem> {
        let mut known = self.0.lock().remove(owner).unwrap_or_default();
        let judge = |version: &Version| {
            let verdict = known.remove(&version.key.id).unwrap_or_else(|| weakness(version));
            (version.key.id.clone(), verdict)
        };
        let verdicts: BTreeMap<_, _> =
            ledger.versions.iter().filter(|it| is_suspect(it)).map(judge).collect();
        let first = verdicts.values().flatten().next().cloned();
        self.0.lock().extend((!verdicts.is_empty()).then(|| (owner.clone(), verdicts)));
        first
    }

    pub(super) fn forget(&self, owner: &ObjectRef) {
        self.0.lock().remove(owner);
    }
}

/// A trusted RSA key that Keywright's own library did not make.
fn is_suspect(version: &Version) -> bool {
    matches!(version.state, State::Valid | State::Retained)
        && version.key.spec.bits.is_some()
        && (version.key.imported || !version.key.backend.keeps_keys_in_ledger())
}

fn weakness(version: &Version) -> Option<Problem> {
    let Problem { reason, message } = version.public_key.as_ref()?.check_strength().err()?;
    Some(Problem::new(reason, format!("{message}, and revoke this one")).at(&version.key))
}
