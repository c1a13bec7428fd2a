//! Makes a plan's calls to backends in the background, so that a slow backend delays no pass. A
//! later pass records the outcomes.

use std::{
    collections::{BTreeMap, HashMap},
    mem::{Discriminant, discriminant},
    sync::{Arc, Weak},
    time::Duration,
};

use keywright_crds::{DeviceStatus, KeyProviderSpec};
use keywright_keys::{
    ObjectRef, Problem, Reason,
    ledger::{Blueprint, Ledger, Loss},
    lifecycle::{Action, Outcome},
};
use keywright_providers::{Creation, Error};
use keywright_store::World;
use parking_lot::Mutex;
use tokio::{task::AbortHandle, time::Instant};

use super::{
    backend_problem,
    key_fetch::surviving,
    late_keys::{Order, Stopwatch, clear_away},
};
use crate::{
    Context,
    queue::{Urgency, backoff},
};

/// The jobs of each KeyObject, by version id.
#[derive(Default)]
pub(super) struct Jobs(Mutex<HashMap<ObjectRef, BTreeMap<String, Job>>>);

struct Job {
    action: Discriminant<Action>,
    progress: Progress,
    /// Whether a call is in flight, be it the first or one that is tried again.
    is_calling: bool,
    task: AbortHandle,
}

enum Progress {
    Running,
    /// It has succeeded, and is done once more after a pause.
    Resting,
    /// It goes on trying.
    Failing(Problem),
    Done(Outcome),
}

impl Jobs {
    /// What has been done. A ring's keys are handed over together, so that they go into one write.
    /// An outcome is kept until a stored plan no longer asks for it.
    pub(super) fn outcomes(&self, owner: &ObjectRef) -> Vec<(String, Outcome)> {
        let all = self.0.lock();
        let jobs = || all.get(owner).into_iter().flatten();
        if jobs().any(|(_, job)| matches!(job.progress, Progress::Running)) {
            return Vec::new();
        }
        let done = jobs().filter_map(|(id, job)| match &job.progress {
            Progress::Done(outcome) => Some((id.clone(), outcome.clone())),
            Progress::Running | Progress::Resting | Progress::Failing(_) => None,
        });
        done.collect()
    }

    /// Makes the jobs those of a stored plan, and returns what keeps one from succeeding.
    pub(super) fn start(
        &self,
        context: &Arc<Context>,
        ledger: &Ledger,
        actions: &[Action],
        is_destroyed_with_owner: bool,
    ) -> Option<Problem> {
        let owner = &ledger.header.owner;
        let mut all = self.0.lock();
        let mut jobs = all.remove(owner).unwrap_or_default();
        // A call in flight is never cut short: what it makes must exist before it is cleaned up.
        jobs.retain(|id, job| {
            job.is_calling
                || matches!(job.progress, Progress::Running)
                || actions
                    .iter()
                    .any(|action| action.key().id == *id && discriminant(action) == job.action)
        });
        for action in actions {
            jobs.entry(action.key().id.clone()).or_insert_with(|| {
                let avoid_device = ledger
                    .active(&action.key().name, context.world.now())
                    .and_then(|active| active.device.clone());
                let grace = Duration::from(context.margins.total()).min(LONGEST_GRACE);
                let is_new = ledger.version(&action.key().id).is_some_and(|version| {
                    version.lost.is_none()
                        && context.world.now() < version.created_at + context.margins.total()
                });
                let (key, ledger) = (action.key().clone(), ledger.header.clone());
                let order = Order { key, ledger, is_destroyed_with_owner, grace };
                let details = Details { avoid_device, order, is_new };
                let task = tokio::spawn(work(
                    Arc::downgrade(context),
                    owner.clone(),
                    action.clone(),
                    details,
                ));
                Job {
                    action: discriminant(action),
                    progress: Progress::Running,
                    is_calling: false,
                    task: task.abort_handle(),
                }
            });
        }
        let failing =
            actions.iter().find_map(|action| match &jobs.get(&action.key().id)?.progress {
                Progress::Failing(problem) => Some(problem.clone().at(action.key())),
                Progress::Running | Progress::Resting | Progress::Done(_) => None,
            });
        if !jobs.is_empty() {
            all.insert(owner.clone(), jobs);
        }
        failing
    }

    pub(super) fn forget(&self, owner: &ObjectRef) {
        self.0.lock().remove(owner);
    }

    /// Changes a job, and says whether it is still there.
    fn change(&self, owner: &ObjectRef, action: &Action, change: impl FnOnce(&mut Job)) -> bool {
        let mut all = self.0.lock();
        let job = all.get_mut(owner).and_then(|jobs| jobs.get_mut(&action.key().id));
        job.filter(|job| job.action == discriminant(action)).map(change).is_some()
    }
}

impl Drop for Job {
    fn drop(&mut self) {
        self.task.abort();
    }
}

