//! Waits, at the start, until this signer can use the keys that are stored sealed.
//!
//! A signer is not ready before that. Otherwise a rollout could replace signers that can use those
//! keys with ones that cannot.

use std::collections::BTreeMap;

use keywright_keys::{Duration, ObjectRef, Timestamp, ledger::Version};
use keywright_store::{Link, World};

/// See [`crate::Signer::open_seals`].
pub(crate) async fn open(world: &World, patience: Duration) {
    let (started_at, mut told) = (world.now(), BTreeMap::new());
    world.synced().await;
    loop {
        let Survey { locked, has_usable_key } = Survey::of(world);
        for (provider, why) in &locked {
            if let Some(why) = why.as_ref().filter(|why| told.get(provider) != Some(*why)) {
                tracing::warn!(provider, why, "sealed keys cannot be opened");
                told.insert(provider.clone(), why.clone());
            }
        }
        let locked_since = locked.keys().map(|provider| {
            reported_locked_at(world, provider).unwrap_or(started_at).min(started_at)
        });
        if !must_wait(locked_since.max(), has_usable_key, patience, world.now()) {
            return;
        }
        tokio::time::sleep(LOOK_EVERY).await;
    }
}

#[derive(Default)]
struct Survey {
    /// The providers with a seal that is not open, and why, once that is known.
    locked: BTreeMap<String, Option<String>>,
    has_usable_key: bool,
}

impl Survey {
    /// Looking at a seal has it tried.
    fn of(world: &World) -> Self {
        let mut survey = Self::default();
        for stored in
            world.catalog.key_objects.all().iter().flat_map(|it| world.index().ledger_of(it))
        {
            let Ok(ledger) = &stored.record else { continue };
            let is_kek = |it: &Version| !world.keyrings.linked(Link::Kek(&it.key.id)).is_empty();
            let is_for_workloads = !ledger.versions.iter().any(is_kek);
            for version in ledger.versions.iter().filter(|it| it.needs_private_part()) {
                match ledger.seal_of(version).map(|seal| (seal, world.data_keys.peek(seal))) {
                    None | Some((_, Some(Ok(_)))) => survey.has_usable_key |= is_for_workloads,
                    Some((seal, tried)) => {
                        let why = tried.and_then(Result::err).map(|problem| problem.message);
                        let known = survey.locked.entry(seal.provider.clone()).or_default();
                        *known = known.take().or(why);
                    }
                }
            }
        }
        survey
    }
}

/// A provider that the operator has long reported as locked must not hold up each new signer anew.
fn reported_locked_at(world: &World, provider: &str) -> Option<Timestamp> {
    let view = world.catalog.providers.get(&ObjectRef::cluster(provider))?;
    let conditions = view.status.health.conditions.iter();
    let locked = conditions.filter(|it| {
        it.status == "True" && ["KekUnavailable", "WrongPassphrase"].contains(&it.reason.as_str())
    });
    locked.map(|condition| condition.last_transition_time.0).min()
}

/// `locked_since` is that of the last provider to become locked.
fn must_wait(
    locked_since: Option<Timestamp>,
    has_usable_key: bool,
    patience: Duration,
    now: Timestamp,
) -> bool {
    patience > Duration::ZERO
        && locked_since.is_some_and(|since| !has_usable_key || now < since + patience)
}

const LOOK_EVERY: std::time::Duration = std::time::Duration::from_millis(250);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_signer_with_no_key_at_all_waits_past_its_patience() {
        let at = |seconds| Timestamp::UNIX_EPOCH + Duration::seconds(seconds);
        for (locked_since, has_usable_key, patience, now, expected) in [
            (None, false, 900, 0, false),
            (Some(at(0)), true, 900, 899, true),
            (Some(at(0)), true, 900, 900, false),
            (Some(at(0)), false, 900, 90_000, true),
            (Some(at(0)), false, 0, 0, false),
        ] {
            let waits =
                must_wait(locked_since, has_usable_key, Duration::seconds(patience), at(now));
            assert_eq!(waits, expected, "{has_usable_key} {patience} {now}");
        }
    }
}
