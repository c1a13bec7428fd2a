//! A fair queue for something scarce, such as processor cores.
//!
//! Each namespace has a queue of its own, and only its first few requests join the common queue.
//! So a request never waits behind another namespace's whole backlog.

use std::sync::Arc;

use tokio::sync::{Semaphore, SemaphorePermit};

/// What all namespaces take turns at.
pub(super) struct Pool {
    each: usize,
    all: Arc<Semaphore>,
}

/// One namespace's way to a pool.
pub(crate) struct Line {
    each: usize,
    own: Semaphore,
    all: Arc<Semaphore>,
}

/// It ends when this is dropped.
pub(crate) type Turn<'a> = [Option<SemaphorePermit<'a>>; 2];

impl Pool {
    /// One namespace gets `each` at a time, and there is that much for so many `namespaces`.
    pub(super) fn new(each: usize, namespaces: usize) -> Self {
        Self { each, all: Arc::new(Semaphore::new(each * namespaces)) }
    }

    pub(super) fn line(&self) -> Line {
        Line { each: self.each, own: Semaphore::new(self.each), all: self.all.clone() }
    }
}

impl Line {
    pub(crate) async fn turn(&self, amount: usize) -> Turn<'_> {
        let amount = u32::try_from(amount.min(self.each)).unwrap_or(u32::MAX);
        // Neither is ever closed.
        [self.own.acquire_many(amount).await.ok(), self.all.acquire_many(amount).await.ok()]
    }
}

#[cfg(test)]
mod tests {
    use std::pin::pin;

    use futures::poll;

    use super::*;

    #[tokio::test]
    async fn a_quiet_namespace_passes_the_backlogs_of_noisy_ones() {
        let pool = Pool::new(1, 2);
        let [first, second, quiet] = [(); 3].map(|()| pool.line());
        let running = first.turn(1).await;
        let mut backlog: Vec<_> = (0..50).map(|_| Box::pin(first.turn(1))).collect();
        for waiting in &mut backlog {
            assert!(poll!(waiting).is_pending());
        }
        let _also_running = second.turn(1).await;

        let mut newcomer = pin!(quiet.turn(1));
        assert!(poll!(&mut newcomer).is_pending());
        drop(running);
        for waiting in &mut backlog {
            assert!(poll!(waiting).is_pending());
        }
        assert!(poll!(&mut newcomer).is_ready());
    }
}
