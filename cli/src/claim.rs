//! `keywright claim`.

use anyhow::Context;
use clap::Args;
use k8s_openapi::api::core::v1::Namespace;
use keywright_crds::KeyObjectSpec;
use keywright_keys::{ObjectRef, ledger::Ledger};
use keywright_store::{Cached, Error, NamespaceView, World, api};
use kube::Api;

use crate::{Connection, Exit, connection, objects, output::say};

#[derive(Args)]
pub struct Options {
    /// The KeyObject
    #[arg(value_parser = connection::name)]
    name: String,
    /// Say what would be merged, and change nothing
    #[arg(long)]
    dry_run: bool,
}

pub(crate) async fn run(connection: &Connection, options: Options) -> anyhow::Result<Exit> {
    let world = connection.world().await?;
    let object = connection::object(&world.client, &options.name);
    let mut attempts = 0;
    let lines = loop {
        attempts += 1;
        match attempt(&world, &object, options.dry_run).await {
            // The operator writes the same ledger.
            Err(error) if attempts < 10 && error.downcast_ref() == Some(&Error::Conflict) => {}
            other => break other?,
        }
    };
    say(lines.join("\n"))?;
    Ok(Exit::Yes)
}

async fn attempt(world: &World, object: &ObjectRef, dry_run: bool) -> anyhow::Result<Vec<String>> {
    let view = objects::get::<KeyObjectSpec>(&world.client, object).await?;
    let namespace = NamespaceView::read(
        api::call(Api::<Namespace>::all(world.client.clone()).get(&object.namespace)).await?,
        None,
    );
    world
        .load::<Ledger>()
        .await
        .context("cannot read the ledgers, which takes an administrator")?;
    let lookup = world.lookup::<Ledger>(object, &namespace.uid, view.stamp.as_deref());
    let ledgers = [lookup.own, lookup.earlier].concat();
    anyhow::ensure!(
        !ledgers.is_empty(),
        "the namespace {} has no ledger of {object}; restore its Secret first",
        world.namespace
    );

    let mut lines = Vec::new();
    for stored in &ledgers {
        let ledger =
            stored.record.as_ref().map_err(|problem| anyhow::anyhow!("{}", problem.message))?;
        let origin = match &ledger.header.site {
            site if *site == world.site(&namespace) && ledgers.len() == 1 => {
                return Ok(vec![format!("{object} has its ledger; there is nothing to claim.")]);
            }
            site if site.cluster != world.cluster => "made in another cluster",
            site if site.namespace_uid != namespace.uid => {
                "left by an earlier namespace of this name"
            }
            _ => "its present ledger",
        };
        lines.push(format!("{}: {} versions, {origin}", stored.secret, ledger.versions.len()));
    }
    if dry_run {
        lines.push(format!("Without --dry-run, these become the ledger of {object}."));
    } else {
        let stored =
            world.unite_ledgers(&world.confirm(&view, &namespace).await?, &ledgers, true).await?;
        lines.push(format!("Claimed: {object} now has these keys, in {}.", stored.secret));
    }
    Ok(lines)
}
