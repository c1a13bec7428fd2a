//! Reports a provider's devices in its status, and queues the rings on them when one comes or goes.

use keywright_crds::DeviceStatus;
use keywright_keys::{Algorithm, Problem, Reason};

use crate::{Context, queue::Urgency};

/// A handover waits for this, so it passes the line.
pub(crate) async fn wake_on_devices(context: &Context) {
    let mut changes = context.world.backends.devices_changed.subscribe();
    while changes.changed().await.is_ok() {
        for view in context.world.catalog.providers.all() {
            if view.spec.as_ref().is_ok_and(|spec| spec.backend.is_device()) {
                context.providers.push(&view.object, Urgency::Routine);
            }
        }
        context.world.index().each_ledger(|ledger| {
            if ledger.versions.iter().any(|version| version.key.backend.is_device()) {
                context.key_objects.push(&ledger.header.owner, Urgency::Urgent);
            }
        });
    }
}

/// The warning for the first device that is not ready.
pub(super) fn trouble(devices: &[DeviceStatus]) -> Option<Problem> {
    let DeviceStatus { id, node, message, .. } = devices.iter().find(|device| !device.ready)?;
    let message = format!("{id} on {node}: {}", message.as_deref().unwrap_or_default());
    Some(Problem::new(Reason::DeviceUnreachable, message))
}

/// The warning for the first device that is open by another PIN than the one in the Secret.
pub(super) fn untried_pin(devices: &[DeviceStatus]) -> Option<Problem> {
    let is_untried = |it: &&DeviceStatus| it.details.get("pin").is_some_and(|pin| pin == "untried");
    let DeviceStatus { id, node, .. } = devices.iter().find(is_untried)?;
    let message = format!(
        "{id} on {node} was opened by another PIN than the one in the Secret, which its next login \
         will use; correct it, or if the PIN has changed, restart that agent to try it"
    );
    Some(Problem::new(Reason::PinUntried, message))
}

/// The backend's algorithms, less those that none of its devices has.
pub(super) fn narrow(algorithms: &[Algorithm], devices: &[DeviceStatus]) -> Vec<String> {
    let is_there = |name: &String| {
        devices.is_empty() || devices.iter().any(|device| device.algorithms.contains(name))
    };
    algorithms.iter().map(Algorithm::to_string).filter(is_there).collect()
}
