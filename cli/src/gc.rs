//! `keywright gc`.

use std::sync::Arc;

use anyhow::{Context, bail, ensure};
use clap::Args;
use keywright_crds::{KeyObjectSpec, KeyProviderSpec};
use keywright_keys::{
    Duration, Margins, ObjectRef,
    certificate::Certificate,
    ledger::{Ledger, Material},
    lifecycle::{self, Action, Desired, Input, Outcome, Publication, Requests},
    profile::History,
    sealing::Keyring,
};
use keywright_store::{Link, Spec, Stored, Watch, World, api};
use serde_json::json;

use crate::{
    Connection, Exit, connection, objects,
    output::{Output, confirm, note, table},
};

#[derive(Args)]
pub struct Options {
    /// Only the ledgers of the deleted KeyObjects with these names
    #[arg(value_parser = connection::name)]
    names: Vec<String>,
    /// Look in every namespace, deleted ones included
    #[arg(long, short = 'A')]
    all_namespaces: bool,
    /// Destroy the keys of the listed ledgers, for good
    #[arg(long)]
    destroy: bool,
    /// Do not ask first
    #[arg(long, short, requires = "destroy")]
    yes: bool,
    #[command(flatten)]
    output: Output,
}

pub(crate) async fn run(connection: &Connection, options: Options) -> anyhow::Result<Exit> {
    let world = connection.world().await?;
    world
        .cluster_api()
        .load_all()
        .await
        .context("cannot read the ledgers, which takes an administrator")?;
    let is_asked = |owner: &ObjectRef| {
        (options.all_namespaces || owner.namespace == world.client.default_namespace())
            && (options.names.is_empty() || options.names.iter().any(|name| *name == owner.name))
    };
    let all = world.ledgers.all();
    let readable = all
        .iter()
        .filter(|stored| is_asked(&stored.owner))
        .filter_map(|stored| Some((stored, stored.record.as_ref().ok()?)));
    // One that is left only for its revocations has nothing to collect.
    let orphans: Vec<_> = readable
        .filter(|(stored, ledger)| {
            is_orphan(&world, stored) && !(ledger.is_emptied() && has_revocations(ledger))
        })
        .collect();
    if let Some(name) = options
        .names
        .iter()
        .find(|name| orphans.iter().all(|(stored, _)| stored.owner.name != **name))
    {
        bail!("no deleted KeyObject named {name} has left a ledger here");
    }
    let keys = |ledger: &Ledger| {
        ledger.versions.iter().filter(|version| version.material != Material::Destroyed).count()
    };

    let rows = orphans.iter().map(|(stored, ledger)| {
        let remark = obstacle(&world, ledger).unwrap_or_default();
        vec![
            stored.owner.to_string(),
            keys(ledger).to_string(),
            stored.secret.clone(),
            remark.into(),
        ]
    });
    let text = match orphans.is_empty() {
        true => "No ledgers of deleted objects here; try -n or -A.".to_owned(),
        false => table(&["KEYOBJECT", "KEYS", "LEDGER", ""], &rows.collect::<Vec<_>>()),
    };
    let items = orphans.iter().map(|(stored, ledger)| {
        json!({"namespace": stored.owner.namespace, "name": stored.owner.name, "keys": keys(ledger), "ledger": stored.secret, "keptBecause": obstacle(&world, ledger)})
    });
    options.output.print(&items.collect::<Vec<_>>(), text)?;
    if orphans.is_empty() {
        return Ok(Exit::Yes);
    }
    if !options.destroy {
        note(
            "Applying an object of the same name picks its keys up again. Add --destroy to \
             destroy them instead.",
        );
        return Ok(Exit::Yes);
    }
    if !confirm(
        "What these keys have encrypted can never be read again. Destroy them?",
        options.yes,
    )? {
        return Ok(Exit::No);
    }
    // The question may have waited a long time.
    world.cluster_api().load::<Certificate>().await?;
    world.cluster_api().load::<History>().await?;
    world.cluster_api().load::<Ledger>().await?;
    world
        .backends
        .load(&world.cluster_api().secrets())
        .await
        .context("cannot read the backends' credentials")?;
    let mut exit = Exit::Yes;
    for (stored, ledger) in orphans {
        if let Some(why) = obstacle(&world, ledger) {
            note(format!("Left {}: {why}.", stored.secret));
            exit = Exit::No;
        } else {
            destroy(&world, stored, ledger).await.with_context(|| {
                format!(
                    "cannot destroy {} from here; to have the operator do it, apply the \
                         KeyObject with deletionPolicy: Destroy and delete it",
                    stored.secret
                )
            })?;
            note(format!("Destroyed the keys of {}.", stored.owner));
        }
    }
    Ok(exit)
}

