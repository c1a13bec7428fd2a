//! Plans that are made with a lost record, a lost past or no trust in the clock.

use keywright_keys::{
    Algorithm, Duration, ObjectRef, Period, RevocationReason, RevokeRequest, Wake, jwks,
    ledger::{Ledger, Material, State},
    lifecycle::{self, Publication, Requests, RingSpec},
    profile::Observed,
};

use crate::build::{self, MARGINS, at};

const DAY: u64 = 86_400;

/// The ring as it is after settling at each of these moments.
fn settle(ledger: &mut Ledger, spec: &RingSpec, requests: &Requests, moments: &[u64]) {
    for moment in moments.iter().flat_map(|moment| [moment; 3]) {
        let mut number = ledger.numbers.get("main").copied().unwrap_or_default();
        let mut new_id = || {
            number += 1;
            format!("v{number}")
        };
        build::step(ledger, spec, requests, &[], at(*moment), &mut new_id);
    }
}

fn revoking(kid: &str) -> Requests {
    let revoke = vec![RevokeRequest { kid: kid.into(), reason: RevocationReason::Compromised }];
    Requests { revoke, ..Requests::default() }
}

fn states(ledger: &Ledger) -> Vec<(State, bool)> {
    ledger.versions.iter().map(|it| (it.state, it.valid_from.is_some())).collect()
}

#[test]
fn a_ledger_that_went_back_regains_revocations_and_keys_and_is_not_destroyed_again() {
    use State::*;
    let (spec, mut copy) = (build::ring("api"), build::ledger());
    settle(&mut copy, &spec, &Requests::default(), &[0]);
    let mut known = copy.clone();
    settle(&mut known, &spec, &Requests::default(), &[90 * DAY, 100 * DAY]);
    settle(&mut known, &spec, &revoking("v2"), &[101 * DAY]);
    assert_eq!(states(&known), [(Expired, true), (Revoked, true), (Valid, true), (Valid, false)]);

    let (mut by_signer, mut by_operator) = (copy.clone(), copy.clone());
    by_signer.recall_uses(&known);
    assert_eq!(states(&by_signer), [(Valid, true), (Revoked, true)]);
    by_operator.recall(&known);
    assert_eq!(
        states(&by_operator),
        [(Retained, true), (Revoked, true), (Valid, true), (Valid, false)]
    );
    assert!(matches!(by_operator.versions[0].material, Material::Live(_)));
    assert_eq!(by_operator.numbers, known.numbers);

    let mut moved_on = known.clone();
    moved_on.recall(&copy);
    assert_eq!(moved_on, known);
}

#[test]
fn a_plan_with_the_time_in_doubt_revokes_and_hands_over_and_does_nothing_else() {
    use State::*;
    let mut key = build::key("main", Algorithm::A256Gcm);
    key.retain_for = Period::Finite(Duration::days(7));
    let spec =
        RingSpec { keys: vec![key], delete_after: Some(Duration::days(1)), ..build::ring("api") };
    let mut ledger = build::ledger();
    settle(&mut ledger, &spec, &Requests::default(), &[0, 90 * DAY]);
    let (requests, publication, late) = (revoking("v2"), Publication::default(), at(900 * DAY));
    let input = build::input(&spec, &requests, &publication, at(800 * DAY));
    let plan = lifecycle::plan_revocations(&ledger, input, late);
    assert_eq!(states(&plan.ledger), [(Retained, true), (Revoked, true), (Valid, true)]);
    assert!(plan.ledger.versions.iter().all(|it| matches!(it.material, Material::Live(_))));
    assert_eq!((plan.ledger.versions[1].ended_at, plan.ledger.intents.len()), (Some(late), 0));
}

#[test]
fn a_key_struck_from_the_files_leaves_what_a_new_rendering_would() {
    let spec = build::profile(&ObjectRef::new("team", "api"));
    let mut ledger = Ledger { versions: ["a", "b"].map(build::version).into(), ..build::ledger() };
    let before = jwks::render(&build::history(&spec, &ledger), &[]);
    let revocation = revoking("a").revoke[0].granted(at(0));
    let revoked = [(spec.kid_of(&ledger.versions[0]), revocation)].into();
    settle(&mut ledger, &RingSpec { standby: false, ..build::ring("api") }, &revoking("a"), &[0]);
    let selection = build::select(&spec, &ledger);
    let requests = revoking("a").revoke;
    let input = keywright_keys::profile::Input {
        revoke: &requests,
        ..build::profile_input(&spec, &selection)
    };
    let history =
        keywright_keys::profile::plan(&build::history(&spec, &build::ledger()), input).history;
    let after = jwks::without(&before, &revoked).unwrap();
    assert_eq!(after, jwks::render(&history, &[]));
    assert_eq!(jwks::without(&after, &revoked), None);
}

#[test]
fn a_key_waits_until_a_signer_that_is_behind_has_served_it_for_publish_ahead() {
    let (spec, mut ledger) = (build::profile(&ObjectRef::new("team", "api")), build::ledger());
    settle(&mut ledger, &build::ring("api"), &Requests::default(), &[0]);
    let mut history = build::history(&spec, &ledger);
    let files = std::sync::Arc::new(jwks::render(&history, &[]));
    let observed: Observed =
        history.copies.iter().map(|it| (it.config_map.clone(), files.clone())).collect();
    history.note_published(None, &Observed::new(), &observed, MARGINS, at(0));
    let mut wake = Wake::new(at(0));
    build::select(&spec, &ledger).signing_keys(&history, MARGINS, &mut wake);
    assert_eq!(wake.next(), Some(at(300 + 3600 + 60)));
}
