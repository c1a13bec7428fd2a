//! KeyPolicies with no webhook, which the simulation lacks. So every violation gets past it.

use keywright_keys::Algorithm::{EdDsa, Es256};
use serde_json::{Value, json};

use super::{
    begin, change, revoke_active_key,
    stores::{active, status},
};
use crate::{
    Sim,
    api_server::Resource,
    cluster::OPERATORS,
    faults::Fault,
    manifests::{EXPORTED, TEAM},
    time::{MINUTE, SECOND},
};

#[test]
fn keys_that_were_there_first_rotate_and_are_revoked_and_counted() {
    let mut sim = begin(|_| {});
    enforce(&mut sim, json!({"algorithms": ["RS256"], "maxTTL": "10s", "allowSharing": false}));
    assert_eq!(sim.server.get(&policy()).unwrap()["status"]["violations"], 6);
    change(&mut sim, |it| it.rings[0].every = 120);
    sim.run_for(2 * MINUTE);
    revoke_active_key(&mut sim);
    assert_eq!(active(&sim), 3);
    // Every object is ready, and a new leader writes nothing.
    super::finish(sim);
}

#[test]
fn a_violation_beside_a_revocation_is_not_acted_on_even_after_the_object_is_made_anew() {
    let mut sim = begin(|_| {});
    enforce(&mut sim, json!({"allowExport": false, "maxRotationPeriod": "5m"}));
    (sim.manifests.rings[0].is_exported, sim.manifests.rings[0].is_suspended) = (true, true);
    revoke_active_key(&mut sim);
    assert!(active(&sim) == 2 && is_refused(&sim) && !has_export(&sim));

    change(&mut sim, |it| it.rings[0].is_deleted = true);
    change(&mut sim, |it| it.rings[0].is_deleted = false);
    sim.run_for(5 * MINUTE);
    assert!(active(&sim) == 3 && is_refused(&sim) && !has_export(&sim));

    sim.delete(&policy());
    sim.run_for(3 * SECOND);
    assert!(!is_refused(&sim) && has_export(&sim));
    let kinds = sim.server.all(Resource::Secret).map(|(_, it)| it["type"].to_string());
    assert!(kinds.into_iter().all(|kind| !kind.contains("allowance")));
}

#[test]
fn a_policy_and_a_violation_that_both_come_while_the_operator_is_down_are_told_apart() {
    let mut sim = begin(|_| {});
    OPERATORS.into_iter().for_each(|who| sim.begin(Fault::Down(who), 20 * SECOND));
    enforce(&mut sim, json!({"algorithms": ["ES256"], "allowExport": false}));
    change(&mut sim, |it| {
        (it.rings[0].is_exported, it.rings[0].keys) = (true, vec![("main", EdDsa)]);
        it.rings[1].every = 120;
    });
    sim.run_for(3 * MINUTE);
    let ours = sim.oracle.keys.values().filter(|key| key.ring == Some(0));
    assert!(ours.into_iter().all(|key| key.blueprint.spec.algorithm == Es256));
    assert!(is_refused(&sim) && !has_export(&sim));
    assert_eq!(sim.oracle.active(1).unwrap().blueprint.number, 2);
}

#[test]
fn a_profile_neither_lengthens_its_tokens_nor_borrows_a_forbidden_key() {
    let mut sim = begin(|it| it.profiles[2].is_deleted = true);
    let only = |name: &str| json!({"matchLabels": {"name": name}});
    enforce(&mut sim, json!({"namespaceSelector": only(TEAM), "maxTTL": "30s"}));
    let spec = json!({"namespaceSelector": only("gateway"), "algorithms": ["ES256"]});
    sim.apply(&Resource::KeyPolicy.at("", "gateway"), json!({"spec": spec}));
    sim.run_for(SECOND);
    change(&mut sim, |it| (it.profiles[0].max_ttl, it.profiles[2].is_deleted) = (120, false));

    let (_, secret) = super::record(&sim, "history", "team/api");
    let text = secret["data"]["history.json"].as_str().unwrap();
    let history: Value = serde_json::from_slice(&super::decoded(text)).unwrap();
    assert_eq!(history["record"]["entries"][0]["maxTtl"], 60_000);
    assert!(status(&sim, Resource::SigningProfile, "api").contains("Stalled"));
    let guest = &sim.manifests.profiles[2];
    assert!(sim.server.get(&guest.place()).unwrap().to_string().contains("in the borrowed team/b"));
    assert!(sim.server.get(&guest.config_map()).is_none_or(|it| !it.to_string().contains("kid")));
    sim.run_for(5 * MINUTE);
    assert_eq!(sim.oracle.active(1).unwrap().blueprint.number, 2);
}

#[test]
fn a_place_that_comes_free_goes_to_the_object_that_waits() {
    let mut sim = begin(|it| it.rings[0].is_deleted = true);
    enforce(&mut sim, json!({"maxKeyObjects": 2}));
    change(&mut sim, |it| it.rings[0].is_deleted = false);
    assert!(is_refused(&sim) && sim.oracle.active(0).is_none());
    change(&mut sim, |it| it.rings[2].is_deleted = true);
    assert!(!is_refused(&sim) && active(&sim) == 1);
}

fn policy() -> crate::api_server::Place {
    Resource::KeyPolicy.at("", "company")
}

fn enforce(sim: &mut Sim, spec: Value) {
    sim.apply(&policy(), json!({"spec": spec}));
    sim.run_for(3 * SECOND);
}

fn is_refused(sim: &Sim) -> bool {
    let shown = status(sim, Resource::KeyObject, "a");
    shown.contains("Stalled") && shown.contains("the KeyPolicy company")
}

fn has_export(sim: &Sim) -> bool {
    sim.server.get(&Resource::Secret.at(TEAM, EXPORTED)).is_some()
}
