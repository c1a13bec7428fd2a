//! Remembers the API server's answers about callers.
//!
//! A yes is used for `--auth-cache` and then asked for again. A no is kept for a second at most.

use std::{hash::Hash, sync::Arc, time::Duration};

use parking_lot::RwLock;
use tokio::time::{Instant, timeout_at};

use super::recent::Recent;
use crate::{Reason, Refusal};

/// Concurrent misses share one call. While the API server is away, a yes holds for `grace` more.
pub(super) struct Remembered<K, V> {
    questions: Recent<K, Question<V>>,
    fresh: Duration,
    grace: Duration,
}

/// One thing that the API server is asked, such as whose a token is, and its last answer.
struct Question<V> {
    known: RwLock<Option<Known<V>>>,
    asking: Arc<tokio::sync::Mutex<()>>,
}

struct Known<V> {
    answer: Result<V, Refusal>,
    confirmed_at: Instant,
    holds_until: Instant,
}

impl<K: Clone + Hash + Eq + Send + Sync + 'static, V: Clone + Send + Sync + 'static>
    Remembered<K, V>
{
    pub(super) fn new(fresh: Duration, grace: Duration) -> Self {
        Self { questions: Recent::new(fresh + grace), fresh, grace }
    }

    /// `ask` is given the last answer, if that was a yes.
    pub(super) async fn get<F: Future<Output = Result<V, Refusal>> + Send + 'static>(
        &self,
        key: K,
        ask: impl FnOnce(Option<V>) -> F,
    ) -> Result<V, Refusal> {
        let new = || Question { known: RwLock::new(None), asking: Arc::default() };
        let question = self.questions.get_or_insert(&key, new).await;
        if let Some(answer) = question.holding() {
            return answer;
        }
        let (earlier, is_recent) = question.last_yes(self.fresh, self.grace);
        // A caller that has had a yes does not wait long for an API server that is slow or away.
        let deadline = Instant::now() + if is_recent { PATIENCE } else { IDLE_PATIENCE };
        let yes = earlier.as_ref().map(|(yes, _)| yes.clone());
        let turn = match (question.asking.clone().try_lock_owned(), &yes) {
            (Ok(turn), _) => turn,
            (Err(_), Some(yes)) if is_recent => return Ok(yes.clone()),
            (Err(_), Some(yes)) => {
                let _answered = timeout_at(deadline, question.asking.lock()).await;
                return question.holding().unwrap_or_else(|| Ok(yes.clone()));
            }
            (Err(_), None) => question.asking.clone().lock_owned().await,
        };
        if let Some(answer) = question.holding() {
            return answer;
        }
        let (answer, fresh) = (ask(yes.clone()), self.fresh);
        let asking = async move {
            let _turn = turn;
            question.note(answer.await, earlier, fresh)
        };
        let Some(yes) = yes else { return asking.await };
        let answer = timeout_at(deadline, tokio::spawn(asking)).await;
        answer.ok().and_then(Result::ok).unwrap_or(Ok(yes))
    }
}

impl<V: Clone> Question<V> {
    /// The last yes within `grace`, with its time, and whether it has only just run out.
    fn last_yes(&self, fresh: Duration, grace: Duration) -> (Option<(V, Instant)>, bool) {
        let known = self.known.read();
        let known = known.as_ref().filter(|it| it.confirmed_at.elapsed() < fresh + grace);
        let yes = known.and_then(|it| it.answer.clone().ok());
        let is_recent = known.is_some_and(|it| it.holds_until.elapsed() < fresh);
        (yes.zip(known.map(|it| it.confirmed_at)), is_recent)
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
                if refusal.reason == Reason::AuthUnavailable =>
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

const PATIENCE: Duration = Duration::from_millis(200);
/// For a caller whose last yes is older, and so more likely to have been withdrawn.
const IDLE_PATIENCE: Duration = Duration::from_millis(750);
/// A no is kept only this long, so that a new grant is soon felt.
const RETRY: Duration = Duration::from_secs(1);

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_slow_renewal_holds_up_no_request_and_its_answer_counts_when_it_comes() {
        let remembered = Remembered::new(Duration::from_secs(10), Duration::from_secs(60));
        assert!(remembered.get(0, |_| async { Ok(()) }).await.is_ok());
        tokio::time::advance(Duration::from_secs(10)).await;

        let (answer, awaited) = tokio::sync::oneshot::channel();
        assert!(remembered.get(0, |_| async { awaited.await.unwrap() }).await.is_ok());
        assert!(answer.send(Err(Refusal::invalid("no"))).is_ok());
        tokio::time::sleep(Duration::from_millis(1)).await;
        assert_eq!(remembered.get(0, |_| async { Ok(()) }).await, Err(Refusal::invalid("no")));
    }

    #[tokio::test(start_paused = true)]
    async fn an_idle_callers_yes_outlasts_an_api_server_that_hangs_until_the_grace_ends() {
        let away = Refusal::new(Reason::AuthUnavailable, "");
        for (idle, answer, waited) in [(69, Ok(()), 750), (70, Err(away.clone()), 3000)] {
            let remembered = Remembered::new(Duration::from_secs(10), Duration::from_secs(60));
            assert!(remembered.get(0, |_| async { Ok(()) }).await.is_ok());
            tokio::time::advance(Duration::from_secs(idle)).await;
            let (began, away) = (Instant::now(), away.clone());
            let hang = async |_| (tokio::time::sleep(Duration::from_secs(3)).await, Err(away)).1;
            assert_eq!(remembered.get(0, hang).await, answer);
            assert_eq!(began.elapsed().as_millis(), waited);
        }
    }
}
