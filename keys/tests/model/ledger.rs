//! Which version is active, merging, and archiving.

use std::collections::BTreeSet;

use keywright_keys::{
    Algorithm, Duration, Period, Record, RevocationReason, RevokeRequest,
    ledger::{Ledger, Material, State, Version},
    lifecycle::Requests,
};
use proptest::prelude::*;

use crate::build::{self, at};

#[test]
fn of_valid_from_10_14_and_19_at_15_the_second_signs_and_the_third_is_refused() {
    let ledger = dated(&[("first", 10), ("second", 14), ("third", 19)]);
    let each =
        |test: &dyn Fn(&Version) -> bool| ledger.versions.iter().map(test).collect::<Vec<_>>();
    assert_eq!(each(&|version| ledger.is_active(version, at(15))), [false, true, false]);
    assert_eq!(each(&|version| version.verifies(at(15))), [true, true, false]);
}

#[test]
fn equal_valid_froms_are_ordered_by_id() {
    for ledger in [dated(&[("a", 10), ("b", 10)]), dated(&[("b", 10), ("a", 10)])] {
        assert_eq!(ledger.active("main", at(15)).unwrap().key.id, "b");
    }
}

#[test]
fn ten_years_of_hourly_rotation_fit_and_lose_no_record() {
    const HOURS: u64 = 10 * 365 * 24;
    let mut spec = build::ring("api");
    spec.every = Period::Finite(Duration::hours(1));
    // The size of the ledger depends on retention, and the work of this test on that size.
    spec.keys = vec![build::key("main", Algorithm::Hs256)];
    spec.keys[0].retain_for = Period::Finite(Duration::hours(1));
    let (mut ledger, mut archived, mut made) = (build::ledger(), Vec::new(), 0);
    let mut new_id = || {
        made += 1;
        made.to_string()
    };
    for hour in 0..HOURS {
        // Only the versions that are not yet finished take part in a plan's decisions.
        let is_finished = |version: &mut Version| version.state == State::Expired;
        let mut finished: Vec<Version> = ledger.versions.extract_if(.., is_finished).collect();
        let problems = build::step(
            &mut ledger,
            &spec,
            &Requests::default(),
            &[],
            at(hour * 3600),
            &mut new_id,
        );
        assert_eq!(problems, []);
        finished.append(&mut ledger.versions);
        ledger.versions = finished;
        if hour % 72 == 0 {
            assert!(ledger.encoded_len() < Ledger::MAX_BYTES / 8, "after {hour} hours");
            archived.extend(ledger.take_segment().into_iter().flat_map(|it| it.versions));
        }
    }
    let ids: BTreeSet<&String> =
        archived.iter().chain(&ledger.versions).map(|it| &it.key.id).collect();
    assert_eq!((ids.len() as u64, ledger.numbers["main"]), (HOURS, HOURS));
}

#[test]
fn an_archived_version_stays_finished_in_a_merge_and_can_be_revoked() {
    let old = dated(&[("first", 10)]);
    let archived = [Version {
        state: State::Expired,
        material: Material::Destroyed,
        ..old.versions[0].clone()
    }];
    let mut united = merged(&build::ledger(), &old);
    united.defer_to_archive(&archived);
    assert_eq!(united.versions, archived);

    let revoke = vec![RevokeRequest { kid: "first".into(), reason: RevocationReason::Compromised }];
    let (mut ledger, requests) = (build::ledger(), Requests { revoke, ..Requests::default() });
    build::step(&mut ledger, &build::ring("api"), &requests, &archived, at(20), &mut || {
        "new".into()
    });
    assert_eq!(ledger.version("first").unwrap().state, State::Revoked);
}

proptest! {
    #![proptest_config(build::seeded())]

    #[test]
    fn merging_is_commutative_associative_and_idempotent(a in copy(), b in copy(), c in copy()) {
        let both = merged(&a, &b);
        prop_assert_eq!(&both.versions, &merged(&b, &a).versions);
        prop_assert_eq!(merged(&both, &c).versions, merged(&a, &merged(&b, &c)).versions);
        prop_assert_eq!(&merged(&a, &a), &a);
        prop_assert_eq!(&merged(&both, &b), &both);
    }

    #[test]
    fn the_later_state_wins_and_then_the_later_write(a in copy(), b in copy()) {
        let both = merged(&a, &b);
        let rank = |it: &Version| (STATES.iter().position(|state| *state == it.state), it.written_at);
        for id in IDS {
            let best = [&a, &b].into_iter().filter_map(|copy| copy.version(id)).map(rank).max();
            prop_assert_eq!(both.version(id).map(rank), best);
        }
    }
}

fn dated(versions: &[(&str, u64)]) -> Ledger {
    let dated =
        |&(id, from): &(&str, u64)| Version { valid_from: Some(at(from)), ..build::version(id) };
    Ledger { versions: versions.iter().map(dated).collect(), ..build::ledger() }
}

fn merged(a: &Ledger, b: &Ledger) -> Ledger {
    let mut merged = a.clone();
    merged.merge(b);
    merged
}

/// One of many copies of a ledger. The choices are few, so that ties are common.
fn copy() -> impl Strategy<Value = Ledger> {
    let version = |id| {
        let fresh = build::version(id);
        let parts = (0..STATES.len(), 0..2u64, prop::option::of(0..2u64), any::<bool>());
        prop::option::of(parts.prop_map(move |(state, written, from, is_destroyed)| Version {
            state: STATES[state],
            written_at: at(written),
            valid_from: from.map(at),
            material: if is_destroyed { Material::Destroyed } else { fresh.material.clone() },
            ..fresh.clone()
        }))
    };
    IDS.map(version).prop_map(|versions| Ledger {
        versions: versions.into_iter().flatten().collect(),
        ..build::ledger()
    })
}

const IDS: [&str; 3] = ["a", "b", "c"];
/// Revocation wins over all.
const STATES: [State; 4] = [State::Valid, State::Retained, State::Expired, State::Revoked];
