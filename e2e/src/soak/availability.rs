//! Asks for tokens at a fixed pace, however long the answers take, and counts failures by cause.

use std::{
    collections::BTreeMap,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    thread,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use rand::{Rng, rngs::StdRng};
use serde_json::json;

use super::{rings::Ring, tally::Tally};
use crate::Http;

pub(super) struct Availability<'a> {
    rings: &'a [Ring],
    tally: &'a Tally,
    signers: Vec<Http>,
    /// When each provider's last outage ended. `None` while it lasts.
    healed_at: Mutex<BTreeMap<&'static str, Option<Instant>>>,
}

/// How one request has ended, with its one retry.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Answer {
    AtOnce,
    OnRetry,
    BackendCutOff,
    /// Neither signer could prove that it was current.
    Stale,
    Failed,
}

impl<'a> Availability<'a> {
    pub(super) fn new(rings: &'a [Ring], tally: &'a Tally, signers: Vec<Http>) -> Self {
        Self { rings, tally, signers, healed_at: Mutex::default() }
    }

    pub(super) fn measure_until(&self, is_over: &AtomicBool, mut random: StdRng) {
        let began = Instant::now();
        thread::scope(|scope| {
            for number in (0..).take_while(|_| !is_over.load(Relaxed)) {
                thread::sleep((PACE * number).saturating_sub(began.elapsed()));
                let ring = &self.rings[random.random_range(..self.rings.len())];
                let replica = random.random_range(..2usize);
                scope.spawn(move || self.request(ring, replica));
            }
        });
    }

    /// Runs `fault`, during which these providers' keys cannot be reached.
    pub(super) fn without<T>(&self, providers: &[&'static str], fault: impl FnOnce() -> T) -> T {
        let note = |at| self.healed_at.lock().extend(providers.iter().map(|name| (*name, at)));
        note(None);
        let result = fault();
        note(Some(Instant::now()));
        result
    }

    fn request(&self, ring: &Ring, replica: usize) {
        let began = Instant::now();
        let Some(first) = self.failure(ring, replica) else {
            return self.tally.answer(Answer::AtOnce);
        };
        let Some(second) = self.failure(ring, 1 - replica) else {
            return self.tally.answer(Answer::OnRetry);
        };
        let healed_at = self.healed_at.lock().get(ring.provider).copied();
        self.tally.answer(if healed_at.is_some_and(|at| at.is_none_or(|at| began < at)) {
            Answer::BackendCutOff
        } else if [&first, &second] == ["SignerStale"; 2] {
            Answer::Stale
        } else {
            self.tally.add_by_fault(&format!("signing failed: {first}, then {second}"));
            Answer::Failed
        });
    }

    /// The reason that a signer gives, if it does not sign.
    fn failure(&self, ring: &Ring, replica: usize) -> Option<String> {
        let path = ring.signer_path("signingprofiles", "sign");
        match self.signers[replica].post(&path, &json!({"claims": {}})) {
            Ok(reply) if reply.status == 200 => None,
            Ok(reply) => Some(reply.json()["reason"].as_str().unwrap_or("no reason").into()),
            Err(_) => Some("no reply".into()),
        }
    }
}

const PACE: Duration = Duration::from_millis(50);
