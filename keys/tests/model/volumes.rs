//! Ledgers and revocation lists that last.

use std::collections::BTreeSet;

use keywright_keys::{
    Algorithm, ObjectRef, Reason, Record, RevocationReason, RevokeRequest,
    ledger::{Ledger, State, Version},
    lifecycle::{Requests, RingSpec},
    profile::{self, History, Owner, Revoked},
};

use crate::build::{self, at};

const SECRET_BYTES: usize = 1024 * 1024;
const DAY: u64 = 86_400;

fn data_ring() -> RingSpec {
    RingSpec { keys: vec![build::key("main", Algorithm::A256Gcm)], ..build::ring("api") }
}

/// A ring that has rotated on each of so many days. Every tenth version is revoked.
fn after_days(days: u64) -> Ledger {
    let (mut ledger, mut ids) = (build::ledger(), 0..);
    for _ in 0..2 {
        let mut new_id = || format!("new{}", ids.next().unwrap());
        build::step(
            &mut ledger,
            &data_ring(),
            &Requests::default(),
            &[],
            at(days * DAY),
            &mut new_id,
        );
    }
    let model = ledger.versions[0].clone();
    let old = (1..=days).map(|day| {
        let mut version =
            Version { state: State::Retained, created_at: at(day * DAY), ..model.clone() };
        (version.key.id, version.key.number) = (format!("{day:024}"), day);
        (version.valid_from, version.retained_at) = (Some(at(0)), Some(at(day * DAY)));
        if day % 10 == 0 {
            (version.state, version.revocation) =
                (State::Revoked, Some(request("x").granted(at(0))));
        }
        version
    });
    ledger.versions.iter_mut().for_each(|version| version.key.number += days);
    ledger.versions.splice(..0, old);
    ledger.numbers.insert("main".into(), days + 2);
    ledger
}

fn request(kid: &str) -> RevokeRequest {
    RevokeRequest { kid: kid.into(), reason: RevocationReason::Compromised }
}

fn joined(ledger: &Ledger, volumes: &[Ledger]) -> Ledger {
    let mut whole = ledger.clone();
    whole.join(&volumes.iter().collect::<Vec<_>>());
    whole
}

#[test]
fn a_century_of_daily_keys_fits_and_still_rotates_and_revokes() {
    let (mut ledger, mut volumes) = (build::ledger(), Vec::new());
    let century = after_days(36_525);
    // They move out as they come.
    for year in century.versions.chunks(1000) {
        ledger = Ledger {
            versions: [&ledger.versions, year].concat(),
            header: ledger.header,
            ..after_days(0)
        };
        volumes.extend(ledger.split(&[]));
    }
    ledger.numbers = century.numbers.clone();
    assert_eq!(ledger.volume_ids().count(), volumes.len());
    let mut whole = joined(&ledger, &volumes);
    assert!(whole.versions == century.versions);

    let first = whole.versions[0].key.id.clone();
    let requests = Requests { revoke: vec![request(&first)], ..Requests::default() };
    let problems =
        build::step(&mut whole, &data_ring(), &requests, &[], at(36_700 * DAY), &mut || {
            "next".into()
        });
    assert_eq!(problems, []);
    let after = whole.split(&volumes.iter().collect::<Vec<_>>());
    assert_eq!(after[0].version(&first).unwrap().state, State::Revoked);
    assert!(whole.version("next").is_some());
    assert!(
        [&whole].into_iter().chain(&after).all(|part| part.encoded_len() < SECRET_BYTES * 3 / 4)
    );
}

#[test]
fn a_crash_between_the_writes_loses_nothing_and_leaves_no_version_twice() {
    let stored = after_days(1800);
    let volumes = stored.clone().split(&[]);
    assert!(!volumes.is_empty());
    let mut whole = joined(&stored, &volumes);
    assert!(whole.versions == stored.versions);
    let again = whole.split(&volumes.iter().collect::<Vec<_>>());
    assert!(again == volumes);
    let parts = again.iter().chain([&whole]);
    assert_eq!(parts.map(|part| part.versions.len()).sum::<usize>(), stored.versions.len());
}

#[test]
fn a_ledger_that_the_first_release_has_filled_stays_whole() {
    let mut ledger = after_days(3000);
    while ledger.encoded_len() > Ledger::MAX_BYTES + 16 * 1024 {
        ledger.versions.drain(..20);
    }
    assert!(ledger.encoded_len() > Ledger::MAX_BYTES && ledger.split(&[]).is_empty());
}

