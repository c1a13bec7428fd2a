//! What puts data at risk: keys that are worn out, and KEKs and backups that are behind.

use std::fmt;

use keywright_keys::Timestamp;
use keywright_store::World;
use prometheus_client::encoding::DescriptorEncoder;

use super::gauges;

pub(super) fn encode(encoder: &mut DescriptorEncoder, world: &World) -> fmt::Result {
    let rings = world.catalog.key_objects.all();
    let worn = rings.iter().filter(|it| it.status.health.get("KeyWornOut").is_some()).count();
    let help = "KeyObjects with a version that is past rotateAfterMessages and is not replaced";
    gauges(encoder, "keywright_rings_worn_out", help, [(vec![], worn)])?;

    let providers = world.catalog.providers.all();
    let due = providers.iter().flat_map(|view| {
        view.status.sealing.keks.iter().filter_map(|kek| {
            let at = kek.due_at.as_ref()?.parse::<Timestamp>().ok()?.as_second().try_into().ok()?;
            Some((vec![("provider", view.object.name.to_string()), ("kek", kek.name.clone())], at))
        })
    });
    gauges(encoder, "keywright_kek_due_timestamp_seconds", "When a KEK is to be replaced", due)?;

    // Where no backups are set up, these have no series.
    let (backups, now) = (world.backups.all(), world.now());
    let overdue = backups.iter().map(|it| (vec![], it.is_overdue(now).into()));
    gauges(encoder, "keywright_backup_overdue", "Whether the last backup is too old", overdue)?;
    let receipts = || backups.iter().flat_map(|it| &it.receipt);
    let ages =
        receipts().map(|it| (vec![], now.duration_since(it.taken_at).as_secs().max(0) as usize));
    gauges(encoder, "keywright_backup_age_seconds", "Time since the last whole backup", ages)?;
    let lacks = receipts().map(|receipt| world.index().lacks(receipt)).flat_map(|lacks| {
        let counts = [("key", lacks.keys.len()), ("revocation", lacks.revocations.len())];
        counts.map(|(what, count)| (vec![("what", what.to_owned())], count))
    });
    gauges(
        encoder,
        "keywright_backup_lacks",
        "What exists now and is not in the last backup",
        lacks,
    )
}
