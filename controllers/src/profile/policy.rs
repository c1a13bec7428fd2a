//! Keeps a profile within the KeyPolicies. Its history shows what it was allowed before: the life
//! of its tokens, and the KeyObjects that it has borrowed.

use keywright_keys::{
    Duration,
    policy::Violation,
    profile::{History, Selection},
};
use keywright_store::ProfileView;

use super::Pass;

impl Pass<'_> {
    /// Takes what is new and denied out of the selection. Returns the history's `allowed_ttl`.
    pub(super) fn apply_policies(
        &mut self,
        view: &ProfileView,
        selection: &mut Selection<'_>,
        known: Option<&History>,
    ) -> Option<Duration> {
        let violations = self.context.world.catalog.profile_violations(view);
        let entries = || known.iter().flat_map(|history| &history.entries);
        // Its entries forget their TTL while the KeyObject is away, as during a restore.
        let allowed_ttl = known.and_then(|history| history.allowed_ttl);
        let last_ttl = entries().filter_map(|entry| entry.max_ttl).max().or(allowed_ttl);
        let mut refused = Vec::new();
        for violation in violations.iter().filter(|it| it.denies) {
            let candidates = &mut selection.candidates;
            let is_new = match (&violation.lender, violation.max_ttl.max(last_ttl)) {
                (Some(lender), _) if entries().any(|it| it.key_object == *lender) => false,
                (Some(lender), _) => {
                    candidates.retain(|it| it.ledger.header.owner != *lender);
                    true
                }
                (None, Some(most)) if known.is_some() => {
                    let is_over = candidates.iter().any(|it| it.signs && it.max_ttl > most);
                    let ttl = if is_over { last_ttl.unwrap_or(most) } else { most };
                    candidates.iter_mut().for_each(|it| it.max_ttl = it.max_ttl.min(ttl));
                    is_over
                }
                (None, _) => {
                    candidates.clear();
                    true
                }
            };
            refused.extend(is_new.then_some(violation));
        }
        selection.refused.splice(..0, Violation::problem(refused));
        self.warnings.extend(Violation::problem(&violations));
        let most = violations.iter().filter(|it| it.denies).filter_map(|it| it.max_ttl).min()?;
        last_ttl.filter(|ttl| *ttl > most)
    }
}
