//! The provider of the device backends.

mod address;
mod attempts;
mod cluster_keys;
mod directory;
mod fleet;
mod key;
mod link;
mod login;
mod placement;
mod provider;
mod records;
mod remote_device;
mod session;
mod upkeep;

use std::{sync::Arc, time::Duration};

use keywright_providers::Error;
use keywright_serve::Authority;
use keywright_store::World;
use tokio_rustls::TlsConnector;

pub use self::cluster_keys::publish_cluster_keys;
use self::{fleet::Fleet, provider::Devices};

/// Gives `world` its device backends, which work for as long as the result is polled. Nothing is
/// watched or called until a KeyProvider has such a backend.
pub fn follow_agents(
    world: &Arc<World>,
    authority: &Authority,
) -> anyhow::Result<impl Future<Output = ()> + use<>> {
    let connector = TlsConnector::from(Arc::new(crate::tls::client(authority)?));
    let fleet = Arc::new(Fleet::new(world, connector));
    let shared = fleet.clone();
    world
        .backends
        .reach_devices_by(Box::new(move |source| Arc::new(Devices::new(shared.clone(), source))));
    let world = world.clone();
    Ok(async move {
        wanted(&world).await;
        fleet.follow(&world.backends.devices_changed).await;
    })
}

/// Waits until a KeyProvider has a device backend.
async fn wanted(world: &World) {
    let is_wanted = || {
        let providers = world.catalog.providers.all();
        providers.iter().flat_map(|view| &view.spec).any(|spec| spec.backend.is_device())
    };
    while !is_wanted() {
        tokio::time::sleep(Duration::from_millis(500)).await;
    }
}

/// For a reply of another kind than the request's.
fn garbled() -> Error {
    Error::Retry("the agent's reply does not fit the request".into())
}
