//! What a ledger, a set, a union, a receipt and a store take, and what happens then.

use std::collections::BTreeSet;

use keywright_keys::{
    Duration, ObjectRef, Problem, Reason, Receipt, Record, RevocationReason, RevokeRequest,
    jwks::{Files, JWKS, Union},
    ledger::{Ledger, State, Version},
    lifecycle::Requests,
    profile,
    stores::{Part, Roster, Signed},
};
use serde_json::json;

use crate::build::{self, at};

#[test]
fn a_full_ledger_takes_no_version_and_still_takes_a_revocation() {
    let revoke = vec![RevokeRequest { kid: "old".into(), reason: RevocationReason::Compromised }];
    let requests = Requests { revoke, ..Requests::default() };
    // The plan notes other things before it asks for a version, so the first leaves room for those.
    for (size, is_full) in [(696 * 1024, false), (700 * 1024 + 1, true)] {
        let mut ledger = Ledger { versions: vec![build::version("old")], ..build::ledger() };
        let padding = "x".repeat(size - ledger.encoded_len());
        ledger.header.id.push_str(&padding);
        let mut ids = 0..;
        let mut new_id = || format!("new{}", ids.next().unwrap());
        let problems =
            build::step(&mut ledger, &build::ring("api"), &requests, &[], at(1), &mut new_id);
        assert_eq!(reasons(&problems).contains(&Reason::LedgerFull), is_full, "{problems:?}");
        assert_eq!(ledger.versions.len() == 1, is_full);
        assert_eq!(ledger.version("old").unwrap().state, State::Revoked);
    }
}

#[test]
fn a_set_draws_a_warning_and_later_takes_no_more_keys() {
    assert_eq!(profile::warnings(&[], 100), []);
    assert_eq!(reasons(&profile::warnings(&[], 101)), [Reason::TooManyKeys]);

    let versions = (0..822).map(|number| build::version(&format!("v{number}"))).collect();
    let spec = build::profile(&ObjectRef::new("team", "api"));
    let plan = build::first_plan(&spec, &Ledger { versions, ..build::ledger() });
    assert_eq!(plan.history.entries.len(), 821);
    assert!(reasons(&plan.problems).contains(&Reason::TooManyKeys), "{:?}", plan.problems);
}

#[test]
fn a_union_that_is_too_large_adds_no_key() {
    let set =
        |padding: usize| json!({"keys": [{"kid": "k", "x": "x".repeat(padding)}]}).to_string();
    let render = |size: usize| {
        // A set is counted with one comma more than it has.
        let files = Files::from([(JWKS.into(), set(size - JWKS.len() - set(0).len() - 1))]);
        let mut union = Union::default();
        union.keep(&files, &BTreeSet::from(["k".into()]));
        let (written, is_complete) = union.render(&Files::new());
        (written.len(), is_complete)
    };
    assert_eq!([1_024_000, 1_024_001].map(render), [(1, true), (0, false)]);
}

#[test]
fn a_receipt_lacks_the_keys_past_75000() {
    let used = Version { valid_from: Some(at(0)), ..build::version("v") };
    let numbered = |number: u32| {
        let mut version = used.clone();
        version.key.id = number.to_string();
        version
    };
    let ledger = Ledger { versions: (1..=75_001).map(numbered).collect(), ..build::ledger() };
    let receipt = Receipt::new(at(1), "backup".into(), [&ledger]);
    let lacking = ledger.versions.iter().filter(|version| receipt.lacks_key(version));
    assert_eq!(Vec::from_iter(lacking.map(|version| version.key.id.as_str())), ["75001"]);
}

#[test]
fn a_part_has_at_most_4_mib_and_names_of_2048_bytes() {
    let refusal = |text: String| Signed::<Part>::decode(text.as_bytes()).err();
    let padded = |size: usize| format!("{PART}{}", " ".repeat(size - PART.len()));
    assert_eq!(refusal(padded(4_194_304)), None);
    assert_eq!(refusal(padded(4_194_305)).as_deref(), Some("is over 4 MiB"));

    for field in ["/record/keys/0/kid", "/record/keys/0/keyID", "/record/revoked/0/kid"] {
        let named = |name: String| {
            let mut part: serde_json::Value = serde_json::from_str(PART).unwrap();
            *part.pointer_mut(field).unwrap() = name.into();
            refusal(part.to_string())
        };
        assert_eq!(named("é".repeat(1024)), None, "{field}");
        assert_eq!(named("é".repeat(1024) + "k").as_deref(), Some("is malformed"), "{field}");
    }
}

#[test]
fn a_peer_is_silent_after_3_minutes_and_the_clock_skew() {
    let mut roster = Roster::default();
    roster.at = at(0);
    let is_fresh = |millis: u64| roster.is_fresh(build::MARGINS, at(0) + Duration::millis(millis));
    // The skew is a minute.
    assert_eq!([239_999, 240_000].map(is_fresh), [true, false]);
}

fn reasons(problems: &[Problem]) -> Vec<Reason> {
    problems.iter().map(|problem| problem.reason).collect()
}

const PART: &str = include_str!("../fixtures/part-1.json");
