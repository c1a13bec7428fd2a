//! The controller for JWKSStores. It keeps a store's identity and status, and one [`Worker`] for it.
//!
//! ```text
//! profile's pass --> history --> worker --> bucket
//!       ^                           |
//!       +--------- Reading ---------+
//! ```
//!
//! A profile's pass never calls a bucket. So a store that is slow holds up neither a ConfigMap nor
//! another store.

mod identity;
mod listing;
mod probe;
mod profiles;
mod rosters;
mod sync;
mod worker;

use std::{collections::BTreeMap, sync::Arc};

use keywright_crds::{JwksStoreStatus, Verdict};
use keywright_keys::{Duration, ObjectRef, Problem, Reason, shortened};
use keywright_store::{Error, Link, Signatory, StoreView};
use parking_lot::Mutex;
use tokio::{sync::Notify, task::JoinSet};

use self::worker::Worker;
use crate::{
    Context, patch,
    queue::{Next, Urgency},
};

/// The worker of each store, or why it has none.
#[derive(Default)]
pub(crate) struct Workers {
    all: Mutex<BTreeMap<String, Result<Arc<Worker>, Problem>>>,
    changed: Notify,
}

impl Workers {
    fn get(&self, store: &str) -> Option<Result<Arc<Worker>, Problem>> {
        self.all.lock().get(store).cloned()
    }

    fn set(&self, context: &Context, store: &str, worker: Option<Result<Arc<Worker>, Problem>>) {
        match worker {
            Some(worker) => self.all.lock().insert(store.to_owned(), worker),
            None => self.all.lock().remove(store),
        };
        self.changed.notify_one();
        context.wake_profiles_at(store);
    }

    /// The tasks are kept here and not in the context, which they hold. So they end with the term.
    async fn run(&self, context: &Arc<Context>) {
        let mut running: Vec<(Arc<Worker>, JoinSet<()>)> = Vec::new();
        loop {
            self.changed.notified().await;
            let wanted: Vec<Arc<Worker>> = self.all.lock().values().flatten().cloned().collect();
            running.retain(|(worker, _)| wanted.iter().any(|it| Arc::ptr_eq(it, worker)));
            for worker in wanted {
                if running.iter().all(|(it, _)| !Arc::ptr_eq(it, &worker)) {
                    let mut task = JoinSet::new();
                    task.spawn(worker.clone().run(context.clone()));
                    running.push((worker, task));
                }
            }
        }
    }
}

/// Works for as long as it is polled.
pub(crate) async fn run(context: &Arc<Context>) {
    let world = &context.world;
    world.catch_up_on_stores().await;
    world
        .catalog
        .stores
        .all()
        .iter()
        .for_each(|it| context.stores.push(&it.object, Urgency::Routine));
    // Until now, their passes could not tell whether a store exists.
    for stored in world.histories.all() {
        if stored.record.as_ref().is_ok_and(|history| !history.stores.is_empty()) {
            context.profiles.push(&stored.owner, Urgency::Routine);
        }
    }
    let passes = context.stores.run("JWKSStore", context, |it, _| reconcile(context.clone(), it));
    tokio::join!(biased; passes, context.workers.run(context));
}

async fn reconcile(context: Arc<Context>, object: ObjectRef) -> Result<Next, Error> {
    let (world, stores) = (&context.world, &context.world.catalog.stores);
    world.settled().await;
    let Some(view) = stores.get(&object) else {
        context.workers.set(&context, &object.name, None);
        return Ok(Next::default());
    };
    let in_use = view.deleting.then(|| in_use(&context, &object.name)).flatten();
    if view.deleting && in_use.is_none() {
        return patch::in_use(&context, stores, view, false).await.map(|_| Next::default());
    }
    // The worker starts even if these fail, since it may have a revocation to publish.
    let tended = identity::tend(&context, &view).await;
    let worker = keep_worker(&context, &view);
    tended?;
    let view =
        if view.deleting { view } else { patch::in_use(&context, stores, view, true).await? };

    let health = match &worker {
        Ok(worker) => worker.health(&context),
        Err(problem) => Some((Some(problem.clone()), Vec::new())),
    };
    // The worker wakes this pass once it has heard from the bucket.
    if let Some((trouble, mut warnings)) = health {
        warnings.extend(in_use);
        let ready = || Verdict::ready("Available", "the bucket answers, and keeps to conditions");
        let verdict = trouble.map_or_else(ready, verdict);
        let signatory = Signatory::new(&world.index().identities_of(&object));
        let mut identities = signatory.names().into_iter().map(str::to_owned);
        let mut status = JwksStoreStatus::default();
        status.health = view.status.health.next(view.generation, &verdict, &warnings, world.now());
        (status.identity, status.former_identities) = (identities.next(), identities.collect());
        patch::status(&context, stores, &view, &status).await?;
        context.events.troubles(&view, &view.status.health, &status.health);
    }
    Ok(Next { wake_at: view.deleting.then(|| world.now() + RELEASE_DELAY), retry: false })
}

/// Whether a store's problem may pass by itself.
pub(crate) fn verdict(problem: Problem) -> Verdict {
    match problem.reason {
        Reason::Creating
        | Reason::CredentialsNotFound
        | Reason::ClockSkewed
        | Reason::PeerSilent
        | Reason::StoreNotFound
        | Reason::StoreUnavailable => Verdict::Reconciling(problem),
        _ => Verdict::Stalled(problem),
    }
}

fn keep_worker(context: &Context, view: &Arc<StoreView>) -> Result<Arc<Worker>, Problem> {
    let (name, earlier) = (&view.object.name, context.workers.get(&view.object.name));
    if let Some(Ok(worker)) = &earlier
        && worker.serves(&context.world, view)
    {
        return Ok(worker.clone());
    }
    let worker = Worker::new(&context.world, view).map(Arc::new);
    if worker.as_ref().err().is_none_or(|it| earlier.and_then(Result::err).as_ref() != Some(it)) {
        context.workers.set(context, name, Some(worker.clone()));
    }
    worker
}

/// Why a store cannot go yet: its readers are still owed keys and revocations.
fn in_use(context: &Context, name: &str) -> Option<Problem> {
    let histories = context.world.histories.linked(Link::store(name));
    let profiles: Vec<String> = histories.iter().map(|stored| stored.owner.to_string()).collect();
    let message = format!(
        "it stays until no profile names it and their tokens have expired; take it off \
         spec.publish.stores of {}",
        shortened(&profiles.join(", "), 300)
    );
    (!profiles.is_empty()).then(|| Problem::new(Reason::StoreInUse, message))
}

/// How often a deleted store is looked at, to see whether it is still in use.
const RELEASE_DELAY: Duration = Duration::seconds(2);
