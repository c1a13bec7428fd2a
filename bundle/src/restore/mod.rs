//! What a restore writes. Each step is a creation or a compare-and-swap that only adds, so a plan
//! may be cut off anywhere and made again.

mod namespaces;
mod objects;
mod records;
mod secrets;

use std::collections::{BTreeMap, BTreeSet};

use keywright_keys::{
    FormatError, Record, Timestamp,
    ledger::{Ledger, Segment},
    profile::History,
    sealing::Keyring,
};

use crate::{
    Error,
    backup::{Backup, Namespace, Object, Secret},
    invalid,
};

/// Everything that a plan depends on.
#[derive(Clone, Copy)]
pub struct Input<'a> {
    /// What to restore.
    pub backup: &'a Backup,
    /// The cluster as it is now, with every namespace.
    pub live: &'a Backup,
    /// Restore only this namespace, even if it has been deleted and made again.
    pub only: Option<&'a str>,
    /// Bring back the accounts that a live cluster no longer has.
    pub accounts: bool,
}

/// The result of [`plan`].
#[derive(Debug, Default)]
pub struct Plan {
    /// In the order of their stages.
    pub steps: Vec<Step>,
    /// What is left as it is, on purpose.
    pub notes: BTreeSet<String>,
    /// What a person has yet to do.
    pub findings: BTreeSet<String>,
}

/// One write.
#[derive(Debug)]
pub struct Step {
    /// When it is due.
    pub stage: Stage,
    /// What it is about. It is the same in every plan from one backup.
    pub subject: String,
    /// What it does, in words.
    pub action: String,
    /// What to write. With a resource version, it replaces what was read.
    pub write: Write,
}

/// Each stage is complete before the next begins, so that a running operator sees nothing early.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Stage {
    /// Records are bound to their UIDs, so the plan is made anew after these.
    Namespaces,
    /// Archive segments, and whatever else a ledger may depend on.
    Secrets,
    /// They say how their keys are stored.
    Providers,
    /// Before the objects, so that none is given new keys.
    Ledgers,
    /// Before the profiles, likewise.
    Histories,
    /// Before the KeyObjects, so that an overdue rotation waits for publication.
    Profiles,
    /// The last.
    KeyObjects,
}

/// What a step writes.
#[derive(Debug)]
#[allow(missing_docs)]
pub enum Write {
    Namespace(Namespace),
    Secret(Secret),
    Object(Object),
}

/// Decides what to write. A backup with a record of a newer format is refused whole.
pub fn plan(input: Input<'_>) -> Result<Plan, Error> {
    let (saved, live) = (Records::of(input.backup), Records::of(input.live));
    let mut plan = Plan::default();
    let keyrings = saved.others.iter().filter(|secret| secret.kind() == "keyring");
    let keyrings = keyrings.filter_map(|secret| Some((*secret, secret.record::<Keyring>().err()?)));
    for (secret, error) in saved.unreadable.iter().cloned().chain(keyrings) {
        let about = format!("the Secret {} in the backup", secret.name);
        plan.findings.insert(match error {
            FormatError::Newer { found, known } if found > known => {
                return Err(invalid(format!("{about}: {error}")));
            }
            // A slip in editing one record looks the same, and must not hold up all the others.
            FormatError::Newer { .. } => format!("{about}: {error} and restore again"),
            FormatError::Damaged { .. } => {
                format!("{about} was damaged already; restore an older backup too")
            }
        });
    }
    for Secret { name, .. } in input.backup.secrets.iter().filter(|it| it.is_relabelled()) {
        plan.notes
            .insert(format!("Secret {name} is left out: its type is not what its label says"));
    }
    let live_ids: BTreeSet<&String> =
        live.ledgers.iter().flat_map(|(_, ledger)| ledger.header.ids()).collect();
    let mut saved_ids = saved.ledgers.iter().flat_map(|(_, ledger)| ledger.header.ids());
    let mut planner = Planner {
        input,
        saved: &saved,
        live: &live,
        is_in_use: saved_ids.any(|id| live_ids.contains(id)),
        homes: BTreeMap::new(),
        barred: BTreeSet::new(),
        plan,
    };
    planner.namespaces();
    planner.secrets();
    planner.records();
    planner.objects();
    planner.plan.steps.sort_by_key(|step| step.stage);
    Ok(planner.plan)
}

/// A plan in the making. Each part is in the module named after it.
struct Planner<'a> {
    input: Input<'a>,
    saved: &'a Records<'a>,
    live: &'a Records<'a>,
    /// Whether the cluster has one of the backup's ledgers, and so was not lost, or is restored.
    is_in_use: bool,
    /// The namespaces that are restored.
    homes: BTreeMap<&'a str, Home<'a>>,
    /// Those that must not be.
    barred: BTreeSet<&'a str>,
    plan: Plan,
}

/// The UIDs of a namespace.
#[derive(Clone, Copy)]
struct Home<'a> {
    then: &'a str,
    now: &'a str,
}

impl Planner<'_> {
    fn step(&mut self, stage: Stage, subject: String, action: impl Into<String>, write: Write) {
        self.plan.steps.push(Step { stage, subject, action: action.into(), write });
    }

    fn is_wanted(&self, namespace: &str) -> bool {
        self.input.only.is_none_or(|only| only == namespace) && !self.barred.contains(namespace)
    }

    fn is_unsaved(&self, secret: &str) -> bool {
        self.input.live.unsaved_secrets.contains(secret)
    }

    fn now(&self) -> Timestamp {
        self.input.live.taken_at
    }
}

/// The records among a cluster's Secrets.
#[derive(Default)]
pub struct Records<'a> {
    /// Each with its Secret.
    pub ledgers: Vec<(&'a Secret, Ledger)>,
    /// Likewise.
    pub histories: Vec<(&'a Secret, History)>,
    /// Likewise.
    pub segments: Vec<(&'a Secret, Segment)>,
    /// The Secrets that should hold a record, and why they do not.
    pub unreadable: Vec<(&'a Secret, FormatError)>,
    /// The Secrets of other kinds.
    pub others: Vec<&'a Secret>,
}

impl<'a> Records<'a> {
    /// Sorts and reads them.
    pub fn of(cluster: &'a Backup) -> Self {
        fn add<'a, R: Record>(
            to: &mut Vec<(&'a Secret, R)>,
            secret: &'a Secret,
        ) -> Option<FormatError> {
            secret.record().map(|record| to.push((secret, record))).err()
        }
        let mut records = Self::default();
        for secret in cluster.secrets.iter().filter(|secret| !secret.is_relabelled()) {
            let error = match secret.kind() {
                "ledger" => add(&mut records.ledgers, secret),
                "history" => add(&mut records.histories, secret),
                "archive" => add(&mut records.segments, secret),
                _ => {
                    records.others.push(secret);
                    None
                }
            };
            records.unreadable.extend(error.map(|error| (secret, error)));
        }
        records
    }
}
