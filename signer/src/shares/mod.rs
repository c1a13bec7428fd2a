//! Divides the signer's memory, processor time and calls to the API server among namespaces, so
//! that one cannot starve another.
//!
//! A share is for a namespace and not for a caller, since a tenant can make any number of callers.

mod line;
mod memory;
mod processor;

use std::{
    collections::HashMap,
    num::NonZeroU64,
    sync::{Arc, Weak},
    thread,
};

use parking_lot::Mutex;

pub(crate) use self::{line::Turn, memory::Lease};
use self::{
    line::{Line, Pool},
    memory::{Budget, Memory},
    processor::Processor,
};
use crate::{prepared::Rereads, service::MAX_BODY_BYTES};

/// What is shared, and the namespaces that have a share now.
pub(crate) struct Shares {
    /// The shares by name, and the number of the newest.
    known: Mutex<(HashMap<String, Weak<Share>>, NonZeroU64)>,
    budget: Arc<Budget>,
    workspace: Pool,
    cores: Pool,
    reviews: Pool,
    archives: Pool,
}

/// One namespace's part.
pub(crate) struct Share {
    /// Whose it is, for a refusal.
    pub name: String,
    /// The listener counts its connections under this number.
    pub number: NonZeroU64,
    /// For bodies that are arriving and replies that are leaving.
    pub memory: Arc<Memory>,
    /// Limits the bytes of large bodies being worked on. The work takes several times their size.
    pub workspace: Line,
    pub processor: Processor,
    /// Questions to the API server about its callers.
    pub reviews: Line,
    /// Searches for a version that has left its ledger.
    pub archives: Line,
    pub rereads: Rereads,
}

impl Shares {
    pub(crate) fn new() -> Self {
        let cores = thread::available_parallelism().map_or(1, usize::from);
        Self {
            known: Mutex::new((HashMap::new(), NonZeroU64::MIN)),
            budget: Arc::default(),
            workspace: Pool::new(MAX_BODY_BYTES, 2),
            // One namespace can use every core, and another still begins at once.
            cores: Pool::new(cores, 2),
            reviews: Pool::new(REVIEWS, 4),
            archives: Pool::new(1, 2),
        }
    }

    /// The share that a user draws on.
    pub(crate) fn of(&self, user: &str) -> Arc<Share> {
        self.named(owner(user))
    }

    /// For tokens of which it is not known yet whose they are.
    pub(crate) fn of_strangers(&self) -> Arc<Share> {
        self.named("callers of other issuers".into())
    }

    fn named(&self, name: String) -> Arc<Share> {
        let (known, latest) = &mut *self.known.lock();
        if let Some(share) = known.get(&name).and_then(Weak::upgrade) {
            return share;
        }
        *latest = latest.saturating_add(1);
        let share = Arc::new(Share {
            name: name.clone(),
            number: *latest,
            memory: Memory::new(self.budget.clone()),
            workspace: self.workspace.line(),
            processor: Processor::new(self.cores.line()),
            reviews: self.reviews.line(),
            archives: self.archives.line(),
            rereads: Rereads::default(),
        });
        known.retain(|_, share| share.strong_count() > 0);
        known.insert(name, Arc::downgrade(&share));
        share
    }
}

/// Users other than ServiceAccounts are made by an administrator, so each has a share to itself.
fn owner(user: &str) -> String {
    match namespace_of(user) {
        Some(namespace) => format!("the namespace {namespace}"),
        None => format!("the user {user}"),
    }
}

/// Only a ServiceAccount has one.
pub(crate) fn namespace_of(user: &str) -> Option<&str> {
    Some(user.strip_prefix("system:serviceaccount:")?.split_once(':')?.0)
}

pub(crate) const REVIEWS: usize = 8;

#[cfg(test)]
mod tests {
    use futures::FutureExt;

    use super::*;

    fn take_all(line: &Line, amount: usize) -> Vec<Turn<'_>> {
        std::iter::from_fn(|| line.turn(amount).now_or_never()).collect()
    }

    /// How many turns each of five shares gets, while those before it keep theirs.
    fn turns(line_of: fn(&Share) -> &Line, amount: usize) -> [usize; 5] {
        let shares = Shares::new();
        let five = ["a", "b", "c", "d", "e"].map(|user| shares.of(user));
        let held = five.each_ref().map(|share| take_all(line_of(share), amount));
        held.each_ref().map(Vec::len)
    }

    #[test]
    fn one_share_has_only_so_many_turns_and_so_have_all_together() {
        assert_eq!(turns(|share| &share.reviews, 1), [8, 8, 8, 8, 0]);
        assert_eq!(turns(|share| &share.archives, 1), [1, 1, 0, 0, 0]);
        // Half of 14,243,156 bytes, and one more.
        assert_eq!(turns(|share| &share.workspace, 7_121_578), [2, 2, 0, 0, 0]);
        assert_eq!(turns(|share| &share.workspace, 7_121_579), [1, 1, 1, 0, 0]);
    }

    #[test]
    fn the_service_accounts_of_a_namespace_have_one_share_which_goes_with_the_last() {
        let shares = Shares::new();
        let users =
            ["system:serviceaccount:a:x", "system:serviceaccount:a:y", "system:serviceaccount:b:x"];
        let held = users.map(|user| shares.of(user));
        assert!(Arc::ptr_eq(&held[0], &held[1]));
        assert_ne!(held[0].number, held[2].number);
        assert_ne!(held[0].number, shares.of("the namespace a").number);
        drop(held);
        assert_eq!(shares.of("keywright:ci").name, "the user keywright:ci");
        assert_eq!(shares.known.lock().0.len(), 1);
    }
}
