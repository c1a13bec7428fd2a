//! What `keywright plan` forecasts is what the controllers then do.

use std::collections::{BTreeMap, BTreeSet};

use keywright_keys::{
    ObjectRef, Record,
    ledger::{Material, State},
    profile::History,
};
use keywright_store::forecast::{Event, PublicRecords, Scene, Step};

use super::decoded;
use crate::{
    Sim,
    api_server::Resource,
    time::{MINUTE, Millis, SECOND, millis, show, timestamp},
};

#[test]
fn after_a_random_edit_each_key_does_what_was_forecast_and_nothing_else() {
    let runtime = tokio::runtime::Builder::new_current_thread().build().unwrap();
    let mut kinds = BTreeSet::new();
    for seed in 0..seeds() {
        let mut sim = Sim::new(seed, None);
        let first = sim.first_manifests();
        sim.install(false);
        sim.commit("first", first);
        for _ in 0..seed % 4 {
            sim.run_for(70 * SECOND);
            sim.edit();
        }
        sim.run_for(50 * SECOND);
        let (before, start, mut scene) = (facts(&sim), sim.now, Scene::default());
        scene.records = records(&sim);
        let living = objects(&sim);
        let names = sim.manifests.rings.clone().map(|ring| ring.object_name());
        sim.edit();
        // A forecast cannot know what workloads will do, and tells of a rename under the old name.
        let data = &sim.manifests.rings[crate::manifests::DATA];
        if data.max_messages.is_some()
            || data.destroy.iter().any(|(_, force)| !force)
            || names != sim.manifests.rings.clone().map(|ring| ring.object_name())
        {
            continue;
        }
        scene.objects = objects(&sim);
        // A profile that is deleted is gone at once, and the plan knew its status.
        let is_gone = |old: &serde_json::Value| {
            scene.objects.iter().all(|new| new["metadata"]["uid"] != old["metadata"]["uid"])
        };
        let mut gone: Vec<_> = living.into_iter().filter(is_gone).collect();
        gone.iter_mut()
            .for_each(|it| it["metadata"]["deletionTimestamp"] = "2030-01-01T00:00:00Z".into());
        scene.objects.extend(gone);
        let outlook = runtime.block_on(async { scene.forecast(timestamp(start)) });

        let (mut last, mut happened) = (before.clone(), BTreeMap::new());
        while sim.now < start + HORIZON {
            sim.run_for(SECOND);
            assert_eq!(sim.report.broken, None, "seed {seed}\n{}", sim.report.trace.join("\n"));
            let now = facts(&sim);
            let begun = now.difference(&last).cloned();
            let ended = last.difference(&now).filter_map(opposite);
            for event in begun.chain(ended) {
                happened.entry(event).or_insert(sim.now);
            }
            last = now;
        }
        let trace = || sim.report.trace.join("\n");
        for (event, at) in &outlook.events {
            let (at, real) = (millis(*at), happened.get(event));
            // A ledger that is destroyed is deleted before anyone sees its last state.
            let is_seen = real.is_some() || last.iter().any(|it| it.key_object == event.key_object);
            if at + LEEWAY < start + HORIZON && is_seen {
                let is_on_time = real.is_some_and(|real| real.abs_diff(at) <= LEEWAY);
                assert!(
                    is_on_time,
                    "seed {seed}: {event:?} at {real:?}, not {}\n{}",
                    show(at),
                    trace()
                );
                kinds.insert(event.step);
            }
        }
        for (event, at) in &happened {
            let existed = before
                .iter()
                .any(|it| (&it.key_object, &it.version) == (&event.key_object, &event.version));
            let is_told = outlook.events.contains_key(event) || !existed && *at > start + LEEWAY;
            assert!(
                is_told,
                "seed {seed}: {event:?} at {} was not forecast\n{}",
                show(*at),
                trace()
            );
        }
    }
    assert!(kinds.len() >= 9, "only {kinds:?} have happened");
}

/// `KEYWRIGHT_PLANS=500` tries more.
fn seeds() -> u64 {
    std::env::var("KEYWRIGHT_PLANS").map_or(12, |count| count.parse().unwrap())
}

fn objects(sim: &Sim) -> Vec<serde_json::Value> {
    let kinds =
        [Resource::Namespace, Resource::KeyProvider, Resource::KeyObject, Resource::SigningProfile];
    let all = kinds.into_iter().flat_map(|kind| sim.server.all(kind));
    all.map(|(_, object)| object.clone()).collect()
}

fn histories(sim: &Sim) -> Vec<History> {
    let texts =
        sim.server.all(Resource::Secret).filter_map(|(_, it)| it["data"]["history.json"].as_str());
    texts.map(|text| History::decode(&decoded(text)).unwrap()).collect()
}

fn records(sim: &Sim) -> Vec<PublicRecords> {
    let public = |ledger: &keywright_keys::ledger::Ledger| {
        let mut records = PublicRecords::new(ledger, [], &ledger.header.site.cluster, sim.margins);
        // The plan shows no borrower's history. Here it has them, so that those are checked too.
        records.histories = histories(sim);
        records
    };
    sim.ledgers().iter().map(public).collect()
}

/// Each step that has been taken and still shows.
fn facts(sim: &Sim) -> BTreeSet<Event> {
    let (mut facts, histories) = (BTreeSet::new(), histories(sim));
    let signs = |profile: &ObjectRef, kid: &str| {
        let object =
            sim.server.get(&Resource::SigningProfile.at(&profile.namespace, &profile.name));
        object.is_some_and(|it| it["status"]["signingKey"]["kid"] == kid)
    };
    for ledger in sim.ledgers() {
        for version in &ledger.versions {
            let event = |step, profile| Event::new(&ledger.header.owner, version, step, profile);
            let own = [
                (Step::Made, true),
                (Step::Activated, version.valid_from.is_some()),
                (Step::Retained, version.retained_at.is_some()),
                (Step::Revoked, version.state == State::Revoked),
                (Step::Refuses, version.disabled_at.is_some()),
                (Step::Expired, version.state == State::Expired),
                (Step::Disabled, matches!(version.material, Material::Disabled(_))),
                (Step::Destroyed, version.material == Material::Destroyed),
            ];
            facts.extend(
                own.into_iter().filter(|(_, is_so)| *is_so).map(|(step, _)| event(step, None)),
            );
            for history in &histories {
                let profile = &history.header.owner;
                for entry in history.entries.iter().filter(|it| it.version == version.key.id) {
                    facts.insert(event(Step::Published, Some(profile)));
                    facts.extend(
                        signs(profile, &entry.kid).then(|| event(Step::Signs, Some(profile))),
                    );
                }
            }
        }
    }
    facts
}

fn opposite(event: &Event) -> Option<Event> {
    let mut ended = event.clone();
    ended.step = match event.step {
        Step::Published => Step::Unpublished,
        Step::Signs => Step::StopsSigning,
        _ => return None,
    };
    Some(ended)
}

const HORIZON: Millis = 12 * MINUTE;
/// The leader's clock is up to five seconds ahead, and the run is looked at once a second.
const LEEWAY: Millis = 7 * SECOND;
