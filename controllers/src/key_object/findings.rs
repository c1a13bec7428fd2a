//! Keeps what the scans of backends have found, such as a lost version, until a pass records it in
//! the ledger.

use std::collections::{BTreeMap, HashMap};

use keywright_keys::{
    ObjectRef, Problem,
    ledger::{Ledger, Loss},
    lifecycle::Outcome,
};
use parking_lot::Mutex;

/// By KeyObject and version id. A version with nothing to report has no entry.
#[derive(Default)]
pub(crate) struct Findings(Mutex<HashMap<ObjectRef, BTreeMap<String, Finding>>>);

/// What a check of one version came to, where the ledger does not say it already.
#[derive(PartialEq)]
pub(crate) enum Finding {
    /// The ledger should say this of its loss.
    Loss(Option<Loss>),
    /// The backend will not say what has become of it.
    Obstacle(Problem),
}

impl Findings {
    /// Replaces what is known of a version, and says whether that is news.
    pub(crate) fn report(&self, owner: &ObjectRef, id: String, finding: Option<Finding>) -> bool {
        let mut all = self.0.lock();
        let mut findings = all.remove(owner).unwrap_or_default();
        let is_news = findings.remove(&id) != finding;
        findings.extend(finding.map(|finding| (id, finding)));
        all.extend((!findings.is_empty()).then(|| (owner.clone(), findings)));
        is_news
    }

    /// The losses to record. One that the stored ledger has is dropped.
    pub(super) fn unrecorded(&self, owner: &ObjectRef, stored: &Ledger) -> Vec<(String, Outcome)> {
        let mut outcomes = Vec::new();
        if let Some(findings) = self.0.lock().get_mut(owner) {
            findings.retain(|id, finding| match (stored.version(id), finding) {
                (Some(version), Finding::Loss(loss)) if version.lost != *loss => {
                    outcomes.push((id.clone(), Outcome::Inspected(*loss)));
                    true
                }
                (Some(version), Finding::Obstacle(_)) => version.needs_private_part(),
                _ => false,
            });
        }
        outcomes
    }

    /// Why one of the ring's keys cannot be checked, and so most likely cannot be used.
    pub(super) fn obstacle(&self, owner: &ObjectRef, ledger: &Ledger) -> Option<Problem> {
        let all = self.0.lock();
        let findings = all.get(owner)?;
        ledger.versions.iter().find_map(|version| match findings.get(&version.key.id)? {
            Finding::Obstacle(problem) => Some(problem.clone().at(&version.key)),
            Finding::Loss(_) => None,
        })
    }

    pub(super) fn forget(&self, owner: &ObjectRef) {
        self.0.lock().remove(owner);
    }
}
