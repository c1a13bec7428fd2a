//! A limit on how often something may happen, measured by tokio's clock.

use std::{num::NonZeroU32, time::Instant};

use governor::{
    Quota, RateLimiter,
    clock::Clock,
    middleware::NoOpMiddleware,
    state::{InMemoryState, NotKeyed},
};

pub(super) struct RateLimit(
    RateLimiter<NotKeyed, InMemoryState, TokioClock, NoOpMiddleware<Instant>>,
);

impl RateLimit {
    /// A whole second's worth may come at once.
    pub(super) fn per_second(rate: NonZeroU32) -> Self {
        Self(RateLimiter::direct_with_clock(Quota::per_second(rate), TokioClock))
    }

    /// Counts one event, if there is room for it now.
    pub(super) fn try_take(&self) -> bool {
        self.0.check().is_ok()
    }
}

struct TokioClock;

impl Clock for TokioClock {
    type Instant = Instant;

    fn now(&self) -> Instant {
        tokio::time::Instant::now().into_std()
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn room_comes_back_as_tokios_time_passes() {
        let limit = RateLimit::per_second(NonZeroU32::new(2).unwrap());
        assert_eq!([(); 3].map(|()| limit.try_take()), [true, true, false]);
        tokio::time::advance(Duration::from_millis(500)).await;
        assert_eq!([(); 2].map(|()| limit.try_take()), [true, false]);
    }
}