fn is_orphan(world: &World, stored: &Arc<Stored<Ledger>>) -> bool {
    let owner = world
        .catalog
        .key_objects
        .get(&stored.owner)
        .zip(world.catalog.namespace(&stored.owner.namespace));
    owner.is_none_or(|(view, namespace)| {
        let lookup =
            world.index().lookup::<Ledger>(&stored.owner, &namespace.uid, view.stamp.as_deref());
        lookup.earlier.iter().any(|earlier| {
            Arc::ptr_eq(earlier, stored)
                || earlier.record.as_ref().is_ok_and(|ledger| ledger.has_volume(&stored.id))
        })
    })
}

/// Why a ledger is not to be destroyed from here.
fn obstacle(world: &World, ledger: &Ledger) -> Option<&'static str> {
    if ledger.header.site.cluster != world.cluster {
        return Some(
            "another cluster made it and may still use its keys; delete the Secret by hand to \
             forget them",
        );
    }
    if !world.index().keks_in_use(ledger).is_empty() {
        return Some("it is a KEK; take it out of spec.keks, and wait until it seals nothing");
    }
    let histories = world.histories.linked(Link::key_object(&ledger.header.owner));
    let mut entries =
        histories.iter().flat_map(|stored| &stored.record).flat_map(|history| &history.entries);
    let is_owed =
        entries.any(|entry| entry.public_key.is_none() && ledger.version(&entry.version).is_some());
    is_owed.then_some("tokens that only its secret can verify have not expired yet")
}

/// By what is there now. A KEK is in a provider's spec and keyring before it seals any ledger, so
/// the ledgers, which are many, are read again only for a key that a keyring knows.
async fn is_a_kek(world: &World, ledger: &Ledger) -> anyhow::Result<bool> {
    if !ledger.versions.iter().any(|version| version.algorithm().guards_data()) {
        return Ok(false);
    }
    world
        .catalog
        .providers
        .load(&KeyProviderSpec::api(&world.client, ""), &Watch::default())
        .await?;
    world.cluster_api().load::<Keyring>().await?;
    if ledger.versions.iter().any(|it| !world.keyrings.linked(Link::Kek(&it.key.id)).is_empty()) {
        world.cluster_api().load::<Ledger>().await?;
    }
    Ok(!world.index().keks_in_use(ledger).is_empty())
}

fn has_revocations(ledger: &Ledger) -> bool {
    ledger.versions.iter().any(|version| version.revocation.is_some())
}

/// As the operator does under `deletionPolicy: Destroy`. The ledger is stored before each step.
async fn destroy(
    world: &World,
    stored: &Arc<Stored<Ledger>>,
    ledger: &Ledger,
) -> anyhow::Result<()> {
    let known = world
        .catalog
        .key_objects
        .get(&stored.owner)
        .map(|view| (view.uid.clone(), view.stamp.clone()));
    let present = objects::find::<KeyObjectSpec>(&world.client, &stored.owner)
        .await?
        .map(|view| (view.uid, view.stamp));
    ensure!(present == known, "{} has been applied meanwhile", stored.owner);

    ensure!(!is_a_kek(world, ledger).await?, "{} has become a KEK meanwhile", stored.owner);

    let margins = Margins {
        clock_skew: Duration::ZERO,
        signer_staleness: Duration::ZERO,
        mount_lag: Duration::ZERO,
    };
    let (requests, publication) = (Requests::default(), Publication::default());
    let input = Input {
        wish: Desired::Destroy,
        requests: &requests,
        publication: &publication,
        archived: &[],
        cluster: &world.cluster,
        margins,
        now: api::now(),
    };
    let mut plan = lifecycle::plan(ledger, input, &mut keywright_providers::random_id);
    let mut stored = world.cluster_api().save(Some(stored), &plan.ledger).await?;
    for action in &plan.actions {
        let provider = world.custody().provider_of(action.key())?;
        let outcome = match action {
            Action::Abandon(key) => provider.abandon(key).await.map(|()| Outcome::Abandoned)?,
            Action::Destroy(key, handle) => {
                provider.destroy(key, handle).await.map(|()| Outcome::Destroyed)?
            }
            _ => continue,
        };
        plan.ledger.record(&action.key().id, outcome, api::now());
        stored = world.cluster_api().save(Some(&stored), &plan.ledger).await?;
    }
    Ok(world.cluster_api().delete_ledger(&stored).await?)
}
