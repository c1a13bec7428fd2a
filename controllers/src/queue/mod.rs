//! The work queue of one controller. An object is queued at most once, and never has two passes at
//! a time. Urgent work goes first.

mod line;

use std::{
    collections::{BTreeSet, HashMap, HashSet},
    time::Duration,
};

use backon::ExponentialBackoff;
use keywright_keys::{ObjectRef, Timestamp};
use keywright_store::{Error, api};
use parking_lot::Mutex;
use tokio::{
    sync::Notify,
    task::JoinSet,
    time::{Instant, sleep_until},
};

use self::line::Line;
use crate::Context;

/// Whether work goes ahead of the rest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Urgency {
    Routine,
    /// A revocation, which must not wait behind thousands of routine changes.
    Urgent,
}

/// When an object is to be looked at again, if nothing changes before.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Next {
    pub wake_at: Option<Timestamp>,
    /// Something failed that no watch will report the end of.
    pub retry: bool,
}

pub(crate) struct Queue {
    state: Mutex<State>,
    pushed: Notify,
}

#[derive(Default)]
struct State {
    /// How many routine runs there may be at a time.
    width: usize,
    /// Everything that is owed a run. The lines below may hold more, which is skipped.
    owed: HashMap<ObjectRef, Urgency>,
    urgent: Line,
    routine: Line,
    running: HashSet<ObjectRef>,
    timers: BTreeSet<(Instant, ObjectRef)>,
    timer_of: HashMap<ObjectRef, (Instant, Urgency)>,
    backoffs: HashMap<ObjectRef, ExponentialBackoff>,
    /// The objects whose routine work is held back, and until when.
    resting: HashMap<ObjectRef, Instant>,
}

impl Default for Queue {
    fn default() -> Self {
        Self::of_width(WORKERS)
    }
}

impl Queue {
    pub(crate) fn of_width(width: usize) -> Self {
        Self { state: Mutex::new(State { width, ..State::default() }), pushed: Notify::new() }
    }

    pub(crate) fn push(&self, object: &ObjectRef, urgency: Urgency) {
        self.state.lock().push(object, urgency);
        self.pushed.notify_one();
    }

    /// Has routine work on an object gather for so long, before its next pass takes all of it in.
    pub(crate) fn rest(&self, object: &ObjectRef, length: Duration) {
        self.state.lock().resting.insert(object.clone(), Instant::now() + length);
    }

    /// Works for as long as it is polled.
    pub(crate) async fn run<F>(
        &self,
        kind: &'static str,
        context: &Context,
        reconcile: impl Fn(ObjectRef, Urgency) -> F,
    ) where
        F: Future<Output = Result<Next, Error>> + Send + 'static,
    {
        let mut tasks = JoinSet::new();
        let mut objects = HashMap::new();
        loop {
            while let Some((object, urgency)) = self.start() {
                objects.insert(
                    tasks.spawn(reconcile(object.clone(), urgency)).id(),
                    (object, urgency, Instant::now()),
                );
            }
            let first_timer = self.state.lock().timers.first().map(|(at, _)| *at);
            let (id, result) = tokio::select! {
                biased;
                Some(ended) = tasks.join_next_with_id() => match ended {
                    Ok(ended) => ended,
                    Err(error) => (error.id(), Err(Error::Unreachable("the reconciler panicked".into()))),
                },
                () = self.pushed.notified() => continue,
                () = sleep_until(first_timer.unwrap_or_else(Instant::now)), if first_timer.is_some() => continue,
            };
            let Some((object, urgency, began)) = objects.remove(&id) else { continue };
            context.metrics.count_pass(kind, &result, began.elapsed());
            match &result {
                Err(Error::Conflict) => tracing::debug!(kind, %object, "changed meanwhile"),
                Err(error) => {
                    tracing::warn!(kind, %object, %error, "reconciling failed and is tried again")
                }
                Ok(_) => {}
            }
            self.state.lock().finish(
                object,
                urgency,
                result.unwrap_or(Next { wake_at: None, retry: true }),
                context.world.now(),
            );
        }
    }

