//! The promises hold for a few seeds, a seed replays, and each check can fail.
#![allow(clippy::unwrap_used)]

use std::{collections::BTreeSet, process::Command};

use keywright_sim::{Promise, Sabotage, run};

/// Between them, they do each thing in `MUST_HAPPEN`.
const SEEDS: [u64; 8] = [1, 3, 4, 9, 12, 19, 36, 62];
const MUST_HAPPEN: &[&str] = &[
    "ConfigMap writes refused",
    "ConfigMaps damaged",
    "backend keys destroyed",
    "calls that land late",
    "ciphertexts opened",
    "ciphertexts that a named version refuses",
    "conflicts",
    "crashes",
    "devices away",
    "far clocks",
    "forgeries",
    "freezes",
    "handovers in pods",
    "handovers to a key that every peer has",
    "handovers to a key that every verifier has",
    "imports",
    "keys for data destroyed by name",
    "migrations",
    "old records restored",
    "renames",
    "replies lost",
    "restores of etcd",
    "revocations",
    "rotations in a window",
    "sealed keys written",
    "tokens verified by a signer",
    "watches held back",
];

#[test]
fn the_promises_hold_through_every_kind_of_trouble() {
    let mut missing: BTreeSet<&str> = MUST_HAPPEN.iter().copied().collect();
    for seed in SEEDS {
        let report = run(seed, None);
        assert_eq!(report.broken, None, "see make simulate SEEDS={seed}");
        missing.retain(|what| !report.counts.contains_key(what));
    }
    assert!(missing.is_empty(), "choose seeds with which these happen too: {missing:?}");
}

#[test]
fn a_seed_gives_the_same_trace_in_another_process() {
    let program = Command::new(env!("CARGO_BIN_EXE_keywright-sim")).arg("0").output().unwrap();
    let (theirs, ours) = (String::from_utf8(program.stdout).unwrap(), run(0, None).trace);
    assert!(ours.len() > 100 && theirs.lines().count() > ours.len());
    theirs.lines().zip(&ours).for_each(|(theirs, ours)| assert_eq!(theirs, ours));
}

#[test]
fn each_promise_that_is_broken_on_purpose_is_seen_to_be() {
    // Each has a seed that catches it. Any change to the programs' calls gives a seed another run, so
    // the next ones are tried too. To find a quicker one: make simulate SABOTAGE=no-wait
    let cases = [
        (Sabotage::NoWait, 0, Promise::P1),
        (Sabotage::ShortSets, 0, Promise::P2),
        (Sabotage::NoRevocations, 1, Promise::P3),
        (Sabotage::NoRotation, 0, Promise::P4),
        (Sabotage::NothingDestroyed, 0, Promise::P5),
        (Sabotage::ReversedSets, 0, Promise::P6),
        (Sabotage::PrivateKeyPublished, 0, Promise::P7),
        (Sabotage::SignersNeverStop, 18, Promise::P8),
    ];
    for (sabotage, seed, promise) in cases {
        let is_caught = |seed| run(seed, Some(sabotage)).broken.is_some_and(|it| it.0 == promise);
        let catching = (seed..seed + 150).find(|seed| is_caught(*seed));
        println!("{sabotage:?} is caught by the seed {catching:?}");
        assert!(catching.is_some(), "{sabotage:?}");
    }
}
