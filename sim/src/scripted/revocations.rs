//! A revoked key leaves every set, and does not come back.

use super::*;

#[test]
fn a_new_leader_that_is_behind_does_not_export_a_revoked_key_again() {
    // The seed decides which of its watches catches up first.
    for seed in 0..4 {
        let mut sim = begin_with(seed, |it| it.rings[0].is_exported = true);
        let former = sim.leader.as_ref().unwrap().who;
        let next = OPERATORS.into_iter().find(|who| *who != former).unwrap();
        sim.begin(Fault::Lagging(next), 30 * SECOND);
        revoke_active_key(&mut sim);
        sim.begin(Fault::Down(former), 30 * SECOND);
        sim.run_for(40 * SECOND);
        assert_eq!(sim.leader.as_ref().unwrap().who, next);
        assert_eq!(sim.report.broken, None, "{}", sim.report.trace.join("\n"));
    }
}

#[test]
fn a_leader_that_was_paused_in_a_pass_does_not_publish_a_revoked_key_again() {
    // One of these pauses falls between the pass's plan and its write.
    for calls_left in 0..6 {
        let mut sim = begin(|_| {});
        let who = sim.leader.as_ref().unwrap().who;
        sim.trap = Some(Trap { who, calls_left, fault: Fault::Frozen(who), length: 40 * SECOND });
        change(&mut sim, |it| it.profiles[0].algorithms = vec![Algorithm::EdDsa]);
        sim.run_for(20 * SECOND);
        revoke_active_key(&mut sim);
        sim.run_for(30 * SECOND);
        assert_eq!(sim.report.broken, None, "{}", sim.report.trace.join("\n"));
    }
}

#[test]
fn a_key_that_a_failed_pass_has_taken_out_of_the_union_stays_out() {
    let mut sim = begin(|_| {});
    // The pass of `api` fails before it reaches the union, and that of `web` then writes the union.
    let (history, _) = record(&sim, "history", "team/api");
    sim.begin(Fault::Denied(history), MINUTE);
    sim.delete(&Resource::ConfigMap.at(TEAM, "api-jwks"));
    revoke_active_key(&mut sim);
    change(&mut sim, |it| it.rings[1].trigger += 1);
    finish(sim);
}

#[test]
fn an_old_history_beside_the_live_one_brings_no_revoked_key_back_into_the_union() {
    let mut sim = begin(|_| {});
    let old = ["team/api", "team/web"].map(|owner| record(&sim, "history", owner));
    revoke_active_key(&mut sim);
    OPERATORS.into_iter().for_each(|who| sim.begin(Fault::Down(who), SECOND));
    old.into_iter().for_each(|old| restore_beside(&mut sim, old));
    finish(sim);
}

#[test]
fn a_history_that_has_a_key_under_its_former_name_does_not_bring_it_back_into_the_union() {
    // The seed decides which profile's pass comes first.
    for seed in 0..4 {
        let mut sim = begin_with(seed, |_| {});
        sim.begin(Fault::Denied(record(&sim, "history", "team/web").0), 3 * MINUTE);
        change(&mut sim, |it| it.rings[0].is_renamed = true);
        sim.run_for(40 * SECOND);
        revoke_active_key(&mut sim);
        // The next leader knows only what is stored.
        OPERATORS.into_iter().for_each(|who| sim.begin(Fault::Down(who), SECOND));
        sim.run_for(40 * SECOND);
        assert_eq!(sim.report.broken, None, "{}", sim.report.trace.join("\n"));
    }
}

#[test]
fn a_restored_history_gets_its_keys_back_into_the_union_before_another_profile_writes_it() {
    // The seed decides which profile's pass comes first.
    for seed in 0..6 {
        let mut sim = begin_with(seed, |_| {});
        sim.run_for(MINUTE);
        let (snapshot, taken_at) = (sim.server.clone(), sim.now);
        change(&mut sim, |it| it.profiles[1].is_deleted = true);
        change(&mut sim, |it| it.rings[0].trigger += 1);
        sim.run_for(3 * MINUTE);
        let before = sim.report.trace.len();
        sim.restore_to(&snapshot, taken_at);
        let unions =
            sim.report.trace[before..].iter().filter(|it| it.contains("team/keywright-jwks has"));
        let first = unions.into_iter().next().unwrap();
        assert!(first.contains("b/main v1"), "seed {seed}: {first}");
    }
}

#[test]
fn a_signer_that_missed_a_revocation_does_not_use_the_key_after_a_restore_has_lost_it() {
    for seed in 0..4 {
        let mut sim = begin_with(seed, |_| {});
        sim.run_for(MINUTE);
        let (snapshot, taken_at) = (sim.server.clone(), sim.now);
        sim.begin(Fault::Cut(SIGNERS[0]), 90 * SECOND);
        revoke_active_key(&mut sim);
        sim.run_for(taken_at + 88 * SECOND - sim.now);
        // The operators reach the API server 2 seconds after the signer does.
        OPERATORS.into_iter().for_each(|who| sim.begin(Fault::Cut(who), 5 * SECOND));
        sim.begin_restore(&snapshot, taken_at);
        for _ in 0..60 {
            sim.ask(SIGNERS[0], crate::workloads::Question::Sign(0));
            sim.run_for(SECOND / 5);
        }
        finish(sim);
    }
}

