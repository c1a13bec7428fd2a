//! When a cache was last known to be current, and whether a signer may rely on that yet.

use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::{Signal, now};

#[derive(Default)]
pub(crate) struct Freshness {
    current_at: Signal<Option<Instant>>,
    probation: Mutex<Option<Probation>>,
}

/// The seconds after an outage, in which what the cache reads does not count yet.
#[derive(Clone, Copy)]
struct Probation {
    until: Instant,
    /// What counts meanwhile.
    trusted_at: Option<Instant>,
}

impl Freshness {
    pub(crate) fn current_at(&self) -> Option<Instant> {
        self.current_at.get()
    }

    pub(crate) fn note_current(&self, at: tokio::time::Instant) {
        self.current_at.change(|known| *known = (*known).max(Some(at.into_std())));
    }

    pub(super) async fn wait_for(&self, is_recent: impl Fn(Option<Instant>) -> bool) {
        self.current_at.wait_for(is_recent).await;
    }

    /// As [`Freshness::current_at`], but what was read after an outage counts only a while later.
    pub(crate) fn trusted_at(&self) -> Option<Instant> {
        // In this order, or a list that ends in between would count at once.
        let current_at = self.current_at();
        let probation = self.probation.lock().filter(|it| now() < it.until);
        probation.map_or(current_at, |it| it.trusted_at)
    }

    /// An outage may have been a restore of etcd, which lost a revocation that this process never
    /// saw. An operator then needs a moment to write that back.
    pub(crate) fn begin_probation(&self) {
        let trusted_at = self.trusted_at();
        *self.probation.lock() = Some(Probation { until: now() + PROBATION, trusted_at });
    }
}

/// An operator tries to list again every 2 seconds, and then has to write.
const PROBATION: Duration = Duration::from_secs(5);

#[cfg(test)]
mod tests {
    use tokio::time::{Instant, advance};

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn what_is_read_after_an_outage_counts_5_seconds_after_the_last_one() {
        let (freshness, before) = (Freshness::default(), Instant::now());
        freshness.note_current(before);
        for _outage in 0..2 {
            advance(Duration::from_secs(4)).await;
            freshness.begin_probation();
            freshness.note_current(Instant::now());
        }
        let after = Some(Instant::now().into_std());
        advance(Duration::from_millis(4999)).await;
        assert_eq!(freshness.current_at(), after);
        assert_eq!(freshness.trusted_at(), Some(before.into_std()));
        advance(Duration::from_millis(1)).await;
        assert_eq!(freshness.trusted_at(), after);
    }
}
