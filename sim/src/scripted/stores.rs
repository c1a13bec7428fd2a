//! JWKSStores and peers, where time matters.

use keywright_crds::names;
use keywright_keys::{ledger::State, stores::MAX_BYTES};
use keywright_providers::bucket::Object;
use serde_json::{Value, json};

use super::{change, finish, revoke_active_key};
use crate::{
    Sim,
    api_server::{Request, Resource},
    cluster::{OPERATORS, SIGNERS},
    faults::Fault,
    manifests::TEAM,
    peers::{SET, STORE},
    time::{MINUTE, SECOND},
};

#[test]
fn a_settled_store_gets_no_write_and_one_listing_a_minute() {
    let mut sim = begin(1);
    change(&mut sim, |it| it.rings[0].is_suspended = true);
    sim.run_for(2 * MINUTE);
    sim.membership().issuer.borrow_mut().objects.calls.clear();
    sim.run_for(11 * MINUTE);
    assert_eq!(sim.membership().issuer.borrow().objects.calls, [("list", 12)].into());
}

#[test]
fn a_change_is_repaired_within_a_minute_and_the_standby_waits_again() {
    for name in [SET, "team/api/revocations.json", "team/api/parts/eu.json"] {
        let mut sim = begin(1);
        sim.run_for(3 * MINUTE);
        let before = object(&sim, name);
        sim.tamper(name, None);
        sim.run_for(MINUTE);
        assert!(object(&sim, name).is_some(), "{name}");
        if name == SET {
            assert_eq!(object(&sim, name), before);
            change(&mut sim, |it| it.rings[0].trigger += 1);
            assert_eq!(active(&sim), 1);
        }
        finish(sim);
    }
}

#[test]
fn a_bucket_that_holds_much_else_is_listed_by_namespace() {
    let mut sim = begin(1);
    let junk = (0..5000).map(|number| (format!("logs/{number}"), Object::default()));
    sim.membership().issuer.borrow_mut().objects.all.extend(junk);
    change(&mut sim, |it| it.rings[0].is_suspended = true);
    sim.run_for(2 * MINUTE);
    sim.membership().issuer.borrow_mut().objects.calls.clear();
    sim.tamper(SET, None);
    sim.run_for(55 * SECOND);
    assert!(object(&sim, SET).is_some());
    assert_eq!(sim.membership().issuer.borrow().objects.calls["list"], 1);
}

#[test]
fn a_store_that_is_down_holds_rotation_and_neither_signing_nor_a_revocation() {
    let mut sim = begin(1);
    sim.run_for(2 * MINUTE);
    sim.begin(Fault::StoreCut, 10 * MINUTE);
    sim.run_for(7 * MINUTE);
    assert_eq!(active(&sim), 1);
    assert!(status(&sim, Resource::KeyObject, "a").contains("the JWKSStore public: the bucket is"));
    revoke_active_key(&mut sim);
    assert_eq!(active(&sim), 2);
    assert!(status(&sim, Resource::SigningProfile, "api").contains("stillHas"));
    finish(sim);
}

#[test]
fn a_new_leader_rotates_only_once_it_has_read_the_store() {
    let mut sim = begin(1);
    sim.run_for(2 * MINUTE);
    OPERATORS.into_iter().for_each(|who| sim.begin(Fault::Down(who), 5 * MINUTE));
    sim.begin(Fault::StoreCut, 8 * MINUTE);
    sim.run_for(7 * MINUTE);
    assert_eq!(active(&sim), 1);
    finish(sim);
}

#[test]
fn a_new_leader_writes_nothing_while_a_rotation_waits() {
    let mut sim = begin(1);
    change(&mut sim, |it| it.rings[0].trigger += 1);
    assert!(status(&sim, Resource::KeyObject, "a").contains("RotationPending"));
    let writes = sim.oracle.writes;
    sim.processes.retain(|who, _| !OPERATORS.contains(who));
    sim.leader = None;
    sim.run_for(3 * SECOND);
    assert_eq!((sim.oracle.writes, sim.leader.is_some()), (writes, true));
}