struct Details {
    avoid_device: Option<String>,
    order: Order,
    /// Whether the version is so new that a former leader's request for it may be on its way.
    is_new: bool,
}

/// Holds the context only weakly, so that the end of a term as leader drops the job.
async fn work(context: Weak<Context>, owner: ObjectRef, action: Action, details: Details) {
    let Details { avoid_device, order, is_new } = details;
    let grace = order.grace;
    let mut has_rested = false;
    for delay in backoff() {
        let begins = |context: &Arc<Context>| {
            context.rings.jobs.change(&owner, &action, |job| job.is_calling = true)
        };
        let Some(world) = context.upgrade().filter(begins).map(|it| it.world.clone()) else {
            return;
        };
        let attempt = async {
            let provider = world.custody().provider_of(action.key()).map_err(Error::Stall)?;
            let mut _stopwatch = None;
            if let Action::Create(key) = &action
                && !key.backend.keeps_keys_in_ledger()
            {
                _stopwatch = Some(Stopwatch::start(&world, &order));
                check_still_wanted(&world, &owner, key, grace).await?;
            }
            match &action {
                Action::Create(key) => provider
                    .create(Creation { key, owner: &owner, avoid_device: avoid_device.as_deref() })
                    .await
                    .map(Outcome::Created),
                Action::Abandon(key) => provider.abandon(key).await.map(|()| Outcome::Abandoned),
                Action::Disable(key, handle) => {
                    provider.disable(key, handle).await.map(|()| Outcome::Disabled)
                }
                Action::Enable(key, handle) => {
                    provider.enable(key, handle).await.map(|()| Outcome::Enabled)
                }
                Action::Destroy(key, handle) => {
                    provider.destroy(key, handle).await.map(|()| Outcome::Destroyed)
                }
            }
        };
        let (before, outcome) = (conditions(&world, action.key()), surviving(attempt).await);
        let is_hopeless = matches!(&outcome, Err(Error::Stall(problem))
            if matches!(problem.reason, Reason::UnsupportedAlgorithm | Reason::WeakKey));
        let (progress, pause) = match outcome {
            // The intent stays in the ledger meanwhile, so a crash does not skip the second time.
            Ok(Outcome::Abandoned) if !has_rested => {
                has_rested = true;
                (Progress::Resting, Some(grace))
            }
            Ok(outcome) => {
                if outcome == Outcome::Destroyed && is_new {
                    // A former leader's request may yet make it anew.
                    tokio::spawn(clear_away(world.clone(), order.clone()));
                }
                (Progress::Done(outcome), None)
            }
            // The pause keeps a backend that spoils every key from being asked for many.
            Err(Error::Stall(problem)) if problem.reason == Reason::KeyLost => {
                match std::mem::replace(&mut has_rested, true) {
                    false => (Progress::Failing(problem), Some(grace)),
                    true => (Progress::Done(Outcome::Inspected(Some(Loss::Deleted))), None),
                }
            }
            Err(Error::Wait { after, .. }) => (Progress::Running, Some(after)),
            Err(error) => (Progress::Failing(backend_problem(error)), Some(delay)),
        };
        if let Some(context) = context.upgrade() {
            let report = |job: &mut Job| (job.progress, job.is_calling) = (progress, false);
            context.rings.jobs.change(&owner, &action, report);
            context.key_objects.push(&owner, Urgency::Routine);
        }
        match pause {
            Some(pause) => tokio::time::sleep(pause).await,
            None => return,
        }
        // The backend would say the same again, and a device may take minutes over saying it.
        while is_hopeless && conditions(&world, action.key()) == before {
            tokio::time::sleep(Duration::from_secs(2)).await;
        }
    }
}

/// What has to change before a key that cannot be made is worth another try.
fn conditions(world: &World, key: &Blueprint) -> Option<(KeyProviderSpec, Vec<DeviceStatus>)> {
    let view = world.catalog.providers.get(&ObjectRef::cluster(&key.provider))?;
    Some((view.spec.clone().ok()?, view.status.devices.clone()))
}

/// Reads the ledger afresh. An answer from before a pause of this process does not count, since
/// another leader may have given the key up meanwhile.
async fn check_still_wanted(
    world: &World,
    owner: &ObjectRef,
    key: &Blueprint,
    grace: Duration,
) -> Result<(), Error> {
    let asked_at = Instant::now();
    let is_wanted = world.cluster_api().still_wants(owner, &key.id).await;
    if !is_wanted.map_err(|error| Error::Stall(error.into()))? {
        return Err(Error::Retry("the ledger no longer asks for this key".into()));
    }
    if asked_at.elapsed() > (grace / 2).max(Duration::from_secs(5)) {
        return Err(Error::Retry("the ledger took too long to read".into()));
    }
    Ok(())
}

/// Longer than any call to a backend may take.
const LONGEST_GRACE: Duration = Duration::from_secs(90);
