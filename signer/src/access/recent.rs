//! A bounded cache that forgets the entries that have not been used for a while.
//!
//! moka could expire them itself, but only by the system's clock. Here tokio's clock decides, so a
//! test on paused time gets the same answers however long it really takes.

use std::{hash::Hash, sync::Arc, time::Duration};

use moka::future::Cache;
use parking_lot::Mutex;
use tokio::time::Instant;

pub(super) struct Recent<K, V> {
    entries: Cache<K, Arc<Entry<V>>>,
    /// An entry may be forgotten once it has been unused for this long.
    idle: Duration,
    swept_at: Mutex<Instant>,
}

struct Entry<V> {
    value: Arc<V>,
    used_at: Mutex<Instant>,
}

impl<K: Clone + Hash + Eq + Send + Sync + 'static, V: Send + Sync + 'static> Recent<K, V> {
    pub(super) fn new(idle: Duration) -> Self {
        Self { entries: Cache::new(CAPACITY), idle, swept_at: Mutex::new(Instant::now()) }
    }

    pub(super) async fn get_or_insert(&self, key: &K, make: impl FnOnce() -> V) -> Arc<V> {
        let now = Instant::now();
        let new = async {
            self.sweep_if_due(now);
            Arc::new(Entry { value: Arc::new(make()), used_at: Mutex::new(now) })
        };
        let entry = self.entries.get_with_by_ref(key, new).await;
        *entry.used_at.lock() = now;
        entry.value.clone()
    }

    /// Only a new entry needs room, so only a new entry starts a sweep. No request waits for it.
    fn sweep_if_due(&self, now: Instant) {
        let mut swept_at = self.swept_at.lock();
        if now < *swept_at + SWEEP_EVERY {
            return;
        }
        *swept_at = now;
        let (entries, idle) = (self.entries.clone(), self.idle);
        tokio::spawn(async move {
            for (key, entry) in &entries {
                if entry.used_at.lock().elapsed() > idle {
                    entries.invalidate(&*key).await;
                }
            }
        });
    }
}

const CAPACITY: u64 = 20_000;
const SWEEP_EVERY: Duration = Duration::from_secs(10);

#[cfg(test)]
mod tests {
    use tokio::time::sleep;

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn an_unused_entry_is_forgotten_by_tokios_clock_and_a_used_one_is_kept() {
        let recent = Recent::new(Duration::from_secs(60));
        for keys in [["used", "unused"], ["used", "second"], ["third", "third"]] {
            sleep(Duration::from_secs(40)).await;
            for key in keys {
                recent.get_or_insert(&key, || "old").await;
            }
        }
        sleep(Duration::from_secs(1)).await;
        assert_eq!(*recent.get_or_insert(&"used", || "new").await, "old");
        assert_eq!(*recent.get_or_insert(&"unused", || "new").await, "new");
    }

    #[tokio::test]
    async fn one_entry_too_many_makes_it_forget_one() {
        let recent = Recent::new(Duration::from_secs(3600));
        for keys in [0..20_000, 20_000..20_001] {
            for key in keys {
                assert_eq!(*recent.get_or_insert(&key, || key).await, key);
            }
            recent.entries.run_pending_tasks().await;
            assert_eq!(recent.entries.entry_count(), 20_000);
        }
    }
}