#[test]
fn a_deleted_profile_and_a_deleted_store_stay_until_the_tokens_have_expired() {
    let mut sim = begin(1);
    let store = Resource::JWKSStore.at("", STORE);
    sim.run_for(MINUTE);
    sim.delete(&store);
    change(&mut sim, |it| it.profiles[0].is_deleted = true);
    sim.run_for(MINUTE);
    assert!(object(&sim, SET).is_some() && sim.server.get(&store).is_some());
    sim.run_for(2 * MINUTE);
    let left: Vec<String> = sim.membership().issuer.borrow().objects.all.keys().cloned().collect();
    assert_eq!(left, [".keywright/probe.json"]);
    assert!(sim.server.get(&store).is_none());
    assert_eq!(sim.report.broken, None);
}

#[test]
fn a_peer_that_is_lost_holds_rotation_until_it_is_dropped_and_its_tokens_outlive_that() {
    let mut sim = begin(2);
    sim.run_for(MINUTE);
    let theirs = active_kid(sim.cluster(1));
    OPERATORS
        .into_iter()
        .chain(SIGNERS)
        .for_each(|it| sim.cluster(1).begin(Fault::Down(it), 60 * MINUTE));
    sim.run_for(8 * MINUTE);
    assert_eq!(active(&sim), 1);
    assert!(
        status(&sim, Resource::KeyObject, "a")
            .contains("the peer us of the JWKSStore public has been silent")
    );
    assert!(has(&sim, &theirs));

    sim.list_peers(&[0]);
    sim.run_for(MINUTE);
    assert!(has(&sim, &theirs) && object(&sim, SET).unwrap().contains(&theirs));
    sim.run_for(2 * MINUTE);
    assert!(!has(&sim, &theirs) && !object(&sim, SET).unwrap().contains(&theirs));
    assert_eq!((active(&sim), sim.report.broken), (2, None));
}

#[test]
fn a_cluster_that_joins_while_another_is_cut_off_gets_and_keeps_that_ones_keys() {
    let mut sim = begin(2);
    sim.run_for(MINUTE);
    let theirs = active_kid(sim.cluster(1));
    sim.cluster(1).begin(Fault::StoreCut, 8 * MINUTE);
    sim.run_for(4 * MINUTE);
    sim.add_peer(2, &[0, 1, 2]);
    sim.list_peers(&[0, 1, 2]);
    sim.run_for(MINUTE);
    assert!(has(sim.cluster(2), &theirs));
    let newest = active_kid(sim.cluster(2));
    assert!(has(&sim, &newest) && object(&sim, SET).unwrap().contains(&newest));
    sim.cluster(1).list_peers(&[0, 1, 2]);
    finish(sim);
}

#[test]
fn a_key_that_is_taken_up_again_during_an_outage_reaches_the_peer_when_that_ends() {
    let mut sim = begin(2);
    change(&mut sim, |it| it.rings[0].is_suspended = true);
    sim.run_for(MINUTE);
    let former = active_kid(&sim);
    sim.cluster(1).begin(Fault::StoreCut, 6 * MINUTE);
    change(&mut sim, |it| it.profiles[0].rings = vec![1]);
    sim.run_for(5 * MINUTE);
    assert!(!object(&sim, SET).unwrap().contains(&former) && has(sim.cluster(1), &former));

    // The profile now has no other key, and cannot tell the store.
    sim.begin(Fault::StoreCut, 5 * MINUTE);
    change(&mut sim, |it| it.profiles[0].rings = vec![0]);
    sim.run_for(4 * MINUTE);
    assert!(has(&sim, &former) && !has(sim.cluster(1), &former));
    assert!(status(&sim, Resource::SigningProfile, "api").contains("StoreUnavailable"));
    sim.run_for(90 * SECOND);
    assert!(has(sim.cluster(1), &former));
    change(&mut sim, |it| it.rings[0].is_suspended = false);
    finish(sim);
}

