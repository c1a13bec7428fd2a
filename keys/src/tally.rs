//! Counts the use of keys for data, and knows for which time the count is complete.
//!
//! Each signer sends a [`Report`] once a minute. The operator adds its counts to each ledger's
//! [`Tally`], and only then its times to the [`Coverage`].

use std::collections::{BTreeMap, BTreeSet};

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use crate::{
    Duration, Header, Owned, Record,
    ledger::{State, Version},
};

/// The use of one version.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[non_exhaustive]
pub struct Count {
    /// How many messages it has encrypted.
    pub encrypted: u64,
    /// When it was last asked to decrypt, whether it did or not.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub last_asked: Option<Timestamp>,
}

impl Count {
    fn add(&mut self, other: Self) {
        self.encrypted = self.encrypted.saturating_add(other.encrypted);
        self.last_asked = self.last_asked.max(other.last_asked);
    }
}

/// Counts by the ledger's id, and then by the version's.
pub type Counts = BTreeMap<String, BTreeMap<String, Count>>;

/// What one signer has done in one stretch of time.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[non_exhaustive]
pub struct Report {
    /// The process's random id.
    pub signer: String,
    /// Counts its reports from 0. It sends the first before it serves anything.
    pub number: u64,
    /// It has nothing left to tell of the time before this.
    pub until: Timestamp,
    /// After this long with no report, it has stopped.
    pub patience: Duration,
    /// It has stopped in good order.
    pub is_last: bool,
    /// What is new since its last report.
    pub counts: Counts,
}

impl Report {
    /// A report has at most this many versions, so that it fits in an annotation.
    pub const MAX_VERSIONS: usize = 1800;

    /// Unique among all reports.
    pub fn name(&self) -> String {
        format!("keywright-usage-{}-{}", self.signer, self.number)
    }

    /// The report after this one, with as much of `counts` as fits. Those that have encrypted most
    /// go first, since their nonces depend on it.
    pub fn next(&self, counts: &mut Counts, now: Timestamp) -> Self {
        let mut all = Vec::new();
        for (ledger, versions) in std::mem::take(counts) {
            all.extend(versions.into_iter().map(|(id, count)| (ledger.clone(), id, count)));
        }
        all.sort_by_key(|(.., count)| std::cmp::Reverse(count.encrypted));
        let mut sent = Counts::new();
        for (place, (ledger, id, count)) in all.into_iter().enumerate() {
            let to = if place < Self::MAX_VERSIONS { &mut sent } else { &mut *counts };
            to.entry(ledger).or_default().insert(id, count);
        }
        let until = if counts.is_empty() { now } else { self.until };
        Self { signer: self.signer.clone(), number: self.number + 1, until, counts: sent, ..*self }
    }
}

/// The time for which the reports of every signer have been added up.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Coverage {
    since: Option<Timestamp>,
    until: Option<Timestamp>,
    /// The last report of each signer that runs, without its counts.
    signers: BTreeMap<String, Report>,
}

impl Coverage {
    /// Takes in a signer's next report.
    pub fn add(&mut self, report: &Report) {
        let is_after_a_gap = match self.signers.get(&report.signer) {
            Some(known) if report.number <= known.number => return,
            Some(known) => report.number > known.number + 1,
            // A signer that does not count may have run while no other did.
            None if self.signers.is_empty() && report.number == 0 => {
                self.until.is_none_or(|until| until + report.patience < report.until)
            }
            None => report.number > 0,
        };
        if is_after_a_gap {
            self.begin_anew(report.until);
        }
        let signer = report.signer.clone();
        match report.is_last {
            true => self.signers.remove(&signer),
            false => {
                let bare = Report { signer: signer.clone(), counts: Counts::new(), ..*report };
                self.signers.insert(signer, bare)
            }
        };
        self.until = self.signers.values().map(|it| it.until).min().or(Some(report.until));
    }

    /// Gives up on the signers that have fallen silent: what they did last is not known. Returns
    /// when the next would have.
    pub fn drop_silent(&mut self, now: Timestamp) -> Option<Timestamp> {
        let count = self.signers.len();
        self.signers.retain(|_, it| now < it.until + it.patience);
        if self.signers.len() < count {
            self.begin_anew(now);
            self.until = self.signers.values().map(|it| it.until).min().or(self.until);
        }
        self.signers.values().map(|it| it.until + it.patience).min()
    }

    /// Something before `at` has not been counted.
    pub fn begin_anew(&mut self, at: Timestamp) {
        self.since = self.since.max(Some(at));
    }
}

