//! The tasks that keep a process's [`World`] current. The binary and the simulation both start them
//! from here, so the simulation runs what ships.

use std::{sync::Arc, time::Duration};

use futures::future::BoxFuture;
use keywright_keys::Margins;

use crate::{Watch, World};

/// Work that goes on for as long as its process does.
#[non_exhaustive]
pub struct Task {
    /// It ends the sentence "the task that …".
    pub name: &'static str,
    /// It never ends.
    pub work: BoxFuture<'static, ()>,
}

impl Task {
    /// It does nothing until its work is polled.
    pub fn new(name: &'static str, work: impl Future<Output = ()> + Send + 'static) -> Self {
        Self { name, work: Box::pin(work) }
    }
}

impl World {
    /// What every replica of the operator runs for the controllers, whether it leads or not.
    pub fn operator_tasks(self: &Arc<Self>) -> Vec<Task> {
        vec![
            Task::new("follows the cluster", self.clone().follow(Watch::RENEWAL)),
            Task::new("follows the JWKSStores", self.clone().follow_stores()),
            Task::new("follows the KeyPolicies", self.clone().follow_policies()),
            Task::new("follows the tallies", self.clone().follow_tallies()),
            Task::new("writes back what the store loses", self.clone().mend()),
        ]
    }

    /// Makes it a signer's, and returns the task that keeps it current.
    pub fn signer_task(self: &Arc<Self>, margins: Margins) -> Task {
        self.backends.act_as_signer();
        self.do_without_status();
        // With three proofs in that time, one may fail and the signer goes on.
        let renewal = Duration::from(margins.signer_staleness) / 3;
        Task::new("follows the cluster", self.clone().follow(renewal))
    }
}
