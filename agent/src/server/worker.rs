//! One device's queue and thread. A slow device holds up nothing but its own work.

use std::{
    sync::{
        Arc, Weak,
        mpsc::{self, Receiver, RecvTimeoutError, SyncSender},
    },
    thread::{self, JoinHandle},
    time::{Duration, Instant},
};

use keywright_devices::{Device, Login};
use keywright_keys::{Timestamp, ledger::Made};
use parking_lot::Mutex;
use tokio::sync::oneshot;

use super::{job, queue::Queue};
use crate::wire::{Failure, Job, Reply, Report, Work, pin_digest};

pub(super) struct Worker {
    /// Its thread owns it, so that no caller waits for a thread that has died.
    queue: Weak<Mutex<Queue<Task>>>,
    /// Tells the thread of new work.
    bell: SyncSender<()>,
    state: Arc<Mutex<State>>,
    thread: JoinHandle<()>,
}

type Task = (Box<Work>, oneshot::Sender<Result<Reply, Failure>>);

#[derive(Default)]
struct State {
    report: Option<Report>,
    /// When the call in progress counts as hung.
    due_at: Option<Instant>,
}

impl Worker {
    pub(super) fn start(device: Box<dyn Device>) -> std::io::Result<Arc<Self>> {
        let ((bell, rings), state, tasks) = (mpsc::sync_channel(1), Arc::default(), Arc::default());
        let (opened_by, opened_with, unclaimed) = Default::default();
        let runner =
            Runner { device, state: Arc::clone(&state), opened_by, opened_with, unclaimed };
        let queue = Arc::downgrade(&tasks);
        let thread = thread::Builder::new().name("device".into());
        let thread = thread.spawn(move || runner.run(&tasks, &rings))?;
        Ok(Arc::new(Self { queue, bell, state, thread }))
    }

    /// Waits for the work's turn and its result. Dropping this takes it out of the queue.
    pub(super) async fn run(&self, work: Box<Work>) -> Result<Reply, Failure> {
        let ((sender, result), is_change) = (oneshot::channel(), work.job.is_change());
        let is_wanted = |(_, reply): &Task| !reply.is_closed();
        let queue = self.queue.upgrade().ok_or_else(|| Failure::NotTried(FAILED.into()))?;
        if !queue.lock().push((work, sender), is_change, is_wanted) {
            let length = Queue::<Task>::LENGTH;
            let why = format!("the device has {length} requests waiting; try again");
            return Err(Failure::NotTried(why));
        }
        drop(queue);
        // If it is full, it has been rung already.
        let _ = self.bell.try_send(());
        result.await.map_err(|_| Failure::Retry(FAILED.into()))?
    }

    pub(super) fn report(&self, now: Instant) -> Option<Report> {
        let state = self.state.lock();
        let mut report = state.report.clone()?;
        if state.due_at.is_some_and(|due| due < now) {
            report.health = Err("the device has not returned from a call".into());
        }
        Some(report)
    }

    pub(super) fn is_alive(&self) -> bool {
        !self.thread.is_finished()
    }
}

struct Runner {
    device: Box<dyn Device>,
    state: Arc<Mutex<State>>,
    opened_by: Option<Timestamp>,
    opened_with: Option<String>,
    /// Keys that a TPM finished after their callers had given up, with their ids. A TPM keeps
    /// nothing, so each new request would begin anew and be too slow again.
    unclaimed: Vec<(String, Made, Instant)>,
}

impl Runner {
    fn run(mut self, tasks: &Mutex<Queue<Task>>, rings: &Receiver<()>) {
        let mut check_at = Instant::now();
        loop {
            if check_at <= Instant::now() {
                self.check();
                check_at = Instant::now() + CHECK_EVERY;
            }
            let task = tasks.lock().pop();
            match task {
                Some((work, reply)) if !reply.is_closed() => {
                    let unsent = reply.send(self.perform(&work));
                    if let (Err(Ok(Reply::Made(made))), Job::Create(key)) = (unsent, work.job)
                        && !self.device.keeps_keys()
                    {
                        self.unclaimed.push((key.id, made, Instant::now()));
                    }
                }
                Some(_) => {}
                None => {
                    let rung =
                        rings.recv_timeout(check_at.saturating_duration_since(Instant::now()));
                    if rung == Err(RecvTimeoutError::Disconnected) {
                        return;
                    }
                }
            }
        }
    }

    fn perform(&mut self, work: &Work) -> Result<Reply, Failure> {
        if let Job::Create(key) = &work.job
            && let Some(index) = self.unclaimed.iter().position(|(id, ..)| *id == key.id)
        {
            return Ok(Reply::Made(self.unclaimed.swap_remove(index).1));
        }
        let patience = if work.job.is_change() { SLOW_CALL } else { CALL };
        let result = self.timed(patience, |device| job::perform(device, work));
        let Job::Login { pin, attempt, .. } = &work.job else { return result };
        let digest = Some(pin_digest(&self.device.identity().id, pin.expose()));
        let is_harmless = !self.device.counts_tries() || self.opened_with == digest;
        if matches!(result, Ok(Reply::Done)) {
            (self.opened_by, self.opened_with) = (Some(*attempt), digest);
        } else if matches!(result, Err(Failure::WrongPin)) && self.opened_with == digest {
            self.opened_with = None;
        }
        self.check();
        match result {
            // The device went away. A PIN that it has taken before may be sent again.
            Err(Failure::Retry(why)) if is_harmless => Err(Failure::NotTried(why)),
            other => other,
        }
    }

    fn check(&mut self) {
        self.unclaimed.retain(|(.., at)| at.elapsed() < SLOW_CALL);
        let found = self.timed(CALL, |device| {
            device.health().and_then(|health| Ok((health, device.login_state()?)))
        });
        let report = Report {
            identity: self.device.identity().clone(),
            wants_pin: matches!(found, Ok((_, Login::Needed { .. }))),
            health: found.map(|(health, _)| health).map_err(|fault| fault.to_string()),
            opened_by: self.opened_by,
            opened_with: self.opened_with.clone(),
        };
        let earlier = self.state.lock().report.replace(report.clone());
        let (device, was_well) = (report.identity.id, earlier.is_none_or(|it| it.health.is_ok()));
        match report.health {
            Err(error) if was_well => tracing::warn!(device, error, "a device does not answer"),
            Ok(_) if !was_well => tracing::info!(device, "a device answers again"),
            _ => {}
        }
    }

    fn timed<T>(&mut self, patience: Duration, call: impl FnOnce(&mut dyn Device) -> T) -> T {
        self.state.lock().due_at = Some(Instant::now() + patience);
        let result = call(&mut *self.device);
        self.state.lock().due_at = None;
        result
    }
}

const FAILED: &str = "the device's driver has failed";
const CHECK_EVERY: Duration = Duration::from_secs(1);
const CALL: Duration = Duration::from_secs(6);
/// A card may take minutes over a 4096-bit key.
const SLOW_CALL: Duration = Duration::from_secs(600);
