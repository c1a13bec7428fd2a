//! Retiring keys for data, and renames. The ring `data` has a `destroyWait` of a minute, and signers
//! report every 20 seconds.

use keywright_keys::ledger::{Material, State, Version};
use serde_json::json;

use super::{begin, change, finish, stores::status};
use crate::{
    Sim,
    api_server::Resource,
    cluster::{OPERATORS, SIGNERS},
    faults::Fault,
    manifests::{DATA, TEAM},
    time::{MINUTE, SECOND},
    workloads::Question,
};

#[test]
fn a_version_that_is_missed_is_not_destroyed_and_one_that_is_not_missed_is() {
    let (mut sim, id) = with_an_old_version("software");
    let ciphertext = sim.oracle.ciphertexts[0].clone();
    disable_and_destroy(&mut sim, &id);
    sim.ask(SIGNERS[1], Question::Decrypt(ciphertext));
    sim.run_for(4 * MINUTE);
    assert!(shown(&sim, "data").contains("was asked to decrypt") && is_kept(&sim, &id));

    change(&mut sim, |it| it.rings[DATA].disable.clear());
    sim.oracle.ciphertexts.clear();
    disable_and_destroy(&mut sim, &id);
    sim.run_for(50 * SECOND);
    assert!(is_kept(&sim, &id));
    sim.run_for(40 * SECOND);
    assert!(!is_kept(&sim, &id));
    finish(sim);
}

#[test]
fn a_signer_that_crashes_starts_the_wait_anew() {
    let (mut sim, id) = with_an_old_version("vault");
    sim.oracle.ciphertexts.clear();
    disable_and_destroy(&mut sim, &id);
    sim.begin(Fault::Down(SIGNERS[0]), SECOND);
    // It is given up after two reports and the margins, which is 70 seconds at least.
    sim.run_for(2 * MINUTE);
    assert!(is_kept(&sim, &id));
    sim.run_for(2 * MINUTE);
    assert!(!is_kept(&sim, &id) && !sim.backend.lock().keys.contains_key(&id));
}

#[test]
fn an_expired_version_is_recovered_and_stays_so() {
    let (mut sim, id) = with_an_old_version("vault");
    change(&mut sim, |it| it.rings[DATA].lets_data_expire = true);
    sim.run_for(3 * MINUTE);
    assert!(matches!(version(&sim, &id).material, Material::Disabled(_)));
    change(&mut sim, |it| it.rings[DATA].recover = vec![id.clone()]);
    change(&mut sim, |it| it.rings[DATA].recover.clear());
    sim.run_for(3 * MINUTE);
    assert!(version(&sim, &id).is_recovered() && version(&sim, &id).state == State::Expired);
    sim.tidy_manifests();
    finish(sim);
}

#[test]
fn a_destruction_that_a_backend_may_have_been_asked_for_is_not_taken_back() {
    let (mut sim, id) = with_an_old_version("vault");
    sim.oracle.ciphertexts.clear();
    sim.begin(Fault::BackendDown, 3 * MINUTE);
    disable_and_destroy(&mut sim, &id);
    sim.run_for(2 * MINUTE);
    assert!(version(&sim, &id).state == State::Expired && is_kept(&sim, &id));
    change(&mut sim, |it| {
        let ring = &mut it.rings[DATA];
        (ring.disable, ring.destroy, ring.recover) = (vec![], vec![], vec![id.clone()]);
    });
    OPERATORS.into_iter().for_each(|who| sim.begin(Fault::Down(who), SECOND));
    sim.run_for(30 * SECOND);
    assert!(shown(&sim, "data").contains("is being destroyed"), "{}", shown(&sim, "data"));
    sim.run_for(2 * MINUTE);
    assert!(!is_kept(&sim, &id) && !version(&sim, &id).destroying);
    sim.tidy_manifests();
    finish(sim);
}

#[test]
fn a_version_that_is_gone_from_its_device_is_not_said_to_be_recovered() {
    let (mut sim, id) = with_an_old_version("pkcs11");
    sim.oracle.ciphertexts.clear();
    change(&mut sim, |it| it.rings[DATA].lets_data_expire = true);
    sim.run_for(3 * MINUTE);
    sim.backend.lock().keys.remove(&id).unwrap();
    change(&mut sim, |it| it.rings[DATA].recover = vec![id.clone()]);
    assert!(!version(&sim, &id).is_recovered());
    assert!(shown(&sim, "data").contains("deleted in its backend"), "{}", shown(&sim, "data"));
}

#[test]
fn a_worn_key_rotates_outside_its_window_unless_it_is_suspended() {
    let mut sim = begin(|it| {
        let ring = &mut it.rings[DATA];
        (ring.max_messages, ring.is_suspended, ring.has_window) = (Some(2), true, true);
    });
    SIGNERS.into_iter().for_each(|signer| sim.ask(signer, Question::Encrypt));
    sim.run_for(40 * SECOND);
    assert!(shown(&sim, "data").contains("has encrypted over 2 messages; remove suspend"));
    change(&mut sim, |it| it.rings[DATA].is_suspended = false);
    assert_eq!(sim.oracle.active(DATA).unwrap().blueprint.number, 2);
}

