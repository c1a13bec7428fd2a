//! Faults that need a seed's luck, each set up by hand.

mod data;
mod plans;
mod policies;
mod revocations;
mod stores;
mod timing;

use keywright_crds::names;
use keywright_keys::{Algorithm, ledger::State};
use serde_json::{Value, json};

use crate::{
    Sim,
    api_server::{Place, Request, Resource},
    cluster::{OPERATORS, SIGNERS},
    faults::{Fault, Trap},
    manifests::{MIRROR, Manifests, Revocation, TEAM},
    time::{MINUTE, SECOND},
};

#[test]
fn a_ledger_that_is_put_back_does_not_reuse_a_key_id_that_a_profile_has_dropped() {
    let mut sim = begin(|it| it.rings[0].has_standby = false);
    let (place, old) = record(&sim, "ledger", "team/a");
    change(&mut sim, |it| it.rings[0].has_standby = true);
    let target = "software:a-main-v2".to_owned();
    let (key, _) = sim.oracle.keys.iter().find(|(_, key)| key.blueprint.key_id == target).unwrap();
    let dropped = Revocation { target, key: key.clone() };
    change(&mut sim, |it| it.profiles[0].revoke.push(dropped));
    sim.apply(&place, old);
    finish(sim);
}

#[test]
fn a_former_leaders_late_rotation_takes_no_key_from_a_profile_that_it_never_saw() {
    let mut sim = begin(|it| {
        (it.rings[0].has_standby, it.rings[0].is_labelled) = (false, false);
        it.profiles[0].is_deleted = true;
    });
    let (former, first) = (sim.leader.as_ref().unwrap().who, sim.oracle.active(0).unwrap().clone());
    sim.begin(Fault::Slow(former), SECOND);
    change(&mut sim, |it| it.rings[0].rotate = Some(first.blueprint.id.clone()));
    sim.begin(Fault::Down(former), MINUTE);
    change(&mut sim, |it| (it.rings[0].rotate, it.profiles[0].is_deleted) = (None, false));
    sim.run_for(MINUTE);
    assert!(sim.report.counts["calls that land late"] > 0);
    assert_eq!(sim.oracle.active(0).unwrap().blueprint, first.blueprint);
    finish(sim);
}

#[test]
fn a_signer_that_is_behind_waits_for_a_copy_that_was_written_late() {
    let mut sim = begin(|it| it.rings[0].has_standby = false);
    let first = sim.oracle.active(0).unwrap().blueprint.clone();
    // Just under `publishAhead`, with the pause before the next try.
    sim.begin(Fault::Denied(Resource::ConfigMap.at(MIRROR, "api-jwks")), 20 * SECOND);
    change(&mut sim, |it| it.rings[0].trigger += 1);
    sim.begin(Fault::Lagging(SIGNERS[0]), 3 * MINUTE);
    sim.run_for(3 * MINUTE);
    assert!(sim.report.counts["ConfigMap writes refused"] > 0);
    assert!(sim.oracle.keys.values().any(|it| it.blueprint == first && it.state > State::Valid));
    finish(sim);
}

#[test]
fn a_leader_that_was_paused_before_it_made_a_key_leaves_none_behind() {
    // One of these pauses falls between its look at the ledger and its call to the backend.
    for calls_left in 0..4 {
        let mut sim =
            begin(|it| (it.rings[0].provider, it.rings[0].has_standby) = ("vault", false));
        let who = sim.leader.as_ref().unwrap().who;
        sim.trap = Some(Trap { who, calls_left, fault: Fault::Frozen(who), length: 4 * MINUTE });
        change(&mut sim, |it| it.rings[0].has_standby = true);
        change(&mut sim, |it| it.rings[0].provider = "software");
        sim.run_for(5 * MINUTE);
        let made: Vec<String> = sim.backend.lock().keys.keys().cloned().collect();
        let is_known = |id: &String| sim.oracle.keys.values().any(|it| it.blueprint.id == *id);
        assert!(made.iter().all(is_known), "{}", sim.report.trace.join("\n"));
    }
}