#[test]
fn a_revocation_by_a_peer_makes_the_owner_hand_over() {
    for revoker in [0, 2] {
        let mut sim = begin(3);
        sim.run_for(2 * MINUTE);
        let (target, key) = (active_kid(sim.cluster(1)), sim.cluster(1).oracle.active_name(0));
        sim.cluster(1).oracle.keys.get_mut(&key).unwrap().is_doomed = true;
        let revocation = crate::manifests::Revocation { target: target.clone(), key: key.clone() };
        let own = sim.cluster(revoker);
        let mut next = own.manifests.clone();
        // A KeyObject's list counts for a peer's key as the profile's does.
        let list =
            if revoker == 0 { &mut next.profiles[0].revoke } else { &mut next.rings[0].revoke };
        list.push(revocation);
        own.commit("scripted", next);
        sim.run_for(10 * SECOND);
        assert_eq!(sim.cluster(1).oracle.keys[&key].state, State::Revoked);
        assert_eq!(active(sim.cluster(1)), 2);
        assert!((0..3).all(|index| !has(sim.cluster(index), &target)));
        assert!(!status(sim.cluster(revoker), Resource::KeyObject, "a").contains("KeyNotFound"));
        finish(sim);
    }
}

#[test]
fn a_profile_that_leaves_the_store_waits_until_its_peers_have_heard_its_revocations() {
    let mut sim = begin(2);
    sim.run_for(MINUTE);
    let revoked = active_kid(&sim);
    sim.cluster(1).begin(Fault::StoreCut, 5 * MINUTE);
    revoke_active_key(&mut sim);
    change(&mut sim, |it| it.profiles[0].has_store = false);
    sim.run_for(4 * MINUTE);
    assert!(object(&sim, "team/api/parts/eu.json").is_some() && has(sim.cluster(1), &revoked));
    sim.run_for(90 * SECOND);
    assert!(!has(sim.cluster(1), &revoked) && !object(&sim, SET).unwrap().contains(&revoked));
    assert_eq!((object(&sim, "team/api/parts/eu.json"), &sim.report.broken), (None, &None));
}

#[test]
fn a_profile_that_comes_back_during_an_outage_takes_no_key_from_before_that() {
    let mut sim = begin(2);
    sim.run_for(MINUTE);
    let theirs = active_kid(sim.cluster(1));
    change(&mut sim, |it| it.profiles[0].has_store = false);
    sim.begin(Fault::StoreCut, 10 * MINUTE);
    revoke_in_peer(&mut sim);
    sim.run_for(5 * MINUTE);
    assert!(!has(&sim, &theirs));
    change(&mut sim, |it| it.profiles[0].has_store = true);
    sim.run_for(10 * SECOND);
    assert!(!has(&sim, &theirs));
}

#[test]
fn an_old_a_forged_or_a_huge_part_changes_no_config_map() {
    const PART: &str = "team/api/parts/us.json";
    let mut sim = begin(3);
    sim.run_for(MINUTE);
    let (old, revoked) = (object(&sim, PART).unwrap(), active_kid(sim.cluster(1)));
    revoke_in_peer(&mut sim);
    let (standing, ours) = (set(&sim), object(&sim, "team/api/parts/eu.json").unwrap());
    assert!(!standing.contains(&revoked));
    // Its owner would repair it.
    sim.cluster(1).begin(Fault::StoreCut, 10 * MINUTE);
    change(&mut sim, |it| it.rings[0].is_suspended = true);
    let forged = object(&sim, PART).unwrap().replace(&active_kid(sim.cluster(1)), "forged");
    for (text, why) in [
        (old, "a newer part"),
        (forged, "not signed by the identity"),
        (ours, "not signed by the identity"),
        (" ".repeat(MAX_BYTES + 1), "is over 4 MiB"),
        ("[".repeat(100_000), "is malformed"),
    ] {
        sim.tamper(PART, Some(Object::json(text, 0)));
        sim.run_for(MINUTE);
        assert!(status(&sim, Resource::SigningProfile, "api").contains(why), "{why}");
        assert!(
            standing.lines().all(|kid| has(&sim, kid))
                && !has(&sim, &revoked)
                && !has(&sim, "forged")
        );
    }
    change(&mut sim, |it| it.rings[0].is_suspended = false);
    finish(sim);
}

