//! Which version is active, merging, and archiving.

use keywright_keys::{
    Duration, Period, Record, RevocationReason, RevokeRequest,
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

/// Archiving makes the size a cycle, so the last weeks of the ten years stand for all of them:
/// that is when the counters are widest.
#[test]
fn ten_years_of_hourly_rotation_fit_and_lose_no_record() {
    const LAST: u64 = 10 * 365 * 24;
    const FIRST: u64 = LAST - 380;
    let mut spec = build::ring("api");
    spec.every = Period::Finite(Duration::hours(1));
    let mut ledger = Ledger { segments: FIRST / 64, ..build::ledger() };
    ledger.numbers.insert("main".into(), FIRST);
    let (mut archived, mut peaks, mut ids) = (Vec::new(), Vec::new(), FIRST..);
    let mut new_id = || format!("{:032}", ids.next().unwrap());
    for hour in FIRST..LAST {
        let (requests, now) = (Requests::default(), at(hour * 3600));
        assert_eq!(build::step(&mut ledger, &spec, &requests, &[], now, &mut new_id), []);
        if let Some(segment) = ledger.take_segment() {
            peaks.push(ledger.encoded_len() + segment.encoded_len());
            archived.extend(segment.versions);
        }
    }
    assert!(peaks.len() >= 3 && peaks.is_sorted_by(|earlier, later| later <= earlier), "{peaks:?}");
    assert!(peaks[0] < Ledger::MAX_BYTES / 2, "{peaks:?}");
    let numbers: Vec<u64> =
        archived.iter().chain(&ledger.versions).map(|it| it.key.number).collect();
    assert_eq!(numbers, Vec::from_iter(FIRST + 1..=ledger.numbers["main"]));
    assert!(ledger.numbers["main"] >= LAST);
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
