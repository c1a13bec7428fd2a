//! The API server's answers, kept briefly and in bounded memory.

use std::{
    hash::Hash,
    sync::Arc,
    time::{Duration, Instant},
};

use axum::http::StatusCode;
use moka::future::Cache;
use parking_lot::RwLock;

use crate::Refusal;

/// Concurrent misses share one call. While the API server is away, a yes holds for `grace`.
pub(super) struct Remembered<K, V> {
    slots: Cache<K, Arc<Slot<V>>>,
    fresh: Duration,
    grace: Duration,
}

struct Slot<V> {
    known: RwLock<Option<Known<V>>>,
    asking: tokio::sync::Mutex<()>,
}

struct Known<V> {
    answer: Result<V, Refusal>,
    confirmed_at: Instant,
    holds_until: Instant,
}

impl<K: Hash + Eq + Send + Sync + 'static, V: Clone + Send + Sync + 'static> Remembered<K, V> {
    pub(super) fn new(fresh: Duration, grace: Duration) -> Self {
        Self {
            slots: Cache::builder().max_capacity(CAPACITY).time_to_idle(fresh.max(grace)).build(),
            fresh,
            grace,
        }
    }

    /// `ask` is given the last answer, if that was a yes.
    pub(super) async fn get<F: Future<Output = Result<V, Refusal>>>(
        &self,
        key: K,
        ask: impl FnOnce(Option<V>) -> F,
    ) -> Result<V, Refusal> {
        let slot = self
            .slots
            .get_with(key, async { Arc::new(Slot { known: RwLock::new(None), asking: ().into() }) })
            .await;
        if let Some(answer) = slot.holding() {
            return answer;
        }
        let earlier = slot
            .known
            .read()
            .as_ref()
            .and_then(|known| Some((known.answer.clone().ok()?, known.confirmed_at)));
        let earlier =
            earlier.filter(|(_, confirmed_at)| confirmed_at.elapsed() < self.grace.max(self.fresh));
        let _turn = match (slot.asking.try_lock(), &earlier) {
            (Ok(turn), _) => turn,
            // A caller that is busy does not stop while one of its requests asks again.
            (Err(_), Some((yes, confirmed_at))) if confirmed_at.elapsed() < self.fresh + RETRY => {
                return Ok(yes.clone());
            }
            (Err(_), _) => slot.asking.lock().await,
        };
        if let Some(answer) = slot.holding() {
            return answer;
        }
        let answer = ask(earlier.as_ref().map(|(yes, _)| yes.clone())).await;
        let now = Instant::now();
        let known = match (answer, earlier) {
            (Err(refusal), Some((yes, confirmed_at)))
                if refusal.status == StatusCode::SERVICE_UNAVAILABLE =>
            {
                Known { answer: Ok(yes), confirmed_at, holds_until: now + self.fresh }
            }
            (Ok(yes), _) => {
                Known { answer: Ok(yes), confirmed_at: now, holds_until: now + self.fresh }
            }
            (Err(no), _) => Known {
                answer: Err(no),
                confirmed_at: now,
                holds_until: now + RETRY.min(self.fresh),
            },
        };
        slot.known.write().insert(known).answer.clone()
    }
}

impl<V: Clone> Slot<V> {
    fn holding(&self) -> Option<Result<V, Refusal>> {
        self.known
            .read()
            .as_ref()
            .filter(|known| Instant::now() < known.holds_until)
            .map(|known| known.answer.clone())
    }
}

const CAPACITY: u64 = 20_000;
/// A no is kept only this long, so that a new grant is soon felt.
const RETRY: Duration = Duration::from_secs(1);

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn one_answer_too_many_makes_it_forget_one() {
        let remembered = Remembered::new(Duration::from_secs(3600), Duration::ZERO);
        for keys in [0..20_000, 20_000..20_001] {
            for key in keys {
                assert_eq!(remembered.get(key, async |_| Ok(key)).await.ok(), Some(key));
            }
            remembered.slots.run_pending_tasks().await;
            assert_eq!(remembered.slots.entry_count(), 20_000);
        }
    }
}
