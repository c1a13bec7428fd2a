//! Seals in ledgers, and what a keyring decides. The ciphertexts here are stand-ins.

use std::sync::Arc;

use keywright_keys::{
    Algorithm, Duration, ObjectRef, Reason,
    ledger::{Ledger, Material},
    lifecycle::{Requests, RingSpec},
    sealing::{
        Bytes, Candidate, Census, Kek, KekRevocation, KekState, Keyring, Seal, Source, Target,
        Wrap, adds_plain_key, to_reseal,
    },
};

use crate::build::{self, at};

#[test]
fn a_seal_is_renewed_only_if_it_opens_and_no_way_in_is_lost_unasked() {
    use Candidate::*;
    let mut keyring = keyring();
    let (a, b) = (("a", AtHand("a")), ("b", Away("b")));
    // With no seal yet, with one under a and b, and with a revoked.
    let cases = [
        (&[a, b][..], [true, false, true]),
        (&[b], [false, false, false]),
        (&[a], [true, true, true]),
        (&[("a", AtHand("a2")), b], [true, true, true]),
        (&[a, ("b", Fresh)], [true, true, true]),
        (&[("a", Lacking), ("b", Fresh)], [true, false, true]),
        (&[a, b, ("c", Lacking)], [true, false, true]),
        (&[("a", AtHand("a2")), ("b", Faulty)], [false, false, true]),
        (&[("a", Lacking), b], [false, false, false]),
    ];
    for stage in 0..3 {
        for (entries, expected) in cases {
            assert_eq!(keyring.should_renew(entries), expected[stage], "{stage}: {entries:?}");
        }
        keyring.current = Some(seal(1, &["a", "b"]));
        keyring.observe(&Census::default(), true, at(0));
        assert!(stage == 0 || keyring.revoke(&revocation("a"), &Census::default(), at(0)));
    }
}

#[test]
fn a_keyring_that_was_rolled_back_follows_the_ledgers_and_keeps_its_incidents_in_a_merge() {
    let (old, new) = (sealed(&seal(1, &["a"])), sealed(&seal(2, &["b"])));
    let mut keyring = Keyring { current: Some(seal(1, &["a"])), ..keyring() };
    let states = |it: &Keyring| it.keks.iter().map(|kek| it.state(kek)).collect::<Vec<_>>();
    keyring.observe(&Census::of("software", [&old, &new]), true, at(5));
    assert_eq!(states(&keyring), [KekState::PendingRotation, KekState::Active]);
    keyring.observe(&Census::of("software", [&new]), true, at(6));
    assert_eq!(states(&keyring), [KekState::Retired, KekState::Active]);

    let mut elsewhere = keyring.clone();
    assert!(!elsewhere.revoke(&revocation("c"), &Census::default(), at(7)));
    assert!(elsewhere.revoke(&revocation("a"), &Census::default(), at(7)));
    keyring.merge(&elsewhere);
    assert_eq!(states(&keyring), [KekState::Revoked, KekState::Active]);
    assert_eq!(keyring.incidents[0].exposed_until, at(6));
}

#[test]
fn nothing_is_sealed_under_a_revoked_kek_and_nothing_is_unsealed_unasked() {
    let mut keyring = Keyring { current: Some(seal(1, &["a"])), ..keyring() };
    assert_eq!(Target::with_keks(None), Target::AwaitingSeal);
    assert_eq!(Target::with_keks(Some(&keyring)), Target::Sealed(seal(1, &["a"])));
    keyring.observe(&Census::default(), true, at(0));
    keyring.revoke(&revocation("a"), &Census::default(), at(0));
    assert_eq!(Target::with_keks(Some(&keyring)), Target::AwaitingSeal);

    let without = |ledger: &Ledger, keyring: Option<&Keyring>, unseal| {
        Target::without_keks("software", ledger, keyring.into_iter(), unseal)
    };
    assert_eq!(without(&settled(), None, false), Target::Plain);
    assert_eq!(without(&settled(), Some(&keyring), false), Target::KeksRemoved);
    assert_eq!(without(&sealed(&seal(1, &["a"])), None, false), Target::KeksRemoved);
    assert_eq!(without(&settled(), Some(&keyring), true), Target::Plain);
}

#[test]
fn keys_move_only_forward_to_a_newer_seal() {
    let (old, new) = (seal(1, &["a"]), seal(2, &["b"]));
    let due = |ledger: &Ledger| {
        [None, Some(&*old), Some(&*new)].map(|seal| to_reseal(ledger, "software", seal).count())
    };
    assert_eq!(
        [settled(), sealed(&old), sealed(&new)].each_ref().map(due),
        [[0, 2, 2], [2, 0, 2], [2, 0, 0]]
    );
    let adds = |ledger: Ledger, stored: Ledger| adds_plain_key(&ledger, &stored, "software");
    assert!(adds(settled(), build::ledger()));
    assert!(!adds(settled(), settled()) && !adds(sealed(&old), build::ledger()));
}