/// The record of how much one ledger's versions have been used.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Tally {
    header: Header,
    versions: BTreeMap<String, Count>,
    /// Those that were added last. After a crash they may come again.
    reports: BTreeSet<String>,
    /// Counts up to this time have been dropped, for lack of room.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    dropped_until: Option<Timestamp>,
}

impl Tally {
    /// The header has the ledger's id.
    pub fn new(header: Header) -> Self {
        Self { header, versions: BTreeMap::new(), reports: BTreeSet::new(), dropped_until: None }
    }

    /// The name of its Secret.
    pub fn secret_name(ledger_id: &str) -> String {
        format!("tally-{ledger_id}")
    }

    /// Adds what it has not had yet. `reports` are all that have not been deleted.
    pub fn add(&mut self, reports: &[&Report], live: impl Fn(&str) -> bool) {
        let known = std::mem::take(&mut self.reports);
        for report in reports {
            let Some(counts) = report.counts.get(&self.header.id) else { continue };
            self.reports.insert(report.name());
            for (id, count) in counts.iter().filter(|_| !known.contains(&report.name())) {
                self.versions.entry(id.clone()).or_default().add(*count);
            }
        }
        let mut old: Vec<_> = self.versions.iter().filter(|(id, _)| !live(id)).collect();
        old.sort_by_key(|(_, count)| count.last_asked);
        old.truncate(self.versions.len().saturating_sub(MAX_TALLIED));
        for id in old.into_iter().map(|(id, _)| id.clone()).collect::<Vec<_>>() {
            let last_asked = self.versions.remove(&id).and_then(|count| count.last_asked);
            self.dropped_until = self.dropped_until.max(last_asked);
        }
    }
}

/// What is known of the use of one KeyObject's versions.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Uses {
    versions: BTreeMap<String, Count>,
    complete: Option<(Timestamp, Timestamp)>,
}

impl Uses {
    /// `coverage` must have been read before the tallies. `None` stands for an unreadable one.
    pub fn new<'a>(
        coverage: &Coverage,
        tallies: impl IntoIterator<Item = Option<&'a Tally>>,
    ) -> Self {
        let (mut versions, mut since) = (BTreeMap::<_, Count>::new(), coverage.since);
        for tally in tallies {
            since = since.zip(tally).and_then(|(since, it)| it.dropped_until.max(Some(since)));
            for (id, count) in tally.iter().flat_map(|it| &it.versions) {
                versions.entry(id.clone()).or_default().add(*count);
            }
        }
        Self { versions, complete: since.zip(coverage.until).filter(|(from, to)| from <= to) }
    }

    /// As if nobody had used any version in this time, for a forecast.
    pub fn none(from: Timestamp, to: Timestamp) -> Self {
        Self { versions: BTreeMap::new(), complete: Some((from, to)) }
    }

    /// What has been counted of the version with this id.
    pub fn of(&self, id: &str) -> Count {
        self.versions.get(id).copied().unwrap_or_default()
    }

    /// From when to when nothing is missing.
    pub fn complete(&self) -> Option<(Timestamp, Timestamp)> {
        self.complete
    }

    /// Why it is not shown that nobody has missed a version for `wait`.
    pub fn objection(&self, version: &Version, wait: Duration) -> Option<String> {
        let is_refusing = version.state >= State::Expired && version.recovered_at.is_none();
        let Some(since) = version.disabled_at.or(version.ended_at.filter(|_| is_refusing)) else {
            return Some("it is not disabled".into());
        };
        if let Some(asked) = self.of(&version.key.id).last_asked.filter(|at| *at > since) {
            return Some(format!(
                "it was asked to decrypt at {asked:.0}, while it was disabled; enable it, and \
                 rewrap that data"
            ));
        }
        if version.export.is_some() {
            return Some("it has been exported, so its use cannot be seen".into());
        }
        match self.complete {
            Some((from, to)) if since.max(from) + wait <= to => None,
            Some((from, _)) => Some(format!(
                "it must be disabled, and its use counted, for destroyWait: until {:.0}",
                since.max(from) + wait
            )),
            None => Some("the signers' counts are not complete yet".into()),
        }
    }
}

impl Owned for Tally {
    fn header(&self) -> &Header {
        &self.header
    }

    fn header_mut(&mut self) -> &mut Header {
        &mut self.header
    }
}

impl Record for Tally {
    const FORMAT: u32 = 1;
}

impl Record for Report {
    const FORMAT: u32 = 1;
}

impl Record for Coverage {
    const FORMAT: u32 = 1;
}

/// About 800 KiB.
const MAX_TALLIED: usize = 8000;
