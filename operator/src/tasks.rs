//! The background tasks that a process cannot do without.

use std::collections::HashMap;

use keywright_store::Task;
use tokio::task::{Id, JoinSet};

/// They are stopped when this is dropped.
#[derive(Default)]
pub(crate) struct Tasks {
    running: JoinSet<()>,
    names: HashMap<Id, &'static str>,
}

impl Tasks {
    /// Starts one that is meant never to end. `name` ends the sentence "the task that …".
    pub(crate) fn spawn(
        &mut self,
        name: &'static str,
        task: impl Future<Output = ()> + Send + 'static,
    ) {
        self.names.insert(self.running.spawn(task).id(), name);
    }

    pub(crate) fn spawn_all(&mut self, tasks: Vec<Task>) {
        tasks.into_iter().for_each(|task| self.spawn(task.name, task.work));
    }

    /// Does `work`, and fails as soon as a task ends. Without that task the process would look well
    /// and fall behind, and a restart mends that.
    pub(crate) async fn during<T>(
        mut self,
        work: impl Future<Output = anyhow::Result<T>>,
    ) -> anyhow::Result<T> {
        tokio::select! {
            done = work => done,
            Some(ended) = self.running.join_next_with_id() => {
                let id = ended.map_or_else(|error| error.id(), |(id, ())| id);
                let name = self.names.get(&id).unwrap_or(&"has no name");
                anyhow::bail!("the task that {name} has ended; this is a bug, so please report it")
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::future::pending;

    use super::*;

    #[tokio::test]
    async fn a_task_that_panics_or_returns_ends_the_work_and_is_named() {
        for panics in [true, false] {
            let mut tasks = Tasks::default();
            tasks.spawn("lasts", pending());
            tasks.spawn("watches", async move { assert!(!panics) });
            let error = tasks.during::<()>(pending()).await.unwrap_err();
            assert!(error.to_string().starts_with("the task that watches has ended"), "{error}");
        }
    }
}
