//! A managed HSM in several regions may deny all knowledge of a key that another region has made.

use std::{collections::HashMap, time::Duration};

use parking_lot::Mutex;
use tokio::time::Instant;

/// Believes that a key is gone only once it has been missed for longer than regions lag.
pub(super) struct Lag {
    longest: Duration,
    /// By reference: from when its absence counts.
    missed: Mutex<HashMap<String, Instant>>,
}

impl Lag {
    pub(super) fn new(longest: Duration) -> Self {
        Self { longest, missed: Mutex::default() }
    }

    /// For a key that was not found just now.
    pub(super) fn is_over_for(&self, reference: &str) -> bool {
        let now = Instant::now();
        self.longest.is_zero()
            || *self.missed.lock().entry(reference.into()).or_insert(now + self.longest) <= now
    }

    pub(super) fn note_found(&self, reference: &str) {
        self.missed.lock().remove(reference);
    }

    /// Its absence needs no wait, since it is our own doing.
    pub(super) fn note_deleted(&self, reference: &str) {
        let (mut missed, now) = (self.missed.lock(), Instant::now());
        missed.retain(|_, since| now < *since + MEMORY);
        missed.insert(reference.into(), now);
    }
}

const MEMORY: Duration = Duration::from_secs(24 * 3600);
