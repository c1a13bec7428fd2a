//! Gets one adopted or imported key from a backend in the background, so that a slow backend delays
//! no pass.

use std::{panic::AssertUnwindSafe, sync::Arc};

use futures::FutureExt;
use keywright_keys::{ObjectRef, Problem, Reason, ledger::Made};
use keywright_providers::Error;
use keywright_store::World;
use tokio::{sync::watch, task::JoinSet};

use super::backend_problem;
use crate::{
    Context,
    queue::{Urgency, backoff},
};

pub(super) struct KeyFetch<T = Made> {
    result: watch::Receiver<Result<T, Problem>>,
    /// The set ends the work when it is dropped.
    _work: JoinSet<()>,
}

impl<T: Clone + Send + Sync + 'static> KeyFetch<T> {
    /// Repeats `attempt` until it succeeds, and wakes `owner` with each result. An attempt that
    /// gives `None` was not made. Until there is a result, `doing` says what is awaited.
    pub(super) fn start<F: Future<Output = Option<Result<T, Error>>> + Send>(
        context: &Arc<Context>,
        owner: ObjectRef,
        doing: String,
        attempt: impl Fn(Arc<World>) -> F + Send + 'static,
    ) -> Self {
        let (report, result) = watch::channel(Err(Problem::new(Reason::Creating, doing)));
        let (world, context) = (context.world.clone(), Arc::downgrade(context));
        let mut work = JoinSet::new();
        work.spawn(async move {
            for delay in backoff() {
                if let Some(result) =
                    surviving(attempt(world.clone()).map(Option::transpose)).await.transpose()
                {
                    let is_done = result.is_ok();
                    drop(report.send_replace(result.map_err(backend_problem)));
                    let Some(context) = context.upgrade() else { return };
                    context.key_objects.push(&owner, Urgency::Routine);
                    if is_done {
                        return;
                    }
                }
                tokio::time::sleep(delay).await;
            }
        });
        Self { result, _work: work }
    }

    pub(super) fn result(&self) -> Result<T, Problem> {
        self.result.borrow().clone()
    }
}

/// A call that panics is tried again like one that fails, so that no key waits for a dead task.
pub(super) async fn surviving<T>(call: impl Future<Output = Result<T, Error>>) -> Result<T, Error> {
    let result = AssertUnwindSafe(call).catch_unwind().await;
    result.unwrap_or_else(|_| Err(Error::Retry("the call panicked; see the log".into())))
}
