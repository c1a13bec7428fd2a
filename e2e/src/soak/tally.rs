//! What happened, and what should not have.

use std::{collections::BTreeMap, fmt};

use jiff::Timestamp;
use parking_lot::Mutex;

use super::{availability::Answer, footprint::Footprint};

/// The counts of a run.
#[derive(Default)]
pub struct Tally {
    counts: Mutex<BTreeMap<String, u64>>,
    breaches: Mutex<Vec<(Breach, String)>>,
    /// The latest fault, and when it began.
    fault: Mutex<String>,
    answers: Mutex<BTreeMap<Answer, u64>>,
    pub(super) footprint: Mutex<Footprint>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Breach {
    ValidTokenRejected,
    RevokedKeyAccepted,
    KeyLost,
    BackendKeyLeaked,
    PrivateBytesShown,
}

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

    pub(super) fn add_by_fault(&self, what: &str) {
        let fault = self.fault.lock().clone();
        self.add(&format!("{what}, after {}", fault.rsplit(' ').next().unwrap_or_default()), 1);
    }

    pub(super) fn answer(&self, answer: Answer) {
        *self.answers.lock().entry(answer).or_default() += 1;
    }

    fn write_availability(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        use Answer::*;
        let answers = self.answers.lock();
        answers.iter().try_for_each(|(it, count)| writeln!(f, "{count:>8}  signing: {it:?}"))?;
        let sum = |kinds: &[Answer]| kinds.iter().flat_map(|it| answers.get(it)).sum::<u64>();
        let (signed, at_once) = (sum(&[AtOnce, OnRetry]), sum(&[AtOnce]));
        let all = signed + sum(&[BackendCutOff, Stale, Failed]);
        [
            (at_once, all, "at the first try"),
            (signed, all, "with one retry"),
            (signed, signed + sum(&[Stale, Failed]), "outside backends' outages"),
            (signed, signed + sum(&[Failed]), "outside those, while a signer is current"),
        ]
        .iter()
        .try_for_each(|(part, whole, what)| {
            writeln!(f, "{:>7.3}%  signed {what}", 100.0 * *part as f64 / *whole as f64)
        })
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
        self.write_availability(f)?;
        write!(f, "{}", self.footprint.lock())?;
        for kind in
            [ValidTokenRejected, RevokedKeyAccepted, KeyLost, BackendKeyLeaked, PrivateBytesShown]
        {
            let count = self.breaches.lock().iter().filter(|(other, _)| *other == kind).count();
            writeln!(f, "{count:>8}  {kind:?}")?;
        }
        self.breaches().iter().take(30).try_for_each(|breach| writeln!(f, "{breach}"))
    }
}
