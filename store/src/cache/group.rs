//! Caches that are read together, and so must notice a restore of etcd together.
//!
//! After an outage each cache would list again in its own time. Until the last one has, a
//! controller would mix objects from before a restore with those from after it. So the first
//! cache to reach the API server again wakes the others, and passes wait a moment for them.

use std::time::Duration;

use parking_lot::Mutex;
use tokio::{
    sync::Notify,
    time::{Instant, sleep, timeout_at},
};

use super::Signal;

#[derive(Default)]
pub(crate) struct Group {
    /// When one of them last found that the store had gone back.
    pub(super) went_back_at: Mutex<Option<std::time::Instant>>,
    /// How many have lost their watch, and have not listed since.
    behind: Signal<usize>,
    /// When an outage last ended.
    returned_at: Mutex<Option<Instant>>,
    returned: Notify,
}

/// One cache is behind until this is dropped.
pub(crate) struct Behind<'a>(&'a Group);

impl Group {
    pub(crate) fn fall_behind(&self) -> Behind<'_> {
        self.behind.change(|count| *count += 1);
        Behind(self)
    }

    /// For a list that has succeeded after one that failed.
    pub(crate) fn note_return(&self) {
        *self.returned_at.lock() = Some(Instant::now());
        self.returned.notify_waiters();
    }

    /// Sleeps, unless another cache reaches the API server meanwhile.
    pub(crate) async fn pause(&self, length: Duration) {
        tokio::select! {
            biased;
            () = self.returned.notified() => {}
            () = sleep(length) => {}
        }
    }

    /// Waits until none is behind. One that cannot list must not hold up a revocation, so the wait
    /// ends soon after the outage did.
    pub(crate) async fn settled(&self) {
        let Some(returned_at) = *self.returned_at.lock() else { return };
        let _ = timeout_at(returned_at + PATIENCE, self.behind.wait_for(|count| count == 0)).await;
    }
}

impl Drop for Behind<'_> {
    fn drop(&mut self) {
        self.0.behind.change(|count| *count -= 1);
    }
}

const PATIENCE: Duration = Duration::from_secs(1);

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn the_first_to_return_wakes_the_others_and_passes_wait_a_second_at_most() {
        let (group, began) = (Group::default(), Instant::now());
        let (slow, stuck) = (group.fall_behind(), group.fall_behind());
        group.settled().await;
        let other = async {
            group.pause(Duration::from_secs(2)).await;
            drop(slow);
        };
        tokio::join!(biased; other, async { group.note_return() });
        assert_eq!(began.elapsed(), Duration::ZERO);

        group.settled().await;
        group.settled().await;
        assert_eq!(began.elapsed(), PATIENCE);
        group.note_return();
        tokio::join!(biased; group.settled(), async { drop(stuck) });
        assert_eq!(began.elapsed(), PATIENCE);
    }
}