    fn start(&self) -> Option<(ObjectRef, Urgency)> {
        self.state.lock().start()
    }
}

impl State {
    fn push(&mut self, object: &ObjectRef, urgency: Urgency) {
        if self.owed.get(object).is_none_or(|owed| *owed < urgency) {
            self.owed.insert(object.clone(), urgency);
            match urgency {
                Urgency::Urgent => self.urgent.push(object),
                Urgency::Routine => self.routine.push(object),
            }
        }
    }

    fn start(&mut self) -> Option<(ObjectRef, Urgency)> {
        let now = Instant::now();
        while let Some((_, object)) = self.timers.first().filter(|(at, _)| *at <= now).cloned() {
            let urgency =
                self.timer_of.get(&object).map_or(Urgency::Routine, |(_, urgency)| *urgency);
            self.set_timer(&object, None);
            self.push(&object, urgency);
        }
        loop {
            let object = (self.urgent.pop(&self.running, self.width + WORKERS))
                .or_else(|| self.routine.pop(&self.running, self.width))?;
            if !self.running.contains(&object)
                && let Some(urgency) = self.owed.remove(&object)
            {
                let until = self.resting.get(&object).filter(|until| now < **until);
                if let Some(until) = until.copied().filter(|_| urgency == Urgency::Routine) {
                    let timer = self.timer_of.get(&object).copied().filter(|(at, _)| *at < until);
                    let urgency = self.timer_of.get(&object).map_or(urgency, |(_, it)| *it);
                    self.set_timer(&object, timer.or(Some((until, urgency))));
                    continue;
                }
                self.resting.remove(&object);
                self.running.insert(object.clone());
                return Some((object, urgency));
            }
        }
    }

    fn finish(&mut self, object: ObjectRef, urgency: Urgency, next: Next, now: Timestamp) {
        self.running.remove(&object);
        let owed = self.owed.remove(&object);
        let retry_in = match next.retry {
            true => self.backoffs.entry(object.clone()).or_insert_with(backoff).next(),
            false => self.backoffs.remove(&object).and(None),
        };
        let retry_in = match owed {
            // A failure whose wording changes each time would otherwise wake itself without pause.
            Some(Urgency::Routine) if next.retry => {
                retry_in.map(|wait| wait.min(Duration::from_secs(1)))
            }
            Some(owed) => {
                self.push(&object, owed);
                retry_in
            }
            None => retry_in,
        };
        let wake_in =
            next.wake_at.map(|at| Duration::try_from(at.duration_since(now)).unwrap_or_default());
        let wait = wake_in.into_iter().chain(retry_in).min().map(|wait| wait.min(LONGEST_WAIT));
        let urgency = if next.retry { urgency } else { Urgency::Routine };
        self.set_timer(&object, wait.map(|wait| (Instant::now() + wait, urgency)));
    }

    fn set_timer(&mut self, object: &ObjectRef, timer: Option<(Instant, Urgency)>) {
        if let Some((old, _)) = self.timer_of.remove(object) {
            self.timers.remove(&(old, object.clone()));
        }
        if let Some((at, urgency)) = timer {
            self.timer_of.insert(object.clone(), (at, urgency));
            self.timers.insert((at, object.clone()));
        }
    }
}

pub(crate) fn backoff() -> ExponentialBackoff {
    api::backoff(Duration::from_secs(15))
}

pub(crate) const WORKERS: usize = 8;
/// Timers run on a clock that stops while a machine sleeps, so long ones are set anew.
const LONGEST_WAIT: Duration = Duration::from_secs(3600);

#[cfg(test)]
mod tests {
    use super::*;

    fn drain(state: &mut State) -> Vec<String> {
        std::iter::from_fn(|| state.start()).map(|(object, _)| object.name.into()).collect()
    }

