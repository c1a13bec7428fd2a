//! The promises hold for a few seeds, a seed replays, and each check can fail.
#![allow(clippy::unwrap_used)]

use std::{collections::BTreeSet, process::Command};

use keywright_sim::{Promise, Sabotage, run};

/// Between them, they do each thing in `MUST_HAPPEN`.
const SEEDS: [u64; 6] = [0, 1, 2, 3, 4, 5];
const MUST_HAPPEN: &[&str] = &[
    "ConfigMap writes refused",
    "ConfigMaps damaged",
    "backend keys destroyed",
    "calls that land late",
    "ciphertexts opened",
    "conflicts",
    "crashes",
    "devices away",
    "far clocks",
    "forgeries",
    "freezes",
    "handovers in pods",
    "handovers to a key that every verifier has",
    "imports",
    "migrations",
    "old records restored",
    "replies lost",
    "restores of etcd",
    "revocations",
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
    let cases = [
        (Sabotage::NoWait, Promise::P1),
        (Sabotage::ShortSets, Promise::P2),
        (Sabotage::NoRevocations, Promise::P3),
        (Sabotage::NoRotation, Promise::P4),
        (Sabotage::NothingDestroyed, Promise::P5),
        (Sabotage::ReversedSets, Promise::P6),
        (Sabotage::PrivateKeyPublished, Promise::P7),
        (Sabotage::SignersNeverStop, Promise::P8),
    ];
    for (sabotage, promise) in cases {
        let broken = SEEDS.into_iter().find_map(|seed| run(seed, Some(sabotage)).broken);
        assert_eq!(broken.as_ref().map(|it| it.0), Some(promise), "{sabotage:?}: {broken:?}");
    }
}
