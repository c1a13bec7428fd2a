//! The operator's controllers, one for each resource. A pass reads the caches, asks `keys` for a
//! plan, carries it out and writes the object's status.
//!
//! ```text
//! KeyProvider --> KeyObject --> ledger --> SigningProfile --> ConfigMaps --> history
//!                     ^                                                         |
//!                     +--------------- what is published, since when -----------+
//! ```

mod budget;
mod clock;
mod config_maps;
mod conflicts;
mod events;
mod key_object;
mod key_policy;
mod key_provider;
mod metrics;
mod namespace;
mod patch;
mod profile;
mod queue;
mod right_of_way;
mod stores;
mod tallies;
mod terms;
mod triggers;

use std::{collections::BTreeSet, sync::Arc};

use keywright_crds::names;
use keywright_keys::{Margins, ObjectRef, jwks::Files, tally::Coverage};
use keywright_store::{Cache, Clock, Published, Watch, World};
use kube::Api;
use parking_lot::Mutex;
use tokio::sync::watch;

use self::{
    budget::Budget,
    conflicts::Conflicts,
    events::Events,
    key_object::{ExportedSecret, OfferedSecret, Rings},
    key_provider::KeyScans,
    profile::{Unions, WorkPermits},
    queue::Queue,
    right_of_way::RightOfWay,
    stores::Workers,
};
pub use self::{budget::Limits, metrics::Metrics, terms::Terms};

/// What the controllers are told at the start.
#[derive(Clone)]
pub struct Settings {
    /// Allowances for skew and staleness.
    pub margins: Margins,
    /// This replica's name, for events.
    pub instance: String,
    /// Whether keys may be imported and exported, which takes access to everyone's Secrets.
    pub uses_secrets: bool,
    /// The data of each namespace's `keywright-ca`, once there is an authority.
    pub signer_files: watch::Receiver<Files>,
    /// Where work is counted.
    pub metrics: Metrics,
}

/// Reconciles for as long as it is polled. Dropping it stops all its work.
pub async fn run(world: Arc<World>, settings: Settings) {
    run_within(world, settings, Limits::default()).await;
}

/// As [`run`], with other limits.
pub async fn run_within(world: Arc<World>, settings: Settings, limits: Limits) {
    let Settings { margins, instance, uses_secrets, signer_files, metrics } = settings;
    let _term = metrics.begin_term();
    let context = Arc::new(Context {
        clock: Clock::new(&world, margins),
        events: Events::new(&instance),
        instance,
        budget: Budget::new(limits),
        conflicts: Conflicts::default(),
        world,
        margins,
        uses_secrets,
        signer_files,
        metrics,
        config_maps: Cache::default(),
        offered: Cache::default(),
        exported: Cache::default(),
        namespaces: Queue::default(),
        providers: Queue::default(),
        key_objects: Queue::default(),
        profiles: Queue::of_width(profile::UNDER_WAY),
        stores: Queue::default(),
        policies: Queue::default(),
        tallies: Queue::default(),
        coverage: Mutex::default(),
        workers: Workers::default(),
        permits: WorkPermits::default(),
        right_of_way: RightOfWay::default(),
        rings: Rings::default(),
        key_scans: KeyScans::default(),
        trials: key_provider::Trials::default(),
        unions: Unions::default(),
        unrecorded: Mutex::default(),
    });
    tokio::join!(context.follow(), work(&context), context.events.send(&context.world));
}

async fn work(context: &Arc<Context>) {
    // A replica that was cut off may lack what the last leader wrote, such as a revocation.
    let world = &context.world;
    tokio::join!(world.catch_up(), world.catch_up_on_policies(), context.config_maps.synced());
    if context.uses_secrets {
        tokio::join!(context.offered.synced(), context.exported.synced());
    }
    triggers::install(context);
    tracing::info!("the controllers are running");
    tokio::join!(
        clock::watch(context),
        stores::run(context),
        tallies::run(context),
        context
            .policies
            .run("KeyPolicy", context, |object, _| key_policy::reconcile(context.clone(), object)),
        namespace::wake_on_new_files(context),
        key_provider::wake_on_devices(context),
        context
            .namespaces
            .run("Namespace", context, |object, _| namespace::reconcile(context.clone(), object)),
        context.providers.run("KeyProvider", context, |object, _| key_provider::reconcile(
            context.clone(),
            object
        )),
        context.key_objects.run("KeyObject", context, |object, urgency| key_object::reconcile(
            context.clone(),
            object,
            urgency
        )),
        context.profiles.run("SigningProfile", context, |object, urgency| profile::reconcile(
            context.clone(),
            object,
            urgency
        )),
    );
}

/// What the reconcilers share during one term as leader.
struct Context {
    world: Arc<World>,
    /// The name under which this replica holds the Lease.
    instance: String,
    margins: Margins,
    clock: Clock,
    budget: Budget,
    conflicts: Conflicts,
    uses_secrets: bool,
    signer_files: watch::Receiver<Files>,
    metrics: Metrics,
    events: Events,
    config_maps: Cache<Published>,
    offered: Cache<OfferedSecret>,
    exported: Cache<ExportedSecret>,
    namespaces: Queue,
    providers: Queue,
    key_objects: Queue,
    profiles: Queue,
    stores: Queue,
    policies: Queue,
    tallies: Queue,
    /// As this term has last stored it. Until then it covers nothing.
    coverage: Mutex<Coverage>,
    workers: Workers,
    permits: WorkPermits,
    right_of_way: RightOfWay,
    rings: Rings,
    key_scans: KeyScans,
    trials: key_provider::Trials,
    unions: Unions,
    /// The profiles that have a ConfigMap and no history. Every revocation wakes them.
    unrecorded: Mutex<BTreeSet<ObjectRef>>,
}

impl Context {
    /// Follows what only the leader needs.
    async fn follow(&self) {
        let (client, world) = (&self.world.client, self.world.clone());
        world.read_together(&self.config_maps);
        world.read_together(&self.offered);
        world.read_together(&self.exported);
        // Only the histories tell which ConfigMaps are ours.
        world.histories.synced().await;
        self.config_maps.trim_with(move |map| config_maps::trim(&world, map));
        let kinds = [config_maps::JWKS, config_maps::UNION, config_maps::CA].join(",");
        let secrets = async {
            if self.uses_secrets {
                tokio::join!(
                    self.offered.follow(
                        "Secrets to import",
                        Api::all(client.clone()),
                        Watch::of_labels(format!("{}=true", names::IMPORT))
                    ),
                    self.exported.follow(
                        "exported Secrets",
                        Api::all(client.clone()),
                        Watch::of_kinds(key_object::EXPORT).in_small_pages()
                    ),
                );
            }
        };
        tokio::join!(
            self.config_maps.follow(
                "ConfigMaps",
                Api::all(client.clone()),
                Watch::of_kinds(&kinds).in_small_pages()
            ),
            secrets
        );
    }
}
