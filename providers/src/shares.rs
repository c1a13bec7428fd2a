//! Slow work that namespaces share.

use std::{
    collections::HashMap,
    sync::{Arc, Weak},
    thread,
};

use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

/// Places at some work. No namespace can take them all, nor lengthen the line for them by more
/// than its own share.
pub struct Shares {
    each: usize,
    all: Arc<Semaphore>,
    by_namespace: Mutex<HashMap<String, Weak<Semaphore>>>,
}

/// A place, until it is dropped.
pub struct Share {
    _permits: [Option<OwnedSemaphorePermit>; 2],
}

impl Shares {
    /// So many for each namespace, and so many for all.
    pub fn new(each: usize, all: usize) -> Self {
        Self { each, all: Arc::new(Semaphore::new(all)), by_namespace: Mutex::default() }
    }

    /// For work that keeps a core busy. One namespace leaves a core to everything else.
    pub fn of_cores() -> Self {
        let each = thread::available_parallelism().map_or(1, |cores| cores.get() - 1).max(1);
        Self::new(each, each + 1)
    }

    /// Waits for a place.
    pub async fn take(&self, namespace: &str) -> Share {
        // Neither is ever closed.
        let own = self.line_of(namespace).acquire_owned().await.ok();
        Share { _permits: [own, self.all.clone().acquire_owned().await.ok()] }
    }

    fn line_of(&self, namespace: &str) -> Arc<Semaphore> {
        let mut lines = self.by_namespace.lock();
        lines.get(namespace).and_then(Weak::upgrade).unwrap_or_else(|| {
            lines.retain(|_, line| line.strong_count() > 0);
            let line = Arc::new(Semaphore::new(self.each));
            lines.insert(namespace.into(), Arc::downgrade(&line));
            line
        })
    }
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;

    use super::*;

    #[test]
    fn a_namespace_with_a_long_line_leaves_a_place_to_another() {
        let shares = Shares::new(1, 2);
        let first = shares.take("noisy").now_or_never().unwrap();
        let mut line: Vec<_> = (0..100).map(|_| Box::pin(shares.take("noisy"))).collect();
        assert!(line.iter_mut().all(|waiter| waiter.now_or_never().is_none()));
        let quiet = shares.take("quiet").now_or_never();
        assert!(quiet.is_some() && shares.take("third").now_or_never().is_none());
        drop(first);
        assert!(line.remove(0).now_or_never().is_some());
    }
}