#[test]
fn a_rename_keeps_the_keys_in_either_order_and_so_does_its_revert() {
    for prunes_first in [false, true] {
        let mut sim = begin(|it| {
            (it.rings[0].destroys, it.rings[0].is_exported) = (true, true);
            it.rings[0].keys.push(("mac", keywright_keys::Algorithm::Hs256));
            it.profiles[0].algorithms.insert(0, keywright_keys::Algorithm::Hs256);
        });
        sim.run_for(10 * SECOND);
        let ids = |sim: &Sim| Vec::from_iter(sim.oracle.keys.keys().cloned());
        let before = ids(&sim);
        for (is_renamed, name) in [(true, "a2"), (false, "a")] {
            if prunes_first {
                change(&mut sim, |it| it.rings[0].is_deleted = true);
                sim.run_for(20 * SECOND);
            }
            change(&mut sim, |it| {
                (it.rings[0].is_renamed, it.rings[0].is_deleted) = (is_renamed, false)
            });
            sim.run_for(40 * SECOND);
            assert!(
                shown(&sim, name).contains(r#""active":"mac v1, main v1""#),
                "{}",
                shown(&sim, name)
            );
            assert_eq!(
                (ids(&sim), sim.server.all(Resource::KeyObject).count()),
                (before.clone(), 3)
            );
        }
        sim.tidy_manifests();
        finish(sim);
    }
}

#[test]
fn a_deletion_from_before_a_rename_destroys_no_key_when_a_restore_brings_it_back() {
    let mut sim = begin(|it| (it.rings[0].provider, it.rings[0].destroys) = ("vault", true));
    let key = sim.oracle.active(0).unwrap().blueprint.id.clone();
    change(&mut sim, |it| it.rings[0].is_deleted = true);
    let (snapshot, taken_at) = (sim.server.clone(), sim.now);
    change(&mut sim, |it| (it.rings[0].is_renamed, it.rings[0].is_deleted) = (true, false));
    // The restore comes just after a sync, so for some seconds no KeyObject claims the keys.
    sim.run_for(4 * MINUTE - sim.now);
    sim.restore_to(&snapshot, taken_at);
    assert!(sim.backend.lock().keys.contains_key(&key), "{}", sim.report.trace.join("\n"));
    sim.tidy_manifests();
    finish(sim);
}

#[test]
fn a_crash_at_any_write_of_a_rename_loses_nothing() {
    for millis in (0..40).step_by(4) {
        let mut sim = begin(|_| {});
        let (before, mut next) = (sim.oracle.active_name(0), sim.manifests.clone());
        next.rings[0].is_renamed = true;
        sim.commit("scripted", next);
        sim.run_for(millis);
        OPERATORS.into_iter().for_each(|who| sim.begin(Fault::Down(who), SECOND));
        sim.run_for(30 * SECOND);
        let secrets = sim.server.all(Resource::Secret).map(|(place, _)| &place.name);
        let ledgers: Vec<_> = secrets.filter(|name| name.starts_with("ledger-a")).collect();
        assert!(matches!(ledgers[..], [one] if one.starts_with("ledger-a2-")), "{ledgers:?}");
        assert_eq!((sim.oracle.active_name(0), &sim.report.broken), (before, &None));
    }
}

#[test]
fn a_former_leaders_late_key_is_not_cleared_away_from_under_a_new_name() {
    let mut sim = begin(|it| (it.rings[0].provider, it.rings[0].destroys) = ("vault", true));
    let (former, mut next) = (sim.leader.as_ref().unwrap().who, sim.manifests.clone());
    next.rings[0].rotate_now = Some(sim.oracle.active(0).unwrap().blueprint.id.clone());
    sim.commit("scripted", next);
    while sim.backend.lock().keys.len() < 3 && sim.report.broken.is_none() {
        sim.run_for(1);
    }
    sim.begin(Fault::Frozen(former), 20 * SECOND);
    sim.run_for(25 * SECOND);
    change(&mut sim, |it| it.rings[0].is_renamed = true);
    finish(sim);
}

#[test]
fn a_second_heir_a_cycle_and_a_missing_source_get_no_keys() {
    let mut sim = begin(|_| {});
    let count = sim.ledgers().len();
    for (name, source) in
        [("first", "data"), ("second", "data"), ("x", "y"), ("y", "x"), ("z", "none")]
    {
        let spec = json!({"keys": [{"name": "main", "algorithm": "A256GCM"}], "renamedFrom": source, "rotation": {"trigger": "0"}});
        sim.apply(&Resource::KeyObject.at(TEAM, name), json!({"spec": spec}));
        sim.run_for(2 * SECOND);
    }
    for (name, words) in [
        ("first", "AwaitingRename"),
        ("second", "first is renamed from data too"),
        ("x", "leads back"),
        ("y", "leads back"),
        ("z", "RenameSourceNotFound"),
    ] {
        assert!(shown(&sim, name).contains(words), "{name}: {}", shown(&sim, name));
    }
    change(&mut sim, |it| it.rings[DATA].is_deleted = true);
    assert!(shown(&sim, "first").contains(r#""active":"main v1""#));
    assert!(shown(&sim, "second").contains("RenameSourceNotFound") && sim.ledgers().len() == count);
}

/// The id of a retained version that has encrypted.
fn with_an_old_version(provider: &'static str) -> (Sim, String) {
    let mut sim = begin(|it| it.rings[DATA].provider = provider);
    let id = sim.oracle.active(DATA).unwrap().blueprint.id.clone();
    sim.ask(SIGNERS[0], Question::Encrypt);
    sim.run_for(SECOND);
    change(&mut sim, |it| it.rings[DATA].trigger += 1);
    (sim, id)
}

fn disable_and_destroy(sim: &mut Sim, id: &str) {
    change(sim, |it| {
        (it.rings[DATA].disable, it.rings[DATA].destroy) =
            (vec![id.into()], vec![(id.into(), false)]);
    });
}

fn version(sim: &Sim, id: &str) -> Version {
    sim.ledgers().iter().find_map(|ledger| ledger.version(id)).unwrap().clone()
}

fn is_kept(sim: &Sim, id: &str) -> bool {
    version(sim, id).material != Material::Destroyed
}

fn shown(sim: &Sim, name: &str) -> String {
    status(sim, Resource::KeyObject, name)
}
