//! Faults that need more luck than a few thousand seeds bring, each set up by hand.

use keywright_crds::names;
use keywright_keys::ledger::State;

use crate::{
    Sim,
    api_server::Resource,
    cluster::SIGNERS,
    faults::Fault,
    manifests::{MIRROR, Manifests, Revocation},
    time::{MINUTE, SECOND},
};

#[test]
fn a_ledger_that_is_put_back_does_not_reuse_a_key_id_that_a_profile_has_dropped() {
    let mut sim = begin(|it| it.rings[0].has_standby = false);
    let is_its_ledger = |secret: &serde_json::Value| {
        secret["type"] == "keywright.dev/ledger"
            && secret["metadata"]["annotations"][names::OWNER] == "team/a"
    };
    let found = sim.server.all(Resource::Secret).find(|(_, secret)| is_its_ledger(secret));
    let (place, old) = found.map(|(place, secret)| (place.clone(), secret.clone())).unwrap();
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

fn begin(edit: impl FnOnce(&mut Manifests)) -> Sim {
    let mut sim = Sim::new(0, None);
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
