//! Limits how many passes for profiles call the API server at a time. A pass gives up its permit
//! while it waits for the union to be written.

use keywright_providers::{Share, Shares};

use crate::queue::{Urgency, WORKERS};

/// How many passes may be under way, and so how many can share one write of a union.
pub(crate) const UNDER_WAY: usize = 96;

pub(crate) struct WorkPermits(Shares);

/// A routine pass's right to work. An urgent one needs none, and never waits for others.
#[derive(Default)]
pub(super) struct WorkPermit(Option<Share>);

impl WorkPermits {
    pub(super) async fn take(&self, namespace: &str, urgency: Urgency) -> WorkPermit {
        match urgency {
            Urgency::Routine => WorkPermit(Some(self.0.take(namespace).await)),
            Urgency::Urgent => WorkPermit(None),
        }
    }

    /// Lets another pass have the permit until `wait` is over.
    pub(super) async fn step_aside<T>(
        &self,
        namespace: &str,
        permit: &mut WorkPermit,
        wait: impl Future<Output = T>,
    ) -> T {
        let had_permit = permit.0.take().is_some();
        let result = wait.await;
        if had_permit {
            *permit = self.take(namespace, Urgency::Routine).await;
        }
        result
    }
}

impl WorkPermit {
    pub(super) fn can_wait(&self) -> bool {
        self.0.is_some()
    }
}

impl Default for WorkPermits {
    fn default() -> Self {
        Self(Shares::new(WORKERS, WORKERS + 2))
    }
}