#[test]
fn a_cluster_that_is_put_back_as_it_was_learns_its_own_revocation_from_the_store() {
    let mut sim = begin(1);
    sim.run_for(MINUTE);
    let (snapshot, manifests, revoked) =
        (sim.server.clone(), sim.manifests.clone(), active_kid(&sim));
    revoke_active_key(&mut sim);
    sim.run_for(10 * SECOND);
    let later = set(&sim);
    // No process is left to write anything back.
    sim.processes.clear();
    (sim.leader, sim.manifests) = (None, manifests);
    sim.server.restore(&snapshot);
    sim.network.reset();
    sim.note_restore(MINUTE);
    sim.run_for(5 * SECOND);
    assert!(!has(&sim, &revoked) && later.lines().all(|kid| has(&sim, kid)));
    assert!(sim.ledgers().iter().flat_map(|it| &it.versions).any(|it| it.state == State::Revoked));
    assert!(!object(&sim, SET).unwrap().contains(&revoked));
}

#[test]
fn a_former_identity_signs_until_every_peer_lists_the_new_one() {
    let mut sim = begin(2);
    let place = Resource::JWKSStore.at("", STORE);
    let shown = |sim: &Sim, field: &str| sim.server.get(&place).unwrap()["status"][field].clone();
    let old = shown(&sim, "identity");
    let rotate = json!({"metadata": {"annotations": {names::ROTATE: old}}});
    sim.send(None, &Request::new("PATCH", &place.path(), rotate));
    sim.run_for(6 * MINUTE);
    assert_eq!((shown(&sim, "formerIdentities"), active(sim.cluster(1))), (json!([old]), 3));

    let peers = json!([{"name": "eu", "identity": shown(&sim, "identity"), "namespaces": [TEAM]}]);
    sim.cluster(1)
        .send(None, &Request::new("PATCH", &place.path(), json!({"spec": {"peers": peers}})));
    sim.run_for(10 * SECOND);
    assert_eq!(shown(&sim, "formerIdentities"), Value::Null);
    finish(sim);
}

fn begin(clusters: usize) -> Sim {
    let mut sim = Sim::new(0, None);
    sim.install(false);
    sim.federate(clusters);
    change(&mut sim, |it| it.profiles[0].has_store = true);
    sim
}

fn revoke_in_peer(sim: &mut Sim) {
    let peer = sim.cluster(1);
    let (key, mut next) = (peer.oracle.active_name(0), peer.manifests.clone());
    next.rings[0].revoke.push(crate::manifests::Revocation { target: active_kid(peer), key });
    peer.commit("scripted", next);
    sim.run_for(10 * SECOND);
}

fn object(sim: &Sim, name: &str) -> Option<String> {
    sim.membership().issuer.borrow().objects.text(name).map(str::to_owned)
}

pub(super) fn active(sim: &Sim) -> u64 {
    sim.oracle.active(0).unwrap().blueprint.number
}

fn active_kid(sim: &Sim) -> String {
    let kids = sim.oracle.kids_in(&sim.manifests.profiles[0].config_map());
    kids.into_iter().find(|(_, key)| *key == sim.oracle.active_name(0)).unwrap().0
}

/// The kids of the profile's ConfigMap, a line each.
fn set(sim: &Sim) -> String {
    let kids = sim.oracle.kids_in(&sim.manifests.profiles[0].config_map());
    kids.into_iter().map(|(kid, _)| kid + "\n").collect()
}

fn has(sim: &Sim, kid: &str) -> bool {
    set(sim).lines().any(|known| known == kid)
}

pub(super) fn status(sim: &Sim, resource: Resource, name: &str) -> String {
    sim.server.get(&resource.at(TEAM, name)).unwrap()["status"].to_string()
}
