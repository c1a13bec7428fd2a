//! `keywright find` and `keywright evidence`. Both follow one key through the cluster. The second
//! also asks the signers, and gives a verdict.

use clap::Args;
use keywright_keys::Timestamp;
use serde_json::json;

use super::places::{Place, Search, Standing, Subject};
use crate::{
    Connection, Exit,
    output::{Output, table},
    signer::Reach,
};

#[derive(Args)]
pub struct FindOptions {
    #[command(flatten)]
    subject: Subject,
    #[command(flatten)]
    output: Output,
}

#[derive(Args)]
pub struct Options {
    #[command(flatten)]
    subject: Subject,
    #[command(flatten)]
    output: Output,
    #[command(flatten)]
    reach: Reach,
}

pub(super) async fn find(connection: &Connection, options: FindOptions) -> anyhow::Result<Exit> {
    let search = Search::begin(connection, &options.subject).await?;
    let mut places = search.places().await;
    places.retain(|place| place.standing != Standing::Clear || place.kind == "ledger");
    let revoke = search.revocation();
    let is_found = places.iter().any(|place| place.standing != Standing::Unread);
    let mut lines = vec![format!("Key: {}", search.key)];
    lines.extend((!places.is_empty()).then(|| rows(&places)));
    lines.extend((!is_found).then(|| "It is in no place that could be read.".into()));
    lines.extend(revoke.iter().map(|command| format!("To revoke it everywhere: {command}")));
    let report = json!({"key": search.key.to_json(), "places": places, "revoke": revoke});
    options.output.print(&report, lines.join("\n"))?;
    Ok(Exit::from_answer(is_found))
}

pub(super) async fn run(connection: &Connection, options: Options) -> anyhow::Result<Exit> {
    let (search, at) = (Search::begin(connection, &options.subject).await?, Timestamp::now());
    let mut places = search.places().await;
    places.extend(search.signers(connection, &options.reach).await);
    let any = |standing| places.iter().any(|place| place.standing == standing);
    let (verdict, words) = match () {
        () if any(Standing::Trusts) => ("Trusted", "The key is STILL TRUSTED."),
        () if any(Standing::Unread) => {
            ("Unknown", "It is NOT KNOWN whether the key is gone: a place cannot be read.")
        }
        () if places.iter().all(|place| place.kind != "ledger") && !any(Standing::Holds) => {
            ("Absent", "No ledger has a record of this key, and no place trusts it.")
        }
        () if any(Standing::Holds) => {
            ("NotTrusted", "The key is no longer trusted. It is not destroyed.")
        }
        () => ("Destroyed", "The key is no longer trusted, and is destroyed in every place above."),
    };
    let text = format!(
        "Evidence of {at:.0}, from the cluster {}\nKey: {}\n\n{}\n\n{words}\nNot examined:\n- {}",
        search.world.cluster,
        search.key,
        rows(&places),
        NOT_EXAMINED.join("\n- ")
    );
    let report = json!({
        "takenAt": at, "cluster": search.world.cluster, "key": search.key.to_json(),
        "verdict": verdict, "places": places, "notExamined": NOT_EXAMINED,
    });
    options.output.print(&report, text)?;
    Ok(Exit::from_answer(!any(Standing::Trusts) && !any(Standing::Unread)))
}

fn rows(places: &[Place]) -> String {
    let row = |Place { kind, name, standing, detail }: &Place| {
        let standing = match standing {
            Standing::Trusts => "TRUSTS IT",
            Standing::Holds => "holds it",
            Standing::Clear => "clear",
            Standing::Unread => "UNREAD",
        };
        vec![(*kind).to_owned(), name.clone(), standing.into(), detail.clone()]
    };
    table(&["PLACE", "NAME", "FINDING", ""], &places.iter().map(row).collect::<Vec<_>>())
}

const NOT_EXAMINED: [&str; 6] = [
    "backups, and etcd's snapshots and older revisions",
    "verifiers' caches, offline kits, and what pods have mounted or fetched",
    "Secrets and ConfigMaps without Keywright's labels, and Git",
    "the backends themselves: this goes by the ledgers, and a KMS may wait before it deletes",
    "other clusters, but for what a peer says in a store",
    "signers that are not ready, or with --signer all but the one that answers",
];
