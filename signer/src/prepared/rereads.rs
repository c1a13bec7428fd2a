//! Reads a ledger from the API server when the cache may be behind, at most four times a second for
//! each namespace.
//!
//! That is needed when a token or ciphertext is of a key that this replica still has as a standby,
//! or does not have at all. Another replica may have seen the rotation first.

use std::{collections::HashMap, time::Duration};

use keywright_keys::ObjectRef;
use tokio::{
    sync::Mutex,
    time::{Instant, sleep_until, timeout},
};

/// The reads that one namespace's callers have caused.
#[derive(Default)]
pub(crate) struct Rereads(Mutex<Reads>);

#[derive(Default)]
struct Reads {
    last_began: Option<Instant>,
    /// When each ledger's last read began, and whether it succeeded.
    finished: HashMap<ObjectRef, (Instant, bool)>,
}

impl Rereads {
    /// Whether a `read` that began after `asked_at` has succeeded. All who wait share one read,
    /// and none is made once it is not needed any more.
    pub(super) async fn catch_up(
        &self,
        owner: &ObjectRef,
        asked_at: Instant,
        is_needed: impl Fn() -> bool,
        read: impl Future<Output = bool>,
    ) -> bool {
        let Reads { last_began, finished } = &mut *self.0.lock().await;
        if is_needed() && finished.get(owner).is_none_or(|(began, _)| *began < asked_at) {
            if let Some(last) = *last_began {
                sleep_until(last + PAUSE).await;
            }
            let began = *last_began.insert(Instant::now());
            let has_succeeded = timeout(DEADLINE, read).await == Ok(true);
            finished.retain(|_, (began, _)| began.elapsed() < REMEMBERED);
            finished.insert(owner.clone(), (began, has_succeeded));
        }
        finished.get(owner).is_some_and(|(_, has_succeeded)| *has_succeeded)
    }
}

const PAUSE: Duration = Duration::from_millis(250);
const DEADLINE: Duration = Duration::from_secs(2);
const REMEMBERED: Duration = Duration::from_secs(60);
