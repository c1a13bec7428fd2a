//! One reconciler for each resource: observe, ask `keys` for a plan, carry it out, write status.
//!
//! ```text
//! KeyProvider --> KeyObject --> ledger --> SigningProfile --> ConfigMaps --> history
//!                     ^                                                         |
//!                     +--------------- what is published, since when -----------+
//! ```

mod events;
mod key_object;
mod key_provider;
mod patch;
mod profile;
mod queue;
mod triggers;

use std::sync::Arc;

use keywright_keys::Margins;
use keywright_store::{Cache, Published, Watch, World};
use kube::Api;

use self::{
    events::Events, key_object::Rings, key_provider::Patrols, profile::Unions, queue::Queue,
};

/// What the controllers are told at the start.
#[derive(Clone, Debug)]
pub struct Settings {
    /// Allowances for skew and staleness.
    pub margins: Margins,
    /// This replica's name, for events.
    pub instance: String,
}

/// Reconciles for as long as it is polled. Dropping it stops all its work.
pub async fn run(world: Arc<World>, settings: Settings) {
    let context = Arc::new(Context {
        events: Events::new(&settings.instance),
        world,
        margins: settings.margins,
        config_maps: Cache::default(),
        providers: Queue::default(),
        key_objects: Queue::default(),
        profiles: Queue::default(),
        rings: Rings::default(),
        patrols: Patrols::default(),
        unions: Unions::default(),
    });
    let client = &context.world.client;
    let kinds = format!("{},{}", profile::JWKS, profile::UNION);
    let watch =
        context.config_maps.follow("configmaps", Api::all(client.clone()), Watch::of_kinds(&kinds));
    let work = async {
        tokio::join!(context.world.synced(), context.config_maps.synced());
        triggers::install(&context);
        tracing::info!("the controllers are running");
        tokio::join!(
            context
                .providers
                .run("KeyProvider", |object, _| key_provider::reconcile(context.clone(), object)),
            context.key_objects.run("KeyObject", |object, urgency| key_object::reconcile(
                context.clone(),
                object,
                urgency
            )),
            context
                .profiles
                .run("SigningProfile", |object, _| profile::reconcile(context.clone(), object)),
        );
    };
    tokio::join!(watch, work, context.events.send(client));
}

/// What the reconcilers share during one term as leader.
struct Context {
    world: Arc<World>,
    margins: Margins,
    config_maps: Cache<Published>,
    events: Events,
    providers: Queue,
    key_objects: Queue,
    profiles: Queue,
    rings: Rings,
    patrols: Patrols,
    unions: Unions,
}
