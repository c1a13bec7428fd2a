//! Faults that the simulation has found, each cut down to its core.

use keywright_keys::{
    ObjectRef, RevocationReason, RevokeRequest, Wake,
    ledger::Ledger,
    lifecycle::{self, Audience, Hold, Publication, Requests, Rotation},
    profile::{History, Observed, ProfileSpec, Revoked},
};

use crate::build::{self, MARGINS, at};

#[test]
fn a_rotation_waits_rather_than_leave_a_profile_with_a_standby_that_it_has_dropped() {
    let (ledger, spec, mut history) = published();
    let standby = history.entries.iter().position(|entry| entry.version == "standby").unwrap();
    let entry = history.entries.remove(standby);
    let request = RevokeRequest { kid: entry.kid.clone(), reason: RevocationReason::Superseded };
    history.revoked.push(Revoked {
        kid: entry.kid,
        key_object: entry.key_object,
        version: entry.version,
        revocation: request.granted(at(1)),
        by_owner: false,
    });

    let observed = Observed::new();
    let audience = Audience {
        spec: Some(&spec),
        may_sign: true,
        history: Some(&history),
        observed: &observed,
    };
    let (ring, requests) = (build::ring("api"), Requests::default());
    let publication = Publication { audiences: vec![audience] };
    let input = build::input(&ring, &requests, &publication, at(100 * 86_400));
    let rotation = lifecycle::plan(&ledger, input, &mut || "next".into()).rotation;
    let Rotation::Held(_, Hold::Unpublished { obstacle: Some(obstacle), .. }) = rotation else {
        panic!("{rotation:?}");
    };
    assert!(obstacle.contains("has dropped main v2"), "{obstacle}");
}

#[test]
fn a_key_that_a_merge_brings_back_does_not_sign_before_it_is_published_again() {
    let (ledger, spec, old) = published();
    let mut history = History::new(old.header.clone());
    history.merge(&old);
    let selection = build::select(&spec, &ledger);
    let signs =
        |history| !selection.signing_keys(history, MARGINS, &mut Wake::new(at(1))).is_empty();
    assert!(signs(&old));
    assert!(!signs(&history));
}

/// The keys `active` and `standby`, and a profile that has published both.
fn published() -> (Ledger, ProfileSpec, History) {
    let (mut ledger, mut ids) = (build::ledger(), ["active", "standby"].into_iter());
    for _ in 0..2 {
        let mut new_id = || ids.next().unwrap().to_owned();
        build::step(
            &mut ledger,
            &build::ring("api"),
            &Requests::default(),
            &[],
            at(0),
            &mut new_id,
        );
    }
    let spec = build::profile(&ObjectRef::new("team", "api"));
    let mut history = build::history(&spec, &ledger);
    for entry in &mut history.entries {
        (entry.first_published_at, entry.published_at) = (Some(at(0)), Some(at(0)));
    }
    (ledger, spec, history)
}
