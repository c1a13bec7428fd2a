//! P1 to P6 hold in the simulation, and each check fails when its promise is broken on purpose.

use std::{collections::BTreeSet, env, ops::Range};

use crate::sim::{Coverage, Promise, Sabotage, Sim};

#[test]
fn promises_hold_through_years_of_trouble() {
    let chosen = env::var("KEYWRIGHT_SEEDS").ok().map(|text| seeds(&text));
    let mut coverage = Coverage::new();
    let mut failures = Vec::new();
    for seed in chosen.clone().unwrap_or(SEEDS) {
        let mut sim = Sim::new(seed, None);
        sim.verbose = chosen.as_ref().is_some_and(|seeds| seeds.end - seeds.start == 1);
        sim.run(EVENTS);
        if let Some((promise, what)) = sim.broken.first() {
            println!("KEYWRIGHT_SEEDS={seed}: {promise:?}: {what}");
            failures.push(seed);
        }
        for (what, count) in sim.coverage {
            *coverage.entry(what).or_default() += count;
        }
    }
    println!("{coverage:#?}");
    assert!(failures.is_empty(), "a promise is broken with the seeds {failures:?}");
    if chosen.is_none() {
        let rare = |(what, least): &&(&str, u64)| coverage.get(what).unwrap_or(&0) < least;
        let missed: Vec<_> = MUST_HAPPEN.iter().filter(rare).collect();
        assert!(missed.is_empty(), "these happened too seldom: {missed:?}");
    }
}

#[test]
fn rotating_without_asking_the_profiles_breaks_p1() {
    assert_breaks(Sabotage::IgnoreProfiles, Promise::P1);
}

#[test]
fn unpublishing_deselected_keys_at_once_breaks_p2() {
    assert_breaks(Sabotage::DropDeselectedKeys, Promise::P2);
}

#[test]
fn publishing_revoked_keys_breaks_p3() {
    assert_breaks(Sabotage::KeepRevokedKeys, Promise::P3);
}

#[test]
fn making_no_standby_breaks_p4() {
    assert_breaks(Sabotage::NoStandby, Promise::P4);
}

#[test]
fn asking_the_backend_before_storing_the_intent_breaks_p5() {
    assert_breaks(Sabotage::CreateBeforeIntent, Promise::P5);
}

#[test]
fn ordering_keys_by_the_clock_breaks_p6() {
    assert_breaks(Sabotage::OrderByClock, Promise::P6);
}

/// The first run that notices anything goes on to its end, and notices nothing else.
fn assert_breaks(sabotage: Sabotage, promise: Promise) {
    let broken = SEEDS.map(|seed| {
        let mut sim = Sim::new(seed, Some(sabotage));
        sim.run(EVENTS / 2);
        sim.broken
    });
    let broken = broken.into_iter().find(|broken| !broken.is_empty()).unwrap_or_default();
    let promises: BTreeSet<Promise> = broken.iter().map(|(promise, _)| *promise).collect();
    assert_eq!(promises, BTreeSet::from([promise]), "{broken:#?}");
}

fn seeds(text: &str) -> Range<u64> {
    let number =
        |text: &str| text.parse().expect("KEYWRIGHT_SEEDS is a seed or a range: 7, 0..500");
    match text.split_once("..") {
        Some((start, end)) => number(start)..number(end),
        None => number(text)..number(text) + 1,
    }
}

const SEEDS: Range<u64> = 0..10;
const EVENTS: u32 = 80;
const MUST_HAPPEN: &[(&str, u64)] = &[
    ("days", 5 * 365),
    ("tokens", 10_000),
    ("handovers to a key that every verifier has", 150),
    ("early handovers by --now", 1),
    ("early handovers for want of another key", 10),
    ("rotations held", 50),
    ("migrations", 5),
    ("imports", 10),
    ("revoked keys imported", 3),
    ("tokens signed in pods", 1000),
    ("revocations", 15),
    ("revocations reverted", 5),
    ("keys dropped by a profile", 1),
    ("KeyObjects applied again", 3),
    ("profiles applied again", 1),
    ("rings destroyed", 1),
    ("downtimes", 5),
    ("crashes", 30),
    ("failed writes", 10),
    ("ConfigMap writes refused", 30),
    ("ConfigMaps damaged", 5),
    ("passes by a second writer", 40),
    ("conflicts", 5),
    ("calls to a backend that is down", 10),
    ("replies lost", 10),
    ("intents abandoned", 1),
    ("backend keys destroyed", 30),
    ("ledgers merged", 5),
    ("histories merged", 5),
    ("ledgers rolled back", 3),
    ("restore drills", 1),
    ("segments archived", 1),
    ("restarts in a settled cluster", 100),
];
