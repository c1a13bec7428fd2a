//! `keywright restore`.

use std::{collections::BTreeSet, path::PathBuf};

use anyhow::{Context, bail, ensure};
use clap::Args;
use keywright_bundle::{
    backup::{Backup, Opener},
    restore::{self, Input, Plan, Stage, Step, Write},
};
use keywright_store::{Error, World, api};
use serde::Serialize;

use super::cluster;
use crate::{
    Connection, Exit,
    output::{self, Output, note, relative, say},
};

#[derive(Args)]
pub struct Options {
    /// The backup, or - for standard input
    file: PathBuf,
    /// An age identity file that opens it
    #[arg(long, short, value_name = "FILE")]
    identity: Option<PathBuf>,
    /// A file with the passphrase that opens it
    #[arg(long, conflicts_with = "identity", value_name = "FILE")]
    passphrase_file: Option<PathBuf>,
    /// Say what would be written, and change nothing
    #[arg(long)]
    dry_run: bool,
    /// Say which keys it has and what else they take, with no cluster
    #[arg(long, conflicts_with_all = ["dry_run", "accounts"])]
    check: bool,
    /// Also bring back the accounts that were deleted since, with their old passwords
    #[arg(long)]
    accounts: bool,
    #[command(flatten)]
    output: Output,
}

impl Options {
    fn open(&self) -> anyhow::Result<Backup> {
        let read = |path| output::read(path, Opener::MAX_BYTES);
        let opener = match (&self.identity, &self.passphrase_file) {
            (Some(path), _) => Opener::identities(&read(path)?)
                .with_context(|| format!("--identity {}", path.display()))?,
            (_, Some(path)) => Opener::passphrase(&read(path)?)
                .with_context(|| format!("--passphrase-file {}", path.display()))?,
            (None, None) => Opener::default(),
        };
        Backup::decrypt(&output::read(&self.file, Backup::MAX_BYTES)?, &opener)
            .with_context(|| format!("cannot open {}", self.file.display()))
    }
}

pub(crate) async fn run(connection: &Connection, options: Options) -> anyhow::Result<Exit> {
    let backup = options.open()?;
    let only = connection.namespace.as_deref();
    if let Some(only) = only {
        let is_there = backup.namespaces.iter().any(|namespace| namespace.name == only);
        ensure!(
            is_there,
            "the backup has nothing of the namespace {only}; leave -n out to restore all"
        );
    }
    if options.check {
        return super::check::run(&backup, only, options.output);
    }
    let world = connection.world().await?;
    note(format!(
        "The backup was taken of {} cluster at {:.0}, {}.",
        if backup.cluster == world.cluster { "this" } else { "another" },
        backup.taken_at,
        relative(backup.taken_at, api::now())
    ));
    let mut restore = Restore {
        world: &world,
        backup: &backup,
        only,
        options: &options,
        report: Report::default(),
        tried: BTreeSet::new(),
    };
    restore.finish().await?;

    let report = restore.report;
    let summary = match (report.steps.len(), options.dry_run) {
        (0, _) => "There is nothing to write.".to_owned(),
        (count, true) => format!("Without --dry-run, it makes these {count} writes."),
        (count, false) => format!("Restored, in {count} writes. Check it with: keywright doctor"),
    };
    let notes = report.notes.iter().map(|note| format!("Note: {note}."));
    let findings = report.findings.iter().map(|finding| format!("To do: {finding}."));
    options
        .output
        .print(&report, notes.chain(findings).chain([summary]).collect::<Vec<_>>().join("\n"))?;
    Ok(Exit::from_answer(report.findings.is_empty()))
}

#[derive(Default, Serialize)]
struct Report {
    steps: Vec<Done>,
    notes: BTreeSet<String>,
    findings: BTreeSet<String>,
}

#[derive(Serialize)]
struct Done {
    subject: String,
    action: String,
}

struct Restore<'a> {
    world: &'a World,
    backup: &'a Backup,
    only: Option<&'a str>,
    options: &'a Options,
    report: Report,
    /// The subjects that are settled. What the operator makes of them afterwards is its own affair.
    tried: BTreeSet<String>,
}

impl Restore<'_> {
    /// Plans anew whenever the operator, or anyone else, has written first.
    async fn finish(&mut self) -> anyhow::Result<()> {
        for _ in 0..MAX_ROUNDS {
            let Plan { steps, notes, findings } = self.plan().await?;
            self.report.notes.extend(notes);
            self.report.findings.extend(findings);
            let mut last_stage = None;
            for step in steps {
                if last_stage.is_some_and(|last| step.stage > last) {
                    break;
                }
                let stage = step.stage;
                if self.tried.contains(&step.subject) {
                    ensure!(stage != Stage::Namespaces, "{} has gone again; {AGAIN}", step.subject);
                } else if !self.take(step).await?
                    || stage == Stage::Namespaces && !self.options.dry_run
                {
                    last_stage = Some(stage);
                }
            }
            if last_stage.is_none() {
                return Ok(());
            }
        }
        bail!("others keep writing the same objects; {AGAIN}")
    }

    async fn plan(&self) -> anyhow::Result<Plan> {
        let live = &cluster::read(self.world).await?;
        let (backup, only, accounts) = (self.backup, self.only, self.options.accounts);
        Ok(restore::plan(Input { backup, live, only, accounts })?)
    }

    /// Whether the step is settled.
    async fn take(&mut self, Step { subject, action, write, .. }: Step) -> anyhow::Result<bool> {
        let is_object = matches!(write, Write::Object(_));
        let written = match self.options.dry_run {
            true => Ok(()),
            false => cluster::write(self.world, write).await,
        };
        match written {
            Ok(()) => {
                if !self.options.output.is_chosen() {
                    say(format!("{subject}: {action}"))?;
                }
                self.report.steps.push(Done { subject: subject.clone(), action });
            }
            Err(Error::Conflict) => return Ok(false),
            // One object that breaks a rule does not hold the others up.
            Err(Error::Refused { code: 400 | 403 | 422, message }) if is_object => {
                self.report.findings.insert(format!("{subject} was refused: {message}"));
            }
            Err(error) => bail!("cannot write {subject}: {error}; {AGAIN}"),
        }
        self.tried.insert(subject);
        Ok(true)
    }
}

const AGAIN: &str = "nothing is lost, and the same command goes on from here";
const MAX_ROUNDS: usize = 30;
