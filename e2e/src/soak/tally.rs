//! What happened, and what should not have.

use std::{collections::BTreeMap, fmt};

use jiff::Timestamp;
use parking_lot::Mutex;

/// The counts of a run.
#[derive(Default)]
pub struct Tally {
    counts: Mutex<BTreeMap<String, u64>>,
    breaches: Mutex<Vec<(Breach, String)>>,
    /// The latest fault, and when it began.
    fault: Mutex<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Breach {
    ValidTokenRejected,
    RevokedKeyAccepted,
    KeyLost,
    BackendKeyLeaked,
    PrivateBytesShown,
}

pub(super) const SIGNED: &str = "signing: answered";
pub(super) const UNSIGNED: &str = "signing: not answered";

impl Tally {
    /// How often something happened, by the name under which it is printed.
    pub fn count(&self, what: &str) -> u64 {
        self.counts.lock().get(what).copied().unwrap_or_default()
    }

    /// Each broken promise, in words.
    pub fn breaches(&self) -> Vec<String> {
        self.breaches.lock().iter().map(|(kind, words)| format!("{kind:?}: {words}")).collect()
    }

    pub(super) fn add(&self, what: &str, count: u64) {
        *self.counts.lock().entry(what.to_owned()).or_default() += count;
    }

    pub(super) fn begin_fault(&self, name: String) {
        let line = format!("{:.3} {name}", Timestamp::now());
        eprintln!("{line}");
        *self.fault.lock() = line;
    }

    pub(super) fn breach(&self, kind: Breach, words: String) {
        let line = format!("{:.3} {words}, after {}", Timestamp::now(), self.fault.lock());
        self.breaches.lock().push((kind, line));
    }
}

impl fmt::Display for Tally {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        use Breach::*;
        for (what, count) in self.counts.lock().iter() {
            writeln!(f, "{count:>8}  {what}")?;
        }
        let (signed, unsigned) = (self.count(SIGNED) as f64, self.count(UNSIGNED) as f64);
        writeln!(f, "{:>7.2}%  signing availability", 100.0 * signed / (signed + unsigned))?;
        for kind in
            [ValidTokenRejected, RevokedKeyAccepted, KeyLost, BackendKeyLeaked, PrivateBytesShown]
        {
            let count = self.breaches.lock().iter().filter(|(other, _)| *other == kind).count();
            writeln!(f, "{count:>8}  {kind:?}")?;
        }
        self.breaches().iter().take(30).try_for_each(|breach| writeln!(f, "{breach}"))
    }
}