#[test]
fn a_leader_that_has_not_heard_of_its_successor_leaves_that_ones_config_map_alone() {
    // The seed decides which of its watches catches up first.
    for seed in 0..12 {
        let mut sim = begin_with(seed, |_| {});
        let leader = sim.leader.as_mut().unwrap();
        leader.renewed_at += MINUTE;
        let (former, place) = (leader.who, Resource::ConfigMap.at(TEAM, "api-jwks"));
        sim.begin(Fault::Lagging(former), MINUTE);
        let lease = json!({"spec": {"holderIdentity": "next"}});
        sim.apply(&Resource::Lease.at(names::DEFAULT_NAMESPACE, names::LEASE), lease);
        let files = json!({"data": {"keys.pem": "the successor's"}});
        sim.send(None, &Request::new("PATCH", &place.path(), files));
        sim.run_for(10 * SECOND);
        assert_eq!(sim.server.get(&place).unwrap()["data"]["keys.pem"], "the successor's");
    }
}

#[test]
fn a_config_map_that_got_its_name_back_since_a_snapshot_outlives_the_restore() {
    let mut sim = begin(|_| {});
    change(&mut sim, |it| it.profiles[0].is_renamed = true);
    let (snapshot, taken_at) = (sim.server.clone(), sim.now);
    change(&mut sim, |it| it.profiles[0].is_renamed = false);
    sim.run_for(3 * MINUTE + 5 * SECOND);
    sim.restore_to(&snapshot, taken_at);
    finish(sim);
}

#[test]
fn a_config_map_that_is_changed_as_it_is_written_holds_the_rotation_and_is_named() {
    let mut sim = begin(|it| it.rings[0].has_standby = false);
    let first = sim.oracle.active(0).unwrap().blueprint.clone();
    sim.begin(Fault::Mutated(Resource::ConfigMap.at(TEAM, "keywright-jwks")), 4 * MINUTE);
    change(&mut sim, |it| it.rings[0].trigger += 1);
    sim.run_for(3 * MINUTE);
    assert_eq!(sim.oracle.active(0).unwrap().blueprint, first);
    let profile = sim.server.get(&Resource::SigningProfile.at(TEAM, "api")).unwrap();
    assert!(profile["status"].to_string().contains("stored something else as all.jwks.json"));
    finish(sim);
}

#[test]
fn a_deleted_profile_with_two_histories_keeps_the_keys_of_its_live_tokens() {
    let mut sim = begin(|_| {});
    let old = record(&sim, "history", "team/api");
    rotate_twice(&mut sim);
    change(&mut sim, |it| it.profiles[0].is_deleted = true);
    restore_beside(&mut sim, old);
    sim.run_for(MINUTE);
    change(&mut sim, |it| it.profiles[0].is_deleted = false);
    finish(sim);
}

#[test]
fn a_key_that_has_signed_and_retired_since_a_snapshot_is_published_again_after_the_restore() {
    let mut sim = begin(|_| {});
    let (snapshot, taken_at) = (sim.server.clone(), sim.now);
    rotate_twice(&mut sim);
    change(&mut sim, |it| it.rings[0].trigger += 1);
    sim.run_for(45 * SECOND);
    sim.restore_to(&snapshot, taken_at);
    finish(sim);
}

#[test]
fn a_history_that_began_anew_since_a_snapshot_keeps_its_keys_through_the_restore() {
    let mut sim = begin(|it| it.profiles[1].is_deleted = true);
    let (snapshot, taken_at) = (sim.server.clone(), sim.now);
    let first = record(&sim, "history", "team/api").0;
    change(&mut sim, |it| it.profiles[0].is_deleted = true);
    sim.run_for(3 * MINUTE);
    assert!(sim.server.get(&first).is_none());
    change(&mut sim, |it| (it.profiles[0].is_deleted, it.profiles[0].rings) = (false, vec![1]));
    sim.run_for(10 * SECOND);
    sim.restore_to(&snapshot, taken_at);
    sim.tidy_manifests();
    finish(sim);
}

