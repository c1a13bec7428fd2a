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
    asking: Arc<tokio::sync::Mutex<()>>,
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
    pub(super) async fn get<F: Future<Output = Result<V, Refusal>> + Send + 'static>(
        &self,
        key: K,
        ask: impl FnOnce(Option<V>) -> F,
    ) -> Result<V, Refusal> {
        let new = async { Arc::new(Slot { known: RwLock::new(None), asking: Arc::default() }) };
        let slot = self.slots.get_with(key, new).await;
        if let Some(answer) = slot.holding() {
            return answer;
        }
        let (earlier, recent) = slot.last_yes(self.fresh, self.grace);
        let turn = match (slot.asking.clone().try_lock_owned(), &recent) {
            (Ok(turn), _) => turn,
            (Err(_), Some(yes)) => return Ok(yes.clone()),
            (Err(_), None) => slot.asking.clone().lock_owned().await,
        };
        if let Some(answer) = slot.holding() {
            return answer;
        }
        let (answer, fresh) = (ask(earlier.as_ref().map(|(yes, _)| yes.clone())), self.fresh);
        let asking = async move {
            let _turn = turn;
            slot.note(answer.await, earlier, fresh)
        };
        let Some(yes) = recent else { return asking.await };
        // A busy caller does not wait for an API server that someone else has made slow.
        let answer = tokio::time::timeout(PATIENCE, tokio::spawn(asking)).await;
        answer.ok().and_then(Result::ok).unwrap_or(Ok(yes))
    }
}

impl<V: Clone> Slot<V> {
    /// The last yes within `grace`, with its time, and the same if it has only just run out.
    fn last_yes(&self, fresh: Duration, grace: Duration) -> (Option<(V, Instant)>, Option<V>) {
        let known = self.known.read();
        let known = known.as_ref().filter(|it| it.confirmed_at.elapsed() < grace.max(fresh));
        let yes = known.and_then(|it| it.answer.clone().ok());
        let is_recent = known.is_some_and(|it| it.holds_until.elapsed() < fresh);
        (yes.clone().zip(known.map(|it| it.confirmed_at)), yes.filter(|_| is_recent))
    }

    fn note(
        &self,
        answer: Result<V, Refusal>,
        earlier: Option<(V, Instant)>,
        fresh: Duration,
    ) -> Result<V, Refusal> {
        let now = Instant::now();
        let (answer, confirmed_at, holds_for) = match (answer, earlier) {
            (Err(refusal), Some((yes, confirmed_at)))
                if refusal.status == StatusCode::SERVICE_UNAVAILABLE =>
            {
                (Ok(yes), confirmed_at, fresh)
            }
            (Ok(yes), _) => (Ok(yes), now, fresh),
            (Err(no), _) => (Err(no), now, RETRY.min(fresh)),
        };
        let known = Known { answer, confirmed_at, holds_until: now + holds_for };
        self.known.write().insert(known).answer.clone()
    }

    fn holding(&self) -> Option<Result<V, Refusal>> {
        self.known
            .read()
            .as_ref()
            .filter(|known| Instant::now() < known.holds_until)
            .map(|known| known.answer.clone())
    }
}

const CAPACITY: u64 = 20_000;
const PATIENCE: Duration = Duration::from_millis(200);
/// A no is kept only this long, so that a new grant is soon felt.
const RETRY: Duration = Duration::from_secs(1);

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_slow_renewal_holds_up_no_request_and_its_answer_counts_when_it_comes() {
        let remembered = Remembered::new(Duration::from_secs(3600), Duration::ZERO);
        assert!(remembered.get(0, |_| async { Ok(()) }).await.is_ok());
        let slot = remembered.slots.get(&0).await.unwrap();
        slot.known.write().as_mut().unwrap().holds_until = Instant::now();

        let (answer, awaited) = tokio::sync::oneshot::channel();
        assert!(remembered.get(0, |_| async { awaited.await.unwrap() }).await.is_ok());
        assert!(answer.send(Err(Refusal::no_route())).is_ok());
        drop(slot.asking.lock().await);
        assert!(slot.known.read().as_ref().unwrap().answer.is_err());
    }

    #[tokio::test]
    async fn one_answer_too_many_makes_it_forget_one() {
        let remembered = Remembered::new(Duration::from_secs(3600), Duration::ZERO);
        for keys in [0..20_000, 20_000..20_001] {
            for key in keys {
                assert_eq!(remembered.get(key, |_| async move { Ok(key) }).await.ok(), Some(key));
            }
            remembered.slots.run_pending_tasks().await;
            assert_eq!(remembered.slots.entry_count(), 20_000);
        }
    }
}
