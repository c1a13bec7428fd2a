//! Keys that someone else has changed in their backend.

use keywright_keys::{
    Algorithm, Reason,
    ledger::{Ledger, Loss, State},
    lifecycle::{Outcome, Requests, RingSpec},
};

use crate::build::{self, at};

#[test]
fn a_lost_key_never_signs_again_even_if_it_comes_back() {
    let spec = build::ring("api");
    let (mut ledger, first) = settled(&spec);
    ledger.record(&first, Outcome::Inspected(Some(Loss::Disabled)), at(1));
    assert_eq!(settle(&mut ledger, &spec), [Reason::KeyLost]);
    ledger.record(&first, Outcome::Inspected(None), at(1));
    assert_eq!(settle(&mut ledger, &spec), []);
    assert_eq!(ledger.version(&first).unwrap().state, State::Retained);
    assert_eq!(ledger.active("main", at(1)).unwrap().key.number, 2);
    assert_eq!(ledger.standbys("main").count(), 1);
}

#[test]
fn a_lost_standby_is_replaced_and_the_active_key_stays() {
    let spec = build::ring("api");
    let (mut ledger, first) = settled(&spec);
    let standby = ledger.standbys("main").next().unwrap().key.id.clone();
    ledger.record(&standby, Outcome::Inspected(Some(Loss::Deleted)), at(1));
    settle(&mut ledger, &spec);
    assert_eq!(ledger.active("main", at(1)).unwrap().key.id, first);
    assert_eq!(ledger.standbys("main").map(|version| version.key.number).collect::<Vec<_>>(), [3]);
}

#[test]
fn a_key_that_does_not_rotate_is_only_reported() {
    let mut spec =
        RingSpec { keys: vec![build::key("main", Algorithm::A256Gcm)], ..build::ring("api") };
    spec.keys[0].rotate = false;
    let (mut ledger, first) = settled(&spec);
    ledger.record(&first, Outcome::Inspected(Some(Loss::Disabled)), at(1));
    assert_eq!(settle(&mut ledger, &spec), [Reason::KeyLost]);
    assert_eq!((ledger.versions.len(), &ledger.active("main", at(1)).unwrap().key.id), (1, &first));
}

/// A ledger with the spec's keys, and the id of the active one.
fn settled(spec: &RingSpec) -> (Ledger, String) {
    let mut ledger = build::ledger();
    settle(&mut ledger, spec);
    let active = ledger.active("main", at(1)).unwrap().key.id.clone();
    (ledger, active)
}

fn settle(ledger: &mut Ledger, spec: &RingSpec) -> Vec<Reason> {
    let mut ids = (ledger.versions.len()..).map(|number| number.to_string());
    let mut step =
        || build::step(ledger, spec, &Requests::default(), &[], at(1), &mut || ids.next().unwrap());
    step();
    step().iter().map(|problem| problem.reason).collect()
}