#[test]
fn a_union_that_comes_back_from_a_restore_under_the_same_version_is_repaired() {
    let (mut sim, union) = (begin(|_| {}), Resource::ConfigMap.at(TEAM, "keywright-jwks"));
    let mut altered = sim.server.clone();
    altered.alter_unseen(&union, json!({"jwks.json": r#"{"keys":[]}"#}));
    let whole = sim.server.get(&union).unwrap()["data"].clone();
    sim.restore_to(&altered, sim.now);
    assert_eq!(sim.server.get(&union).unwrap()["data"], whole);
}

#[test]
fn a_union_that_loses_its_labels_before_its_uid_is_on_record_is_still_kept_up() {
    let mut sim = Sim::new(0, None);
    let union = Resource::ConfigMap.at("gateway", "keywright-jwks");
    sim.install(false);
    let history = Resource::Secret.at(names::DEFAULT_NAMESPACE, "history-guest-uid-4");
    sim.begin(Fault::Denied(history.clone()), 10 * SECOND);
    change(&mut sim, |_| {});
    assert!(sim.server.get(&history).is_none());
    OPERATORS.into_iter().for_each(|who| sim.begin(Fault::Down(who), 20 * SECOND));
    sim.note_damage(&union);
    sim.send(None, &Request::new("PATCH", &union.path(), json!({"metadata": {"labels": null}})));
    sim.run_for(MINUTE);
    assert_eq!(sim.server.get(&union).unwrap()["metadata"]["labels"][names::KIND], "union");
}

#[test]
fn a_revocation_reaches_a_config_map_whose_profile_went_before_it_had_a_history() {
    let mut sim = Sim::new(0, None);
    sim.install(false);
    let history = Resource::Secret.at(names::DEFAULT_NAMESPACE, "history-guest-uid-4");
    sim.begin(Fault::Denied(history.clone()), 10 * SECOND);
    change(&mut sim, |_| {});
    change(&mut sim, |it| it.profiles[2].is_deleted = true);
    sim.run_for(MINUTE);
    let (key, set) = (sim.oracle.active_name(1), sim.manifests.profiles[2].config_map());
    let has_it = |sim: &Sim| sim.oracle.kids_in(&set).into_iter().any(|(_, it)| it == key);
    assert!(sim.server.get(&history).is_none() && has_it(&sim));

    let target = sim.oracle.keys[&key].blueprint.id.clone();
    change(&mut sim, |it| it.rings[1].revoke.push(Revocation { target, key: key.clone() }));
    assert_eq!((has_it(&sim), &sim.report.broken), (false, &None));
}

#[test]
fn a_revocation_reaches_a_config_map_that_a_late_write_has_made_again() {
    // A history that has a revocation outlasts its ConfigMaps.
    for (name, has_history) in [("guest-jwks", true), ("keywright-jwks", false)] {
        let mut sim = begin(|_| {});
        let (key, place) = (sim.oracle.active_name(1), Resource::ConfigMap.at("gateway", name));
        let target = sim.oracle.keys[&key].blueprint.id.clone();
        let revocation = Revocation { target, key: key.clone() };
        let late = sim.server.get(&place).unwrap().clone();
        change(&mut sim, |it| it.profiles[2].is_deleted = true);
        if has_history {
            change(&mut sim, |it| it.rings[1].revoke.push(revocation.clone()));
        }
        while sim.server.get(&place).is_some() && sim.now < 5 * MINUTE {
            sim.run_for(SECOND);
        }
        sim.run_for(SECOND);
        let history = Resource::Secret.at(names::DEFAULT_NAMESPACE, "history-guest-uid-4");
        let left = (sim.server.get(&place).is_some(), sim.server.get(&history).is_some());
        assert_eq!(left, (false, has_history));

        sim.note_damage(&place);
        sim.apply(&place, late);
        sim.run_for(SECOND);
        change(&mut sim, |it| it.rings[1].revoke = vec![revocation]);
        let set = sim.server.get(&place).unwrap()["data"]["jwks.json"].as_str().unwrap();
        let set: Value = serde_json::from_str(set).unwrap();
        assert_eq!(set["keys"].as_array().unwrap().len(), 1, "{name}: {set}");
    }
}

#[test]
fn a_new_leader_keeps_a_key_out_of_the_union_that_the_last_one_struck_and_stored_nowhere() {
    for seed in 0..4 {
        let mut sim = begin_with(seed, |_| {});
        let (key, union) =
            (sim.oracle.active_name(0), Resource::ConfigMap.at(TEAM, "keywright-jwks"));
        for (kind, owner) in
            [("ledger", "team/a"), ("history", "team/api"), ("history", "team/web")]
        {
            sim.begin(Fault::Denied(record(&sim, kind, owner).0), MINUTE);
        }
        revoke_active_key(&mut sim);
        assert!(sim.oracle.kids_in(&union).iter().all(|(_, it)| *it != key));
        let (before, gone) = (sim.report.trace.len(), "a/main v1");
        sim.processes.retain(|who, _| !OPERATORS.contains(who));
        sim.leader = None;
        sim.run_for(5 * SECOND);
        let writes =
            sim.report.trace[before..].iter().filter(|it| it.contains("team/keywright-jwks has"));
        assert_eq!(writes.into_iter().find(|line| line.contains(gone)), None);
    }
}

#[test]
fn a_pass_that_was_planned_before_a_revocation_does_not_put_the_key_back_into_the_union() {
    // The seed decides which of the leader's calls land late.
    for seed in 0..12 {
        let mut sim = begin_with(seed, |it| it.rings[0].has_standby = false);
        sim.begin(Fault::Flaky(sim.leader.as_ref().unwrap().who), MINUTE);
        change(&mut sim, |it| it.rings[0].has_standby = true);
        let standby =
            sim.oracle.keys.iter().find(|(_, it)| it.blueprint.key_id == "software:a-main-v2");
        let revocation = standby
            .map(|(key, it)| Revocation { target: it.blueprint.id.clone(), key: key.clone() });
        change(&mut sim, |it| it.rings[0].revoke.extend(revocation));
        sim.run_for(30 * SECOND);
        assert_eq!(sim.report.broken, None, "{}", sim.report.trace.join("\n"));
    }
}

#[test]
fn a_share_that_waits_for_the_unions_next_write_brings_no_revoked_key_back() {
    // At one of these moments `api` has written the union, and `web` waits to.
    for (seed, millis) in (0..3).flat_map(|seed| (0..40).step_by(3).map(move |it| (seed, it))) {
        let mut sim =
            begin_with(seed, |it| it.profiles.iter_mut().for_each(|it| it.is_deleted = true));
        let mut next = sim.manifests.clone();
        next.profiles.iter_mut().for_each(|profile| profile.is_deleted = false);
        sim.commit("scripted", next);
        sim.run_for(millis);
        sim.begin(Fault::FarClock(sim.leader.as_ref().unwrap().who), 5 * SECOND);
        revoke_active_key(&mut sim);
        assert_eq!(sim.report.broken, None, "{}", sim.report.trace.join("\n"));
    }
}

#[test]
fn one_profiles_kid_revokes_the_key_in_another_while_the_ledger_cannot_be_written() {
    let mut sim = begin(|_| {});
    let active = sim.oracle.active(0).unwrap().blueprint.id.clone();
    let key = sim.oracle.keys.iter().find(|(_, it)| it.blueprint.id == active).unwrap().0.clone();
    let kid = |sim: &Sim, profile| {
        let profile = sim.server.get(&Resource::SigningProfile.at(TEAM, profile)).unwrap();
        let mut keys = profile["status"]["keys"].as_array().unwrap().iter();
        let found = keys.find(|it| it["keyID"] == "software:a-main-v1");
        found.map(|it| it["kid"].as_str().unwrap().to_owned())
    };
    let (target, in_web) = (kid(&sim, "api").unwrap(), kid(&sim, "web").unwrap());
    assert_ne!(target, in_web);
    // An earlier revocation has had the profiles of the ring looked up.
    let standby =
        sim.oracle.keys.iter().find(|(_, it)| it.blueprint.key_id == "software:a-main-v2");
    let earlier =
        Revocation { target: "software:a-main-v2".into(), key: standby.unwrap().0.clone() };
    change(&mut sim, |it| it.rings[0].revoke.push(earlier));
    sim.begin(Fault::Denied(record(&sim, "ledger", "team/a").0), MINUTE);
    change(&mut sim, |it| it.rings[0].revoke.push(Revocation { target, key }));
    let map = sim.server.get(&Resource::ConfigMap.at(TEAM, "web-jwks")).unwrap();
    assert!(map["data"]["revocations.json"].as_str().unwrap().contains(&in_web));
    finish(sim);
}

#[test]
fn a_request_that_meets_a_revocation_waits_for_the_standby() {
    let mut sim = begin(|_| {});
    sim.run_for(2 * MINUTE + SECOND);
    let (mut next, before) = (sim.manifests.clone(), sim.report.counts.clone());
    next.rings[0].revoke.push(revocation_of_active_key(&sim));
    sim.commit("scripted", next);
    for _ in 0..30 {
        sim.ask(SIGNERS[0], crate::workloads::Question::Sign(0));
        sim.run_for(1);
    }
    sim.run_for(SECOND);
    let counts = &sim.report.counts;
    assert_eq!(counts.get("requests refused"), before.get("requests refused"));
    assert!(counts["tokens"] >= before["tokens"] + 30);
    finish(sim);
}
