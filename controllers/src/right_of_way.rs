//! Pauses the writes of status and stamps for a moment when a revocation comes. They are most of
//! the load on the API server, and no verifier waits for them.

use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::{Instant, sleep_until};

/// When the last such moment ends.
#[derive(Default)]
pub(crate) struct RightOfWay(Mutex<Option<Instant>>);

impl RightOfWay {
    /// Each moment is followed by as long a rest, so a stream of revocations starves nothing.
    pub(crate) fn claim(&self, now: Instant) {
        let mut end = self.0.lock();
        if end.is_none_or(|end| end + MOMENT <= now) {
            *end = Some(now + MOMENT);
        }
    }

    pub(crate) async fn give(&self) {
        let end = self.0.lock().filter(|end| Instant::now() < *end);
        if let Some(end) = end {
            sleep_until(end).await;
        }
    }
}

const MOMENT: Duration = Duration::from_millis(120);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stream_of_revocations_leaves_half_the_time_to_others() {
        let (right, start) = (RightOfWay::default(), Instant::now());
        let ends = [0, 1, 2, 3, 4].map(|halves| {
            right.claim(start + MOMENT / 2 * halves);
            right.0.lock().unwrap() - start
        });
        assert_eq!(ends, [MOMENT, MOMENT, MOMENT, MOMENT, MOMENT * 3]);
    }
}
