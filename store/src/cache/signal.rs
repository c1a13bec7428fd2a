//! A value that tasks wait on. They wake in the same order in every run, which lets a seed of the
//! simulation replay. Tokio's `watch` wakes its waiters in a random order.

use parking_lot::Mutex;
use tokio::sync::Notify;

#[derive(Default)]
pub(crate) struct Signal<T> {
    value: Mutex<T>,
    changed: Notify,
}

impl<T: Copy> Signal<T> {
    pub(crate) fn get(&self) -> T {
        *self.value.lock()
    }

    pub(crate) fn change(&self, change: impl FnOnce(&mut T)) {
        change(&mut self.value.lock());
        self.changed.notify_waiters();
    }

    pub(crate) async fn wait_for(&self, is_so: impl Fn(T) -> bool) {
        loop {
            // It counts the changes from here on, so none is missed after the check.
            let changed = self.changed.notified();
            if is_so(self.get()) {
                return;
            }
            changed.await;
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use tokio::task::JoinSet;

    use super::*;

    #[tokio::test]
    async fn waiters_wake_in_the_order_in_which_they_came() {
        let (signal, mut tasks) = (Arc::new(Signal::<u8>::default()), JoinSet::new());
        for number in 0..20 {
            let signal = signal.clone();
            tasks.spawn(async move {
                signal.wait_for(|value| value == 2).await;
                number
            });
        }
        for _ in 0..2 {
            tokio::task::yield_now().await;
            assert!(tasks.try_join_next().is_none());
            signal.change(|value| *value += 1);
        }
        assert_eq!(tasks.join_all().await, (0..20).collect::<Vec<_>>());
    }
}