#[test]
fn a_history_that_ends_again_after_a_restore_takes_its_config_map_along() {
    // The seed decides which of the leader's caches is listed first.
    for seed in 0..8 {
        let mut sim = begin_with(seed, |_| {});
        change(&mut sim, |it| it.profiles[1].is_deleted = true);
        let (snapshot, taken_at) = (sim.server.clone(), sim.now);
        sim.run_for(3 * MINUTE);
        sim.restore_to(&snapshot, taken_at);
        assert!(sim.server.get(&Resource::ConfigMap.at(TEAM, "web-jwks")).is_none(), "{seed}");
    }
}

#[test]
fn a_ledger_that_began_anew_since_a_snapshot_keeps_its_keys_through_the_restore() {
    let mut sim = begin(|it| it.rings[0].destroys = true);
    let (snapshot, taken_at) = (sim.server.clone(), sim.now);
    let first = record(&sim, "ledger", "team/a").0;
    change(&mut sim, |it| it.rings[0].is_deleted = true);
    sim.run_for(4 * MINUTE);
    assert!(sim.server.get(&first).is_none());
    change(&mut sim, |it| (it.rings[0].is_deleted, it.rings[0].destroys) = (false, false));
    let newer = sim.oracle.active(0).unwrap().blueprint.id.clone();
    sim.restore_to(&snapshot, taken_at);
    assert!(sim.ledgers().iter().any(|ledger| ledger.version(&newer).is_some()));
    finish(sim);
}

#[test]
fn an_export_changes_its_kids_only_once_pods_have_them_for_a_new_version() {
    let mut sim = begin(|it| (it.rings[0].is_exported, it.rings[0].has_standby) = (true, false));
    sim.run_for(MINUTE);
    // The other profile now names the exported key.
    change(&mut sim, |it| it.profiles[0].is_deleted = true);
    sim.run_for(7 * SECOND);
    revoke_active_key(&mut sim);
    sim.run_for(MINUTE);
    change(&mut sim, |it| it.profiles[0].is_deleted = false);
    finish(sim);
}

#[test]
fn a_profile_that_changes_from_a_name_to_a_selector_still_holds_a_rotation() {
    // The seed decides which of the leader's watches catches up first.
    for seed in 0..6 {
        let mut sim = begin_with(seed, |it| {
            (it.rings[1].is_labelled, it.rings[1].has_standby) = (false, false);
            (it.profiles[1].rings, it.profiles[2].is_deleted) = (vec![1], true);
        });
        sim.run_for(2 * MINUTE);
        change(&mut sim, |it| it.rings[1].trigger += 1);
        sim.begin(Fault::Lagging(sim.leader.as_ref().unwrap().who), 10 * SECOND);
        change(&mut sim, |it| (it.rings[1].is_labelled, it.profiles[1].rings) = (true, vec![]));
        sim.run_for(15 * SECOND);
        assert_eq!(sim.oracle.active(1).unwrap().blueprint.number, 1, "seed {seed}");
    }
}

#[test]
fn a_signer_that_sees_a_selector_before_its_label_goes_on_signing() {
    // The seed decides which of the signer's watches catches up first.
    for seed in 0..6 {
        let mut sim = begin_with(seed, |it| {
            (it.rings[0].is_labelled, it.rings[1].is_labelled) = (false, false);
            it.profiles[1].rings = vec![0];
        });
        sim.run_for(MINUTE);
        SIGNERS.into_iter().for_each(|who| sim.begin(Fault::Lagging(who), 10 * SECOND));
        change(&mut sim, |it| (it.rings[0].is_labelled, it.profiles[1].rings) = (true, vec![]));
        sim.run_for(20 * SECOND);
        assert_eq!(sim.report.broken, None, "{}", sim.report.trace.join("\n"));
    }
}