    #[test]
    fn a_revocation_passes_the_line_even_when_every_worker_is_busy() {
        let mut state = Queue::default().state.into_inner();
        (0..100).for_each(|number| {
            state.push(&ObjectRef::cluster(number.to_string()), Urgency::Routine)
        });
        assert_eq!(drain(&mut state).len(), WORKERS);
        state.push(&ObjectRef::cluster("99"), Urgency::Urgent);
        assert_eq!(drain(&mut state), ["99"]);
    }

    #[test]
    fn a_namespace_that_keeps_every_worker_busy_holds_up_no_other() {
        for urgency in [Urgency::Routine, Urgency::Urgent] {
            let mut state = Queue::default().state.into_inner();
            let noisy = |number: usize| ObjectRef::new("noisy", number.to_string());
            (0..100).for_each(|number| state.push(&noisy(number), Urgency::Urgent));
            assert_eq!(drain(&mut state).len(), 2 * WORKERS);
            ["a", "b"].iter().for_each(|name| state.push(&ObjectRef::new("quiet", name), urgency));
            assert_eq!(drain(&mut state), ["a"]);
            state.finish(
                ObjectRef::new("quiet", "a"),
                urgency,
                Next::default(),
                Timestamp::UNIX_EPOCH,
            );
            assert_eq!(drain(&mut state), ["b"]);
        }
    }

    #[tokio::test(start_paused = true)]
    async fn a_rest_holds_back_routine_work_until_it_ends_and_no_revocation() {
        let (queue, object) = (Queue::default(), ObjectRef::cluster("a"));
        let passes = |urgency: Option<Urgency>| {
            urgency.into_iter().for_each(|it| queue.push(&object, it));
            let mut state = queue.state.lock();
            let count = drain(&mut state).len();
            state.running.clear();
            count
        };
        queue.rest(&object, Duration::from_secs(1));
        assert_eq!([passes(Some(Urgency::Routine)), passes(None)], [0, 0]);
        tokio::time::advance(Duration::from_secs(1)).await;
        assert_eq!([passes(None), passes(None)], [1, 0]);
        queue.rest(&object, Duration::from_secs(1));
        assert_eq!(passes(Some(Urgency::Urgent)), 1);
    }

    #[test]
    fn namespaces_take_turns() {
        let mut state = Queue::of_width(4).state.into_inner();
        for (namespace, name) in [("a", "1"), ("a", "2"), ("a", "3"), ("b", "4"), ("b", "5")] {
            state.push(&ObjectRef::new(namespace, name), Urgency::Routine);
        }
        assert_eq!(drain(&mut state), ["1", "4", "2", "5"]);
    }

    #[test]
    fn a_failed_run_that_wakes_itself_still_pauses_and_keeps_its_urgency() {
        let (mut state, object) = (Queue::default().state.into_inner(), ObjectRef::cluster("a"));
        state.push(&object, Urgency::Urgent);
        assert_eq!(drain(&mut state), ["a"]);
        state.push(&object, Urgency::Routine);
        state.finish(
            object.clone(),
            Urgency::Urgent,
            Next { wake_at: None, retry: true },
            Timestamp::UNIX_EPOCH,
        );
        assert!(state.owed.is_empty());
        assert_eq!(state.timer_of[&object].1, Urgency::Urgent);
    }

    #[test]
    fn changes_during_a_run_lead_to_one_more_run_after_it() {
        let (mut state, object) = (Queue::default().state.into_inner(), ObjectRef::cluster("a"));
        state.push(&object, Urgency::Routine);
        assert_eq!(drain(&mut state), ["a"]);
        state.push(&object, Urgency::Routine);
        state.push(&object, Urgency::Urgent);
        assert!(drain(&mut state).is_empty());
        state.finish(object, Urgency::Routine, Next::default(), Timestamp::UNIX_EPOCH);
        assert_eq!(drain(&mut state), ["a"]);
    }
}
