//! Asks a backend about each of its keys, one after another, to find lost versions.

use std::{
    collections::HashMap,
    sync::{Arc, Weak},
};

use keywright_keys::{Duration, ObjectRef};
use keywright_providers::Error;
use keywright_store::World;
use parking_lot::Mutex;
use tokio::{task::JoinSet, time::sleep};

use crate::{Context, key_object::Finding, queue::Urgency};

/// One task for each provider, so that a slow backend delays no other. A set ends its task when
/// it is dropped.
#[derive(Default)]
pub(crate) struct KeyScans(Mutex<HashMap<String, (Duration, JoinSet<()>)>>);

impl KeyScans {
    pub(super) fn keep(&self, context: &Arc<Context>, provider: &str, every: Duration) {
        let mut key_scans = self.0.lock();
        let is_running = |(period, task): &mut (Duration, JoinSet<()>)| {
            *period == every && task.try_join_next().is_none()
        };
        if !key_scans.get_mut(provider).is_some_and(is_running) {
            let mut task = JoinSet::new();
            let world = context.world.clone();
            task.spawn(key_scan(Arc::downgrade(context), world, provider.to_owned(), every));
            key_scans.insert(provider.to_owned(), (every, task));
        }
    }

    pub(super) fn stop(&self, provider: &str) {
        self.0.lock().remove(provider);
    }
}

async fn key_scan(context: Weak<Context>, world: Arc<World>, provider: String, every: Duration) {
    let period = std::time::Duration::from(every);
    // A restart costs no call for each key.
    sleep(period).await;
    for round in 0u64.. {
        let mut keys = Vec::new();
        world.index().each_ledger(|ledger| {
            let watched = ledger.versions.iter().filter(|version| version.key.provider == provider);
            keys.extend(
                watched
                    .filter(|version| version.needs_private_part())
                    .map(|version| (ledger.header.owner.clone(), version.key.id.clone())),
            );
        });
        let pace = (period / (keys.len() as u32 + 1)).max(QUICKEST_PACE);
        for (owner, id) in keys {
            let (checked, ()) = tokio::join!(check(&world, &owner, &id, round == 0), sleep(pace));
            let Some(context) = context.upgrade() else { return };
            let finding = match checked {
                Ok(finding) => finding,
                Err(Error::Stall(problem)) => Some(Finding::Obstacle(problem)),
                // An outage is in the provider's status already.
                Err(_) => continue,
            };
            if context.rings.findings.report(&owner, id, finding) {
                context.key_objects.push(&owner, Urgency::Urgent);
            }
        }
        sleep(pace).await;
    }
}

/// What the ledger should say of a version's loss, if that is not what it says.
async fn check(
    world: &World,
    owner: &ObjectRef,
    id: &str,
    is_first_round: bool,
) -> Result<Option<Finding>, Error> {
    let stored =
        world.catalog.key_objects.get(owner).and_then(|view| world.index().ledger_of(&view));
    let Some(ledger) = stored.as_ref().and_then(|stored| stored.record.as_ref().ok()) else {
        return Ok(None);
    };
    let volumes = world.index().volumes_of(ledger);
    let mut parts = [ledger].into_iter().chain(volumes.iter().flat_map(|volume| &volume.record));
    let Some(version) =
        parts.find_map(|part| part.version(id)).filter(|it| it.needs_private_part())
    else {
        return Ok(None);
    };
    let Some(handle) = version.material.handle() else { return Ok(None) };
    let provider = world.custody().provider_of(&version.key).map_err(Error::Stall)?;
    let found = provider.inspect(&version.key, handle).await?;
    if found != version.lost {
        // One of a service's servers may lag behind the others.
        sleep(SECOND_LOOK).await;
        return Ok((provider.inspect(&version.key, handle).await? == found)
            .then_some(Finding::Loss(found)));
    }
    let may_have_twins = is_first_round || world.now() < version.created_at + Duration::hours(1);
    if found.is_none() && may_have_twins && ledger.header.site.cluster == world.cluster {
        provider.tidy(&version.key, handle).await?;
    }
    Ok(None)
}

const QUICKEST_PACE: std::time::Duration = std::time::Duration::from_millis(100);
const SECOND_LOOK: std::time::Duration = std::time::Duration::from_secs(1);
