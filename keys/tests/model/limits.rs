//! What a ledger, a set and a union take, and what happens then.

use std::collections::BTreeSet;

use keywright_keys::{
    ObjectRef, Problem, Reason, Record, RevocationReason, RevokeRequest,
    jwks::{Files, JWKS, Union},
    ledger::{Ledger, State},
    lifecycle::Requests,
    profile,
};
use serde_json::json;

use crate::build::{self, at};

#[test]
fn a_full_ledger_takes_no_version_and_still_takes_a_revocation() {
    let revoke = vec![RevokeRequest { kid: "old".into(), reason: RevocationReason::Compromised }];
    let requests = Requests { revoke, ..Requests::default() };
    // The plan notes other things before it asks for a version, so the first leaves room for those.
    for (size, is_full) in [(Ledger::MAX_BYTES - 4096, false), (Ledger::MAX_BYTES + 1, true)] {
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
    assert_eq!([Union::MAX_BYTES, Union::MAX_BYTES + 1].map(render), [(1, true), (0, false)]);
}

fn reasons(problems: &[Problem]) -> Vec<Reason> {
    problems.iter().map(|problem| problem.reason).collect()
}
