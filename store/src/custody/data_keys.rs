//! The data keys that this process has unwrapped. All who need one key share one attempt to unwrap
//! it.

use std::{
    collections::HashMap,
    sync::{Arc, Weak},
    time::Duration,
};

use keywright_keys::{Problem, Reason, sealing::Seal};
use keywright_providers::DataKey;
use parking_lot::Mutex;
use tokio::{sync::Notify, time::Instant};

use crate::{Link, World};

/// By the id of their seal.
pub struct DataKeys {
    world: Weak<World>,
    by_seal: Mutex<HashMap<String, Arc<Shared>>>,
}

/// Not a `watch` channel, which wakes its waiters in a random order that no seed could replay.
#[derive(Default)]
struct Shared {
    attempts: Mutex<Attempts>,
    changed: Notify,
}

#[derive(Default)]
struct Attempts {
    /// What the last attempt came to, and when.
    last: Option<(Unwrapped, Instant)>,
    is_trying: bool,
}

impl Attempts {
    fn has_failed_long_ago(&self) -> bool {
        let is_old = |(opened, at): &(Unwrapped, Instant)| opened.is_err() && at.elapsed() > OLD;
        !self.is_trying && self.last.as_ref().is_some_and(is_old)
    }
}

type Unwrapped = Result<Arc<DataKey>, Problem>;

impl DataKeys {
    pub(crate) fn new(world: Weak<World>) -> Self {
        Self { world, by_seal: Mutex::default() }
    }

    /// What is known now. A seal that is not open is tried in the background.
    pub fn peek(&self, seal: &Arc<Seal>) -> Option<Unwrapped> {
        self.attempt(seal, PAUSE).attempts.lock().last.as_ref().map(|(opened, _)| opened.clone())
    }

    /// Waits only for the first attempt, so that requests do not pile up before a KMS that hangs.
    /// An old failure says nothing about now, so the request that finds one tries again.
    pub async fn open(&self, seal: &Arc<Seal>) -> Unwrapped {
        let known = self.by_seal.lock().get(&seal.id).cloned();
        if known.is_some_and(|known| known.attempts.lock().has_failed_long_ago()) {
            return self.reopen(seal).await;
        }
        outcome(self.attempt(seal, PAUSE), |attempts| attempts.last.is_some()).await
    }

    /// The same, but after a failure it tries again at once, and waits a little for that.
    pub async fn reopen(&self, seal: &Arc<Seal>) -> Unwrapped {
        let attempts = self.attempt(seal, Duration::ZERO);
        let fresh = outcome(attempts.clone(), |attempts| !attempts.is_trying);
        match tokio::time::timeout(PAUSE, fresh).await {
            Ok(opened) => opened,
            Err(_) => outcome(attempts, |attempts| attempts.last.is_some()).await,
        }
    }

    /// Takes in the key of a seal that was made here.
    pub fn learn(&self, key: DataKey) {
        let id = key.id();
        let attempts =
            Attempts { last: Some((Ok(Arc::new(key)), Instant::now())), is_trying: false };
        self.by_seal
            .lock()
            .insert(id, Arc::new(Shared { attempts: attempts.into(), changed: Notify::new() }));
    }

    /// Zeroizes the keys that no ledger and no keyring has a use for.
    pub fn forget_unused(&self) {
        let Some(world) = self.world.upgrade() else { return };
        let keyrings = world.keyrings.all();
        let current = || keyrings.iter().flat_map(|it| &it.record).flat_map(|it| &it.current);
        self.by_seal.lock().retain(|id, _| {
            current().any(|seal| seal.id == *id) || !world.ledgers.linked(Link::Seal(id)).is_empty()
        });
    }

    fn attempt(&self, seal: &Arc<Seal>, pause: Duration) -> Arc<Shared> {
        let shared = self.by_seal.lock().entry(seal.id.clone()).or_default().clone();
        let mut attempts = shared.attempts.lock();
        let is_due = |(opened, at): &(Unwrapped, Instant)| opened.is_err() && at.elapsed() >= pause;
        let begins = !attempts.is_trying && attempts.last.as_ref().is_none_or(is_due);
        if let Some(world) = self.world.upgrade().filter(|_| begins) {
            attempts.is_trying = true;
            let (seal, shared) = (seal.clone(), shared.clone());
            tokio::spawn(async move {
                let opened =
                    tokio::time::timeout(DEADLINE, world.custody().unwrap_data_key(&seal)).await;
                let opened = opened.unwrap_or_else(|_| Err(no_answer())).map(Arc::new);
                *shared.attempts.lock() =
                    Attempts { last: Some((opened, Instant::now())), is_trying: false };
                shared.changed.notify_waiters();
                world.data_keys.forget_unused();
            });
        }
        drop(attempts);
        shared
    }
}

async fn outcome(shared: Arc<Shared>, is_there: fn(&Attempts) -> bool) -> Unwrapped {
    loop {
        let changed = shared.changed.notified();
        {
            let attempts = shared.attempts.lock();
            if is_there(&attempts) || !attempts.is_trying {
                return attempts.last.as_ref().map_or_else(|| Err(no_answer()), |it| it.0.clone());
            }
        }
        changed.await;
    }
}

fn no_answer() -> Problem {
    Problem::new(
        Reason::KekUnavailable,
        "no KEK has answered in time; see the KeyProvider's status",
    )
}

/// The least time between two attempts at one seal.
const PAUSE: Duration = Duration::from_secs(2);
const OLD: Duration = Duration::from_secs(10);
pub(super) const DEADLINE: Duration = Duration::from_secs(60);