#[test]
fn a_volume_that_the_first_release_has_merged_is_not_missed() {
    let mut ledger = after_days(3000);
    let volumes = ledger.split(&[]);
    let name = |ledger: &Ledger| ledger.header.new_secret_name("ledger", "ffffffff-ffff");
    assert!(volumes.len() > 1 && volumes.iter().all(|volume| name(&ledger) < name(volume)));

    ledger.merge(&volumes[0]);
    let ids = |volumes: &[Ledger]| volumes.iter().map(|it| it.header.id.clone()).collect();
    let listed = |ledger: &Ledger| ledger.volume_ids().cloned().collect::<BTreeSet<_>>();
    assert_eq!(listed(&ledger), ids(&volumes[1..]));
    // The same versions give the same volume again, and that one would be missed.
    let again = joined(&ledger, &volumes[1..]).split(&volumes[1..].iter().collect::<Vec<_>>());
    ledger.split(&[]);
    assert_eq!((listed(&ledger), ids(&again)), (ids(&volumes), ids(&volumes)));
}

#[test]
fn a_revocation_stays_in_the_ledger_while_its_volume_cannot_be_written() {
    let mut ledger = after_days(1800);
    let volumes = ledger.split(&[]);
    let (mut whole, first) = (joined(&ledger, &volumes), volumes[0].versions[0].key.id.clone());
    let requests = Requests { revoke: vec![request(&first)], ..Requests::default() };
    build::step(&mut whole, &data_ring(), &requests, &[], at(1800 * DAY), &mut || "next".into());
    let unwritten = whole.split(&volumes.iter().collect::<Vec<_>>());
    whole.take_back(&unwritten[0], Some(&volumes[0]));
    assert_eq!(whole.versions.len(), ledger.versions.len() + 1);
    assert_eq!(joined(&whole, &volumes).version(&first).unwrap().state, State::Revoked);
}

#[test]
fn imports_stop_where_the_ledger_must_keep_room_for_a_revocation() {
    let (mut ledger, spec) = (build::ledger(), build::ring("api"));
    ledger.header.id = "x".repeat(Ledger::MAX_BYTES - 8 * 1024);
    let refusal = (0..100).find_map(|number| {
        let import = build::import(&format!("key{number}"), Algorithm::Es256, None);
        ledger
            .import(&spec, &spec.keys[0], &import, number.to_string(), build::MARGINS, at(0))
            .err()
    });
    assert_eq!(refusal.map(|problem| problem.reason), Some(Reason::LedgerFull));
    assert!(ledger.encoded_len() < Ledger::MAX_BYTES + 2048);
}

#[test]
fn a_revocation_list_drops_its_oldest_but_none_that_keeps_a_key_out() {
    let (spec, ledger) = (build::profile(&ObjectRef::new("team", "api")), build::ledger());
    let ledger = Ledger { versions: vec![build::version("v0")], ..ledger };
    let item = |day: u64| Revoked {
        kid: format!("{day:043}"),
        key_object: ledger.header.owner.clone(),
        version: format!("v{day}"),
        revocation: request("x").granted(at(day * DAY)),
        by_owner: day > 0,
        fingerprint: None,
    };
    let mut history = History::new(build::header("history", &spec.object));
    history.revoked = (0..5000).map(item).collect();
    history.revoked[0].kid = spec.kid_of(&ledger.versions[0]);
    let owners = [Owner {
        object: &ledger.header.owner,
        revoke: &[],
        profile_ids: &[],
        ledgers: vec![&ledger],
    }];
    let selection = build::select(&spec, &ledger);
    let input = profile::Input { owners: &owners, ..build::profile_input(&spec, &selection) };
    let planned = profile::plan(&history, input).history;

    let kept: BTreeSet<&str> = planned.revoked.iter().map(|item| item.version.as_str()).collect();
    assert!(kept.contains("v0") && !kept.contains("v1") && kept.contains("v4999"));
    assert!(
        kept.len() > 800 && planned.encoded_len() < SECRET_BYTES / 3 && planned.entries.is_empty()
    );
    let bytes = serde_json::to_vec(&planned.revoked).unwrap().len();
    assert!((255 * 1024..=256 * 1024).contains(&bytes), "{bytes}");
    let again = profile::plan(&planned, input);
    assert!(again.history == planned && !again.fence);
}
