//! When a KEK is to be replaced, by its own schedule.

use keywright_crds::{KeyProviderSpec, SealingStatus};
use keywright_keys::{
    Timestamp,
    sealing::{Kek, Keyring},
};
use keywright_store::World;

/// Gives a date to each KEK of the current seal that has one.
pub(super) fn add_dates(
    status: &mut SealingStatus,
    world: &World,
    spec: &KeyProviderSpec,
    keyring: &Keyring,
) {
    for kek in keyring.current.iter().flat_map(|seal| seal.keks()) {
        let shown = status.keks.iter_mut().find(|it| it.id == kek.id);
        shown
            .into_iter()
            .for_each(|it| it.due_at = due_at(world, spec, kek).map(|at| format!("{at:.0}")));
    }
}

fn due_at(world: &World, spec: &KeyProviderSpec, kek: &Kek) -> Option<Timestamp> {
    let entry = spec.keks.iter().find(|entry| entry.name == kek.name)?;
    if let Some(passphrase) = &entry.passphrase {
        return Some(kek.created_at + passphrase.rotate_every("").ok()?.finite()?);
    }
    let view = world.catalog.key_objects.get(&entry.key_object.as_ref()?.object())?;
    let (ring, stored) = (world.catalog.ring(&view).ok()?, world.index().ledger_of(&view)?);
    let version = stored.record.as_ref().ok()?.version(&kek.id)?;
    let every = ring
        .every
        .finite()
        .filter(|_| ring.key(&version.key.name).is_some_and(|key| key.rotate))?;
    Some(version.valid_from? + every)
}
