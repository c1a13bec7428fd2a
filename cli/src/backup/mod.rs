//! `keywright backup` and `keywright restore`.

mod check;
mod cluster;
pub(crate) mod restore;
mod shelf;

use std::{
    collections::BTreeSet,
    io::{self, IsTerminal, Write},
    path::PathBuf,
};

use anyhow::{Context, ensure};
use clap::{ArgGroup, Args};
use keywright_bundle::{
    backup::{Backup, Kind, Lock, Opener},
    restore::Records,
};
use keywright_keys::{Header, Receipt};

pub(crate) use self::cluster::note_deletion;
use self::shelf::{Series, Shelf};
use crate::{
    Connection, Exit,
    file::Target,
    output::{self, note},
};

#[derive(Args)]
#[command(group = ArgGroup::new("lock").required(true))]
pub struct Options {
    /// The file to write, or - for standard output. With --keep, a folder
    file: PathBuf,
    /// An age public key that opens it; may be repeated
    #[arg(long, short, group = "lock", value_name = "age1…")]
    recipient: Vec<String>,
    /// A file with the passphrase that opens it
    #[arg(long, group = "lock", value_name = "FILE")]
    passphrase_file: Option<PathBuf>,
    /// What a guess at the passphrase costs: 2^N KiB of memory, with N from 10 to 20
    #[arg(long, conflicts_with = "recipient", default_value_t = Lock::WORK_FACTOR, value_name = "N")]
    work_factor: u8,
    /// Replace the file if it exists
    #[arg(long)]
    force: bool,
    /// Add a file to the folder, read it back, and keep only this cluster's last N
    #[arg(long, value_name = "N", conflicts_with = "force", value_parser = clap::value_parser!(u16).range(1..))]
    keep: Option<u16>,
    /// The folder is in this bucket: the JSON of a JWKSStore's s3, gcs or azureBlob, as in {"s3": {…}}
    #[arg(long, requires = "keep", value_name = "JSON")]
    bucket: Option<String>,
}

pub(crate) async fn run(connection: &Connection, options: Options) -> anyhow::Result<Exit> {
    let lock = match &options.passphrase_file {
        Some(path) => {
            Lock::passphrase(&output::read(path, Opener::MAX_BYTES)?, options.work_factor)
                .with_context(|| format!("--passphrase-file {}", path.display()))?
        }
        None => Lock::recipients(&options.recipient).context("--recipient")?,
    };
    let name = options.file.display();
    let is_file = options.file.as_os_str() != "-" && options.keep.is_none();
    let target = is_file.then(|| Target::new(&options.file)).transpose()?;
    match &target {
        _ if options.keep.is_some() => {}
        Some(target) => ensure!(
            !target.exists || options.force,
            "{name} exists, and may hold keys that the cluster has lost; choose another name, or pass --force"
        ),
        None => {
            ensure!(!io::stdout().is_terminal(), "a backup is binary; name a file, or use a pipe")
        }
    }

    let world = connection.world().await?;
    let mut backup = cluster::read(&world).await?;
    // A deleted provider stays for as long as it holds keys.
    backup.objects.retain(|object| !object.deleting || !object.kind.is_namespaced());
    let records = Records::of(&backup);
    let (ledgers, histories) = (records.ledgers.len(), records.histories.len());
    let findings = findings(&backup, &records);
    ensure!(
        ledgers > 0 || findings.is_empty(),
        "the namespace {} has no ledger, so no key would be saved; if Keywright is in another, set KEYWRIGHT_NAMESPACE",
        world.namespace
    );
    let saved = records.ledgers.iter().map(|(_, ledger)| ledger);
    let mut receipt = Receipt::new(backup.taken_at, String::new(), saved);
    let served: BTreeSet<String> =
        headers(&records).map(|header| header.site.namespace_uid.clone()).collect();
    let homes: BTreeSet<&String> = backup.objects.iter().map(|object| &object.namespace).collect();
    backup
        .namespaces
        .retain(|namespace| homes.contains(&namespace.name) || served.contains(&namespace.uid));

    let file = backup.encrypt(&lock).context("the backup")?;
    // With no ledger, the keys may just have been lost.
    let series = Series::new(&world.cluster, findings.is_empty() && ledgers > 0);
    let name = if options.keep.is_some() { series.name(backup.taken_at) } else { name.to_string() };
    let shelf = match (&options.bucket, options.keep) {
        (Some(bucket), _) => Some(
            Shelf::bucket(&world, bucket, &options.file.to_string_lossy())
                .await
                .context("--bucket")?,
        ),
        (None, keep) => keep.map(|_| Shelf::Folder(options.file.clone())),
    };
    match (&shelf, &target) {
        (Some(shelf), _) => {
            shelf.add(&name, &file).await.with_context(|| format!("cannot write {name}"))?
        }
        (None, Some(target)) => target.write(&file)?,
        // A reader that has gone has not got a backup, so that is no success here.
        (None, None) => io::stdout()
            .write_all(&file)
            .and_then(|()| io::stdout().flush())
            .map_err(|error| anyhow::anyhow!("cannot write the backup: {error}"))?,
    }
    findings.iter().for_each(|finding| note(format!("Warning: {finding}.")));
    note(format!(
        "Wrote {name}: {} objects, {ledgers} ledgers, {histories} histories and {} other Secrets, of every namespace.",
        backup.objects.len(),
        backup.secrets.len() - ledgers - histories,
    ));
    if findings.is_empty() {
        receipt.file.clone_from(&name);
        let noted = world.cluster_api().leave_receipt(&receipt).await;
        noted.unwrap_or_else(|error| {
            note(format!("Warning: the cluster has no note of it: {error}."))
        });
    }
    if let Some((shelf, keep)) = shelf.zip(options.keep) {
        shelf.prune(&series, &name, keep.into()).await.context("the older backups stay")?;
    }
    Ok(Exit::from_answer(findings.is_empty()))
}

/// The keys that a restore will not bring back.
fn findings(backup: &Backup, records: &Records<'_>) -> Vec<String> {
    let ids: BTreeSet<&str> = headers(records).flat_map(Header::ids).map(String::as_str).collect();
    let bereft = backup.objects.iter().filter(|object| {
        object.kind == Kind::KeyObject && object.stamp().is_some_and(|stamp| !ids.contains(stamp))
    });
    let unreadable = records.unreadable.iter();
    unreadable
        .map(|(secret, error)| format!("the Secret {} is saved as it is, but {error}", secret.name))
        .chain(
            bereft.map(|object| {
                format!("the KeyObject {} has no readable ledger", object.reference())
            }),
        )
        .collect()
}

fn headers<'a>(records: &'a Records<'_>) -> impl Iterator<Item = &'a Header> {
    let histories = records.histories.iter().map(|(_, history)| &history.header);
    records.ledgers.iter().map(|(_, ledger)| &ledger.header).chain(histories)
}
