//! Clears away a key that this process has asked for too late.
//!
//! A process can be paused between reading an intent and asking the backend. Meanwhile the next
//! leader may give the key up, look for it a last time, and forget it. Only the paused process
//! then knows that the key may exist.

use std::{sync::Arc, time::Duration};

use keywright_keys::{
    Header,
    ledger::{Blueprint, Ledger},
};
use keywright_store::{Link, World};
use tokio::{runtime::Handle, time::Instant};

use crate::queue::backoff;

/// A key that is about to be asked for.
#[derive(Clone)]
pub(super) struct Order {
    pub key: Blueprint,
    /// The header of the ledger that has the intent.
    pub ledger: Header,
    /// Whether the KeyObject's deletion destroys its keys and its ledger.
    pub is_destroyed_with_owner: bool,
    /// How long another leader waits for a request that is on its way.
    pub grace: Duration,
}

/// Held during one request. It acts when it is dropped, because the end of a term cuts the request
/// short.
pub(super) struct Stopwatch {
    world: Arc<World>,
    order: Order,
    began: Instant,
}

impl Stopwatch {
    pub(super) fn start(world: &Arc<World>, order: &Order) -> Self {
        Self { world: world.clone(), order: order.clone(), began: Instant::now() }
    }
}

impl Drop for Stopwatch {
    fn drop(&mut self) {
        // After a shorter pause the next leader looks again too, but it may crash before that.
        if self.began.elapsed() > self.order.grace.min(SHORTEST_LEASE)
            && let Ok(runtime) = Handle::try_current()
        {
            runtime.spawn(clear_away(self.world.clone(), self.order.clone()));
        }
    }
}

/// It outlasts this term as leader, and an outage of the backend.
pub(super) async fn clear_away(world: Arc<World>, order: Order) {
    let key = &order.key;
    tokio::time::sleep(order.grace).await;
    for delay in backoff().take(TRIES) {
        world.catch_up().await;
        if !is_given_up(&world, &order) {
            return;
        }
        if let Ok(provider) = world.custody().provider_of(key)
            && provider.abandon(key).await.is_ok()
        {
            return;
        }
        tokio::time::sleep(delay).await;
    }
    let (owner, name) = (&order.ledger.owner, key.backend_name());
    tracing::warn!(%owner, name, "the backend may hold this unused key; delete it there");
}

/// In doubt the key stays: a ledger that is missing or unreadable may come back and need it.
fn is_given_up(world: &World, order: &Order) -> bool {
    let (Header { id, owner, .. }, index) = (&order.ledger, world.index());
    // The ledger may have been renamed meanwhile.
    let stored = world.ledgers.linked(Link::Home(&owner.namespace));
    let ledgers: Vec<&Ledger> = stored.iter().flat_map(|stored| &stored.record).collect();
    if ledgers.len() < stored.len() || ledgers.iter().any(|it| wants(it, &order.key.id)) {
        return false;
    }
    match ledgers.iter().find(|ledger| ledger.header.answers_to(id)) {
        Some(ledger) => index.volume_fault(ledger).is_none(),
        None => {
            let view = world.catalog.key_objects.get(owner);
            order.is_destroyed_with_owner
                && view.is_none_or(|view| view.last_stamp.as_ref().is_some_and(|it| it != id))
        }
    }
}

fn wants(ledger: &Ledger, id: &str) -> bool {
    ledger.intents.iter().any(|intent| intent.key.id == id && !intent.abandoned)
        || ledger.version(id).is_some_and(|version| version.material.handle().is_some())
}

const TRIES: usize = 20;
const SHORTEST_LEASE: Duration = Duration::from_secs(2);