#[test]
fn a_config_map_under_a_former_name_is_deleted_even_without_its_labels() {
    let mut sim = begin(|_| {});
    let former = Resource::ConfigMap.at(TEAM, "web-jwks");
    change(&mut sim, |it| it.profiles[1].is_renamed = true);
    OPERATORS.into_iter().for_each(|who| sim.begin(Fault::Down(who), 3 * MINUTE));
    sim.note_damage(&former);
    sim.send(None, &Request::new("PATCH", &former.path(), json!({"metadata": {"labels": null}})));
    sim.run_for(4 * MINUTE);
    assert!(sim.server.get(&former).is_none());
}

fn record(sim: &Sim, kind: &str, owner: &str) -> (Place, Value) {
    let found = sim.server.all(Resource::Secret).find(|(_, secret)| {
        secret["metadata"]["labels"][names::KIND] == kind
            && secret["metadata"]["annotations"][names::OWNER] == owner
    });
    found.map(|(place, secret)| (place.clone(), secret.clone())).unwrap()
}

fn restore_beside(sim: &mut Sim, (mut place, copy): (Place, Value)) {
    place.name += "-restored";
    sim.apply(&place, copy);
}

fn revoke_active_key(sim: &mut Sim) {
    let revocation = revocation_of_active_key(sim);
    change(sim, |it| it.rings[0].revoke.push(revocation));
}

fn revocation_of_active_key(sim: &Sim) -> Revocation {
    let target = sim.oracle.active(0).unwrap().blueprint.id.clone();
    let (key, _) = sim.oracle.keys.iter().find(|(_, key)| key.blueprint.id == target).unwrap();
    Revocation { target, key: key.clone() }
}

/// Ends with tokens of a key that did not exist before.
fn rotate_twice(sim: &mut Sim) {
    for _ in 0..2 {
        change(sim, |it| it.rings[0].trigger += 1);
        // A standby waits for `publishAhead` and for the signers' staleness.
        sim.run_for(2 * MINUTE);
    }
    assert_eq!(sim.oracle.active(0).unwrap().blueprint.number, 3);
}

#[test]
fn a_deletion_that_a_restore_brings_back_destroys_no_key_of_a_later_object() {
    let mut sim = begin(|it| (it.rings[0].provider, it.rings[0].destroys) = ("vault", true));
    change(&mut sim, |it| it.rings[0].is_deleted = true);
    let (snapshot, taken_at) = (sim.server.clone(), sim.now);
    sim.run_for(40 * SECOND);
    change(&mut sim, |it| it.rings[0].is_deleted = false);
    let later = sim.oracle.active(0).unwrap().blueprint.id.clone();
    sim.restore_to(&snapshot, taken_at);
    sim.run_for(20 * SECOND);
    let ledgers = sim.ledgers();
    assert_eq!(ledgers.iter().find_map(|it| it.version(&later)).unwrap().state, State::Valid);
    finish(sim);
}

fn begin(edit: impl FnOnce(&mut Manifests)) -> Sim {
    begin_with(0, edit)
}

fn begin_with(seed: u64, edit: impl FnOnce(&mut Manifests)) -> Sim {
    let mut sim = Sim::new(seed, None);
    edit(&mut sim.manifests);
    sim.install(false);
    change(&mut sim, |_| {});
    sim
}

fn change(sim: &mut Sim, edit: impl FnOnce(&mut Manifests)) {
    let mut manifests = sim.manifests.clone();
    edit(&mut manifests);
    sim.commit("scripted", manifests);
    sim.run_for(3 * SECOND);
}

fn finish(mut sim: Sim) {
    sim.run_for(MINUTE);
    sim.converge();
    assert_eq!(sim.report.broken, None, "{}", sim.report.trace.join("\n"));
}

fn decoded(text: &str) -> Vec<u8> {
    base64::Engine::decode(&base64::engine::general_purpose::STANDARD, text).unwrap()
}
