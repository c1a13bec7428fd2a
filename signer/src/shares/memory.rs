//! Counts the memory that each namespace holds in request bodies and unsent replies.
//!
//! A slow client can hold that memory for long. So a namespace that is over its share is refused,
//! and nobody waits for it to give memory back.

use std::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering::Relaxed},
};

use parking_lot::Mutex;

/// The bytes that all namespaces hold.
#[derive(Default)]
pub(super) struct Budget(Mutex<usize>);

/// The bytes that one namespace holds.
pub(crate) struct Memory {
    budget: Arc<Budget>,
    /// It changes only under the budget's lock.
    held: AtomicUsize,
}

/// The bytes that one request holds, until this is dropped.
pub(crate) struct Lease {
    memory: Arc<Memory>,
    bytes: usize,
}

impl Memory {
    pub(super) fn new(budget: Arc<Budget>) -> Arc<Self> {
        Arc::new(Self { budget, held: 0.into() })
    }

    /// It starts at zero bytes.
    pub(crate) fn lease(self: &Arc<Self>) -> Lease {
        Lease { memory: self.clone(), bytes: 0 }
    }
}

impl Lease {
    /// The most that one namespace can hold.
    pub(crate) const MOST_MIB: usize = BUDGET_BYTES / 2 / (1024 * 1024);

    /// Takes on another size, if that fits.
    pub(crate) fn try_resize(&mut self, bytes: usize) -> bool {
        self.resize_if(bytes, fits)
    }

    /// Takes on another size even if that does not fit, for a reply that is already made.
    pub(crate) fn resize(&mut self, bytes: usize) {
        self.resize_if(bytes, |_, _| true);
    }

    fn resize_if(&mut self, bytes: usize, is_allowed: fn(usize, usize) -> bool) -> bool {
        let Memory { budget, held } = &*self.memory;
        let mut total = budget.0.lock();
        let [own, all] = [held.load(Relaxed), *total].map(|sum| sum - self.bytes + bytes);
        if !is_allowed(own, all) {
            return false;
        }
        held.store(own, Relaxed);
        (*total, self.bytes) = (all, bytes);
        true
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        self.resize(0);
    }
}

/// A namespace may hold as much as it leaves free. So one gets half at most, and however many are
/// greedy, one that holds little finds room.
fn fits(own: usize, all: usize) -> bool {
    own <= BUDGET_BYTES.saturating_sub(all)
}

const BUDGET_BYTES: usize = 64 * 1024 * 1024;

#[cfg(test)]
mod tests {
    use super::*;
    use crate::service::MAX_BODY_BYTES;

    fn take_all(memory: &Arc<Memory>, bytes: usize) -> Vec<Lease> {
        let take = || {
            let mut lease = memory.lease();
            lease.try_resize(bytes).then_some(lease)
        };
        std::iter::from_fn(take).collect()
    }

    #[test]
    fn a_namespace_gets_half_and_leaves_room_for_the_largest_body() {
        let budget = Arc::<Budget>::default();
        let [noisy, quiet] = [(); 2].map(|()| Memory::new(budget.clone()));
        let held = take_all(&noisy, 1 << 20);
        assert_eq!((held.len(), take_all(&noisy, 1).len()), (32, 0));
        assert_eq!(take_all(&quiet, MAX_BODY_BYTES).len(), 1);
        drop(held);
        assert_eq!(take_all(&noisy, MAX_BODY_BYTES).len(), 2);
        assert_eq!(*budget.0.lock(), 0);
    }

    #[test]
    fn eight_greedy_namespaces_leave_room_for_a_token() {
        let budget = Arc::<Budget>::default();
        let _held = [(); 8].map(|()| take_all(&Memory::new(budget.clone()), 4096));
        assert!(Memory::new(budget).lease().try_resize(128 * 1024));
    }
}
