//! Adds the signers' reports to the tallies. The coverage moves on only after that, so it never
//! vouches for a time whose counts are not stored.

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use keywright_keys::{
    Header, ObjectRef,
    ledger::{Ledger, State},
    tally::{Report, Tally},
};
use keywright_store::Error;

use crate::{
    Context,
    queue::{Next, Urgency::Routine},
};

pub(crate) async fn run(context: &Arc<Context>) {
    let caches = &context.world.tallies;
    caches.catch_up().await;
    caches.reports.listen_for(context, |context, _, new| {
        new.inspect(|_| context.tallies.push(&ObjectRef::default(), Routine));
    });
    caches.records.listen_for(context, |context, _, new| {
        new.inspect(|stored| context.key_objects.push(&stored.owner, Routine));
    });
    caches.records.all().iter().for_each(|it| context.key_objects.push(&it.owner, Routine));
    context.tallies.push(&ObjectRef::default(), Routine);
    context.tallies.run("Tally", context, |_, _| add_reports(context.clone())).await;
}

async fn add_reports(context: Arc<Context>) -> Result<Next, Error> {
    // Several signers' reports share one write of each tally.
    tokio::time::sleep(Duration::from_millis(500)).await;
    let (world, api) = (&context.world, context.world.cluster_api());
    let (before, version) = api.coverage().await?;
    let sent = world.tallies.reports.all();
    let mut reports: Vec<&Report> = sent.iter().flat_map(|it| &it.report).collect();
    reports.sort_by_key(|report| (report.until, report.number));
    let ids: BTreeSet<&String> = reports.iter().flat_map(|it| it.counts.keys()).collect();
    let ledgers = if ids.is_empty() { Vec::new() } else { world.ledgers.all() };
    let (mut coverage, mut done) = (before.clone(), BTreeSet::new());
    for ledger in ledgers.iter().flat_map(|stored| &stored.record) {
        for id in ledger.header.ids().filter(|id| ids.contains(id) && done.insert(*id)) {
            add_to_tally(&context, ledger, id, &reports).await?;
        }
    }
    reports.iter().for_each(|report| coverage.add(report));
    // A ledger that is missing may come back, and its counts will not.
    if reports.len() < sent.len() || done.len() < ids.len() && ledgers_are_in_doubt(&context) {
        coverage.begin_anew(world.now());
    }
    let wake_at = coverage.drop_silent(world.now());
    if coverage != before {
        api.save_coverage(&coverage, version).await?;
    }
    *context.coverage.lock() = coverage;
    let views = world.catalog.key_objects.all();
    let waiting = views.iter().filter(|it| it.status.health.get("DestroyHeld").is_some());
    waiting.for_each(|view| context.key_objects.push(&view.object, Routine));
    for report in &sent {
        api.delete_report(report).await?;
    }
    Ok(Next { wake_at, retry: false })
}

fn ledgers_are_in_doubt(context: &Context) -> bool {
    let (world, views) = (&context.world, context.world.catalog.key_objects.all());
    views.iter().any(|view| view.stamp.is_some() && world.index().ledger_of(view).is_none())
}

async fn add_to_tally(
    context: &Context,
    ledger: &Ledger,
    id: &str,
    reports: &[&Report],
) -> Result<(), Error> {
    let (world, Header { owner, site, .. }) = (&context.world, &ledger.header);
    let (stored, header) =
        (world.index().tally_of(id), Header::new(id.into(), owner.clone(), site.clone()));
    let mut tally = match stored.as_ref().map(|stored| &stored.record) {
        Some(Ok(tally)) => tally.clone(),
        // It is left alone, and its ledger's count is never complete.
        Some(Err(_)) => return Ok(()),
        None => Tally::new(header.clone()),
    };
    // It follows a rename or a restore.
    *keywright_keys::Owned::header_mut(&mut tally) = header;
    let valid = ledger.versions.iter().filter(|it| it.state == State::Valid);
    let valid: BTreeSet<&str> = valid.map(|it| it.key.id.as_str()).collect();
    tally.add(reports, |id| valid.contains(id));
    world.cluster_api().save(stored.as_ref(), &tally).await.map(drop)
}
