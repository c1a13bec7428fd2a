//! Shares processor time among namespaces.
//!
//! Light work runs at once. When a namespace's work has lately been heavy, its requests queue for
//! a core, and run on threads other than those that serve connections.

use std::{future::poll_fn, pin::pin, task::Poll, time::Duration};

use parking_lot::Mutex;
use tokio::{
    runtime::{Handle, RuntimeFlavor},
    task::block_in_place,
    time::Instant,
};

use super::line::Line;

pub(crate) struct Processor {
    line: Line,
    /// By how much its work has lately been over the allowance.
    debt: Mutex<Duration>,
}

impl Processor {
    pub(super) fn new(line: Line) -> Self {
        Self { line, debt: Mutex::default() }
    }

    /// Runs `work` a step at a time, so that no turn is held while it waits for a backend.
    pub(crate) async fn run<T>(&self, is_large: bool, work: impl Future<Output = T>) -> T {
        let mut work = pin!(work);
        loop {
            let is_heavy = is_large || *self.debt.lock() > TOLERATED_DEBT;
            let turn = if is_heavy { Some(self.line.turn(1).await) } else { None };
            let step = poll_fn(|context| {
                Poll::Ready(self.charged(is_heavy, || work.as_mut().poll(context)))
            });
            if let Poll::Ready(done) = step.await {
                return done;
            }
            drop(turn);
            // The work has this task's waker.
            futures::pending!();
        }
    }

    fn charged<T>(&self, is_heavy: bool, step: impl FnOnce() -> T) -> T {
        let timed = || {
            let began = Instant::now();
            (step(), began.elapsed())
        };
        let has_threads = || Handle::current().runtime_flavor() == RuntimeFlavor::MultiThread;
        let (done, took) = if is_heavy && has_threads() { block_in_place(timed) } else { timed() };
        let mut debt = self.debt.lock();
        *debt = debt_after(*debt, took);
        done
    }
}

/// Time is measured, since the cost of a request depends on algorithms, sizes and counts of keys.
fn debt_after(debt: Duration, step: Duration) -> Duration {
    (debt + step).saturating_sub(ALLOWANCE).min(MAX_DEBT)
}

/// An ES256 signature is well under this, and one with RSA well over.
const ALLOWANCE: Duration = Duration::from_micros(250);
/// A light step that the kernel interrupts stays under this.
const TOLERATED_DEBT: Duration = Duration::from_millis(10);
const MAX_DEBT: Duration = Duration::from_millis(100);

#[cfg(test)]
mod tests {
    use futures::poll;
    use tokio::sync::oneshot;

    use super::{super::line::Pool, *};

    #[test]
    fn light_work_pays_off_a_debt_and_cannot_hide_heavy_work() {
        let after = |debt, micros: &[u64]| {
            micros.iter().map(|step| Duration::from_micros(*step)).fold(debt, debt_after)
        };
        assert_eq!(after(MAX_DEBT, &[50; 500]), Duration::ZERO);
        assert!(after(Duration::ZERO, &[7000, 50, 50, 50, 7000]) > TOLERATED_DEBT);
        assert_eq!(after(Duration::ZERO, &[7000; 500]), MAX_DEBT);
        assert_eq!(after(Duration::ZERO, &[250; 500]), Duration::ZERO);
        assert_eq!(after(Duration::ZERO, &[251; 500]), Duration::from_micros(500));
    }

    #[tokio::test]
    async fn heavy_work_takes_turns_and_holds_none_while_it_waits() {
        let pool = Pool::new(1, 2);
        let [noisy, quiet] = [(); 2].map(|()| Processor::new(pool.line()));
        noisy.run(false, async { std::thread::sleep(TOLERATED_DEBT * 2) }).await;

        let running = noisy.line.turn(1).await;
        let (reply, backend) = oneshot::channel();
        let mut waiting = pin!(noisy.run(false, backend));
        assert!(poll!(pin!(noisy.run(false, async {}))).is_pending());
        assert!(poll!(pin!(quiet.run(true, async {}))).is_ready());
        drop(running);

        assert!(poll!(&mut waiting).is_pending());
        assert!(poll!(pin!(noisy.run(false, async {}))).is_ready());
        reply.send(7).unwrap();
        assert_eq!(waiting.await, Ok(7));
    }
}