#[test]
fn a_merge_keeps_the_newest_seal_whichever_copy_was_written_last() {
    let (mut plain, old, new) = (settled(), sealed(&seal(1, &["a"])), sealed(&seal(2, &["b"])));
    plain.versions.iter_mut().for_each(|version| version.written_at = at(99));
    for order in [[&plain, &old, &new], [&new, &old, &plain], [&old, &new, &plain]] {
        let mut merged = order[0].clone();
        order[1..].iter().for_each(|other| merged.merge(other));
        assert_eq!(merged.seals, new.seals);
        for (version, expected) in merged.versions.iter().zip(&new.versions) {
            assert_eq!((version.written_at, &version.material), (at(99), &expected.material));
        }
    }
}

#[test]
fn an_incident_replaces_the_active_version_and_the_standby_once() {
    let (mut ledger, mut keyring) = (sealed(&seal(1, &["a"])), keyring());
    let census = Census::of("software", [&ledger]);
    keyring.observe(&census, true, at(2));
    keyring.revoke(&revocation("a"), &census, at(2));
    for second in 3..9 {
        keyring.mark_exposed(&mut ledger, at(second));
        step(&mut ledger, &build::ring("api"), &Requests::default(), second);
    }
    assert_eq!(ledger.active("main", at(9)).unwrap().key.number, 3);
    assert_eq!(ledger.standbys("main").map(|version| version.key.number).collect::<Vec<_>>(), [4]);
}

#[test]
fn a_kek_in_use_outlives_delete_after() {
    let mut spec =
        RingSpec { keys: vec![build::key("main", Algorithm::A256Gcm)], ..build::ring("kek") };
    let mut ledger = build::ledger();
    step(&mut ledger, &spec, &Requests::default(), 1);
    (spec.expire_after, spec.delete_after) = (Some(Duration::ZERO), Some(Duration::ZERO));
    let in_use = Requests { keks_in_use: ["0".into()].into(), ..Requests::default() };
    assert_eq!(step(&mut ledger, &spec, &in_use, 2), [Reason::KekInUse]);
    assert!(matches!(ledger.version("0").unwrap().material, Material::Live(_)));
    assert_eq!(ledger.version("1").unwrap().material, Material::Destroyed);
    assert_eq!(step(&mut ledger, &spec, &Requests::default(), 3), []);
    assert!(ledger.is_emptied());
}

#[test]
fn a_note_is_cut_short_past_500_characters() {
    let mut keyring = Keyring { current: Some(seal(1, &["a", "b"])), ..keyring() };
    keyring.observe(&Census::default(), true, at(0));
    for (id, length) in [("a", 500), ("b", 501)] {
        let request = KekRevocation { note: "é".repeat(length), ..revocation(id) };
        assert!(keyring.revoke(&request, &Census::default(), at(1)));
    }
    assert_eq!(keyring.incidents[0].note, "é".repeat(500));
    assert_eq!(keyring.incidents[1].note.chars().count(), 500);
}

fn keyring() -> Keyring {
    Keyring::new(build::header("keyring", &ObjectRef::cluster("software")))
}

fn revocation(id: &str) -> KekRevocation {
    KekRevocation { id: id.into(), rotate_keys: true, note: String::new() }
}

fn seal(number: u64, keks: &[&str]) -> Arc<Seal> {
    let wrap = |name: &&str| {
        let (name, source) = (name.to_string(), Source::KeyObject(ObjectRef::new("keys", *name)));
        let kek = Kek { id: name.clone(), name, created_at: at(number), source };
        Wrap { kek, wrapped: Bytes(Vec::new()) }
    };
    Arc::new(Seal {
        id: format!("seal{number}"),
        provider: "software".into(),
        line: "seal1".into(),
        number,
        created_at: at(number),
        wraps: keks.iter().map(wrap).collect(),
    })
}

fn settled() -> Ledger {
    let mut ledger = build::ledger();
    (0..2).for_each(|_| _ = step(&mut ledger, &build::ring("api"), &Requests::default(), 1));
    ledger
}

fn sealed(seal: &Arc<Seal>) -> Ledger {
    let mut ledger = settled();
    for id in ["0", "1"] {
        ledger.seal(id, seal, |binding| Ok::<_, ()>(binding.to_vec())).unwrap();
    }
    ledger
}

fn step(ledger: &mut Ledger, spec: &RingSpec, requests: &Requests, second: u64) -> Vec<Reason> {
    let mut ids = (ledger.versions.len()..).map(|number| number.to_string());
    let problems =
        build::step(ledger, spec, requests, &[], at(second), &mut || ids.next().unwrap());
    problems.iter().map(|problem| problem.reason).collect()
}
