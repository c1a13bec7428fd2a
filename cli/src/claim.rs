//! `keywright claim`.

use anyhow::Context;
use clap::Args;
use k8s_openapi::api::core::v1::Namespace;
use keywright_crds::{JwksStoreSpec, KeyObjectSpec, names};
use keywright_keys::{ObjectRef, ledger::Ledger, stores::Writer};
use keywright_store::{Cached, Error, NamespaceView, StoreView, World, api};
use kube::Api;

use crate::{Connection, Exit, connection, objects, output::say};

#[derive(Args)]
pub struct Options {
    /// The KeyObject
    #[arg(value_parser = connection::name, required_unless_present_any = ["all", "store"])]
    name: Option<String>,
    /// A JWKSStore, in which this cluster takes over what a retired one has written
    #[arg(long, value_parser = connection::name, conflicts_with_all = ["name", "all"], value_name = "NAME")]
    store: Option<String>,
    /// Every KeyObject whose own ledger was made in another cluster; no earlier ledger is merged
    #[arg(long, conflicts_with = "name")]
    all: bool,
    /// With --all, in every namespace, and every JWKSStore that another cluster has written
    #[arg(long, short = 'A', requires = "all", conflicts_with = "name")]
    all_namespaces: bool,
    /// Say what would be merged, and change nothing
    #[arg(long)]
    dry_run: bool,
}

pub(crate) async fn run(connection: &Connection, options: Options) -> anyhow::Result<Exit> {
    let world = connection.world().await?;
    if let Some(store) = &options.store {
        let view = objects::get(&world.client, &ObjectRef::cluster(store)).await?;
        return claim_store(&world, &view, options.dry_run).await.map(|()| Exit::Yes);
    }
    let Some(name) = &options.name else { return all(&world, &options).await };
    let object = connection::object(&world.client, name);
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

/// Makes a restored cluster the owner of the keys that its objects have already.
async fn all(world: &World, options: &Options) -> anyhow::Result<Exit> {
    let mut count = 0;
    for _ in 0..10 {
        world
            .cluster_api()
            .load_all()
            .await
            .context("cannot read the ledgers, which takes an administrator")?;
        let views = match options.all_namespaces {
            true => world.catalog.key_objects.all(),
            false => world.catalog.key_objects.within(world.client.default_namespace()),
        };
        let mut is_complete = true;
        for view in views {
            let Some(namespace) = world.catalog.namespace(&view.object.namespace) else { continue };
            for stored in world
                .index()
                .lookup::<Ledger>(&view.object, &namespace.uid, view.stamp.as_deref())
                .own
            {
                let foreign = stored
                    .record
                    .as_ref()
                    .ok()
                    .filter(|ledger| ledger.header.site.cluster != world.cluster);
                let Some(mut ledger) = foreign.cloned() else { continue };
                if !options.dry_run {
                    ledger.header.site.cluster.clone_from(&world.cluster);
                    match world.cluster_api().save(Some(&stored), &ledger).await {
                        Err(Error::Conflict) => {
                            is_complete = false;
                            continue;
                        }
                        other => other?,
                    };
                }
                say(view.object.to_string())?;
                count += 1;
            }
        }
        if is_complete {
            let verb = if options.dry_run { "Without --dry-run, it claims" } else { "Claimed" };
            say(format!("{verb} {count} ledgers of another cluster."))?;
            world.cluster_api().load_stores().await?;
            for view in world.catalog.stores.all().iter().filter(|_| options.all_namespaces) {
                if objects::readiness(&view.status.health)[1] == "StoreConflict" {
                    claim_store(world, view, options.dry_run).await?;
                }
            }
            return Ok(Exit::Yes);
        }
    }
    Err(Error::Conflict.into())
}

async fn claim_store(world: &World, view: &StoreView, dry_run: bool) -> anyhow::Result<()> {
    let (store, life) = (&view.object, Writer::CLAIM_LIFE);
    if dry_run {
        return say(format!("Without --dry-run, it claims the JWKSStore {store}."));
    }
    let claim = format!("{}@{}", world.cluster, api::now());
    objects::annotate::<JwksStoreSpec>(&world.client, store, names::CLAIM, |_| claim.clone())
        .await?;
    say(format!(
        "Claimed the JWKSStore {store}. For {life}, this cluster takes over the files of its \
         profiles there, and the cluster that wrote them stops."
    ))
}

async fn attempt(world: &World, object: &ObjectRef, dry_run: bool) -> anyhow::Result<Vec<String>> {
    let view = objects::get::<KeyObjectSpec>(&world.client, object).await?;
    let namespace = NamespaceView::read(
        api::call(Api::<Namespace>::all(world.client.clone()).get(&object.namespace)).await?,
        None,
    );
    world
        .cluster_api()
        .load::<Ledger>()
        .await
        .context("cannot read the ledgers, which takes an administrator")?;
    let lookup = world.index().lookup::<Ledger>(object, &namespace.uid, view.stamp.as_deref());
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
            site if *site == world.index().site(&namespace) && ledgers.len() == 1 => {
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
        let stored = world
            .cluster_api()
            .unite_ledgers(&world.cluster_api().confirm(&view, &namespace).await?, &ledgers, true)
            .await?;
        lines.push(format!("Claimed: {object} now has these keys, in {}.", stored.secret));
    }
    Ok(lines)
}
