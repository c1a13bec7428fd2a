//! Which version may be used for what.

use keywright_keys::{
    Algorithm, Duration, KidRule, Margins,
    ledger::{Exported, Ledger, State, Version},
    lifecycle::{Requests, RingSpec},
    usage::{Choice, Purpose, Ring, Unusable, by_hint, is_standby},
};

use crate::build::{self, MARGINS, at};

#[test]
fn only_the_active_version_signs_and_a_standby_can_be_attested() {
    let ledger = settled(&[("main", Algorithm::Es256)]);
    let active = ledger.active("main", at(1)).unwrap().clone();
    let standby = ledger.standbys("main").next().unwrap().clone();
    let ring = ring(ledger, &["main"]);
    assert_eq!(ring.active(&any(SIGN), at(1)), Ok(&active));
    let of_standby = |purpose| Choice::new(purpose, None, Some(&standby.key.id));
    assert_eq!(ring.active(&of_standby(SIGN), at(1)), Err(Unusable::NotActive));
    assert_eq!(ring.attested(&of_standby(Purpose::Attest), at(1)), Ok(&standby));
    assert_eq!(ring.public(&any(Purpose::PublicKey), at(1)), Ok(Some(&active)));
    assert!(is_standby(&standby, MARGINS, at(1)) && !is_standby(&active, MARGINS, at(1)));
}

#[test]
fn a_request_must_fit_exactly_one_key() {
    let ledger = settled(&[("a", Algorithm::Es256), ("b", Algorithm::EdDsa)]);
    let both = ring(ledger.clone(), &["a", "b"]);
    let refusal = |choice: Choice<'_>| both.active(&choice, at(1)).unwrap_err().to_string();
    assert_eq!(refusal(any(SIGN)), "several keys of the ring fit; set key to one of: a, b");
    assert_eq!(refusal(any(Purpose::Encrypt)), "no key of the ring encrypts");
    let mac = Choice::new(Purpose::Mac(None), Some("a"), None);
    assert_eq!(refusal(mac), r#"no key of the ring named "a" makes MACs"#);
    let by_algorithm = any(Purpose::Sign(Some(Algorithm::EdDsa)));
    assert_eq!(both.active(&by_algorithm, at(1)).unwrap().key.name, "b");
    // A key that has left the spec gives way.
    assert_eq!(ring(ledger, &["b"]).active(&any(SIGN), at(1)).unwrap().key.name, "b");
}

#[test]
fn a_ring_with_no_active_version_says_whether_to_try_again() {
    let mut ledger = settled(&[("main", Algorithm::Es256)]);
    ledger.versions.iter_mut().for_each(|version| version.state = State::Retained);
    ledger.ends_at = Some(at(10));
    let ring = ring(ledger, &["main"]);
    let refusals = [at(9), at(10)].map(|now| ring.active(&any(SIGN), now).unwrap_err());
    assert_eq!(
        refusals.map(|why| (why.is_temporary(), why)),
        [(true, Unusable::NoneActive), (false, Unusable::Expired)]
    );
}

#[test]
fn a_revoked_version_does_not_verify() {
    let mut ledger = settled(&[("main", Algorithm::Es256)]);
    ledger.versions[0].state = State::Revoked;
    let [revoked, other] = [0, 1].map(|at| ledger.versions[at].clone());
    let ring = ring(ledger, &["main"]);
    assert_eq!(ring.verifiers(&any(SIGN), ring.ledger().key_id.as_deref()), [&other]);
    assert_eq!(ring.verifiers(&any(SIGN), Some(&revoked.key.key_id)), Vec::<&Version>::new());
}

#[test]
fn a_ciphertext_finds_its_version_by_kid_or_else_by_trial() {
    let mut ledger = settled(&[("main", Algorithm::Es256)]);
    ledger.versions.iter_mut().for_each(|version| version.key.spec = Algorithm::RsaOaep256.into());
    ledger.versions[1].key.imported = true;
    ledger.versions[1].export =
        Some(Exported { kids: ["old".into()].into(), ..Exported::default() });
    let [made, imported] = [0, 1].map(|at| ledger.versions[at].clone());
    let ring = ring(ledger, &["main"]);
    let find = |kid: Option<&str>| ring.recipients(&any(Purpose::Encrypt), kid, "RSA-OAEP-256");
    let kid_in = |profile_id| made.identity().kid(KidRule::ProfileHash, profile_id);
    assert_eq!(find(Some(&kid_in("shop"))), (vec![&made], true));
    assert_eq!(find(Some(&kid_in("deleted"))), (vec![&made, &imported], false));
    assert_eq!(find(Some("no-hash")), (vec![], true));
    assert_eq!(find(Some("old")), (vec![&imported], true));
    assert_eq!(find(None), (vec![&imported], true));
}

#[test]
fn a_rotation_has_an_overlap_of_two_seconds_and_a_revocation_has_none() {
    let mut ledger = settled(&[("main", Algorithm::Es256)]);
    let old = ledger.active("main", at(1)).unwrap().key.id.clone();
    let requests = Requests { rotate: Some(old.clone()), ..Requests::default() };
    build::step(&mut ledger, &build::ring("api"), &requests, &[], at(100), &mut || "next".into());
    let overlap = |ledger: &Ledger, now, margins| {
        let ring = ring(ledger.clone(), &["main"]);
        let overlap = ring.overlap(ring.active(&any(SIGN), now).unwrap(), margins, now)?;
        assert!(overlap.signs_until < overlap.ends_at);
        Some((overlap.previous.key.id.clone(), overlap.signs_until))
    };
    for (now, lasts) in [(97, false), (99, true), (100, true), (102, true), (103, false)] {
        assert_eq!(
            overlap(&ledger, at(now), MARGINS),
            lasts.then(|| (old.clone(), at(102))),
            "{now}"
        );
    }
    // Retention allows for no more than the staleness.
    let tight = Margins { signer_staleness: Duration::seconds(1), ..MARGINS };
    assert_eq!(overlap(&ledger, at(100), tight), Some((old.clone(), at(101))));

    ledger.versions.iter_mut().find(|it| it.key.id == old).unwrap().state = State::Revoked;
    assert_eq!(overlap(&ledger, at(100), MARGINS), None);
}

#[test]
fn a_hint_goes_first_and_then_the_newest_32() {
    let numbered = |number: u64| {
        let mut version = build::version("id");
        (version.key.number, version.valid_from) = (number, Some(at(number)));
        version
    };
    // Two merged ledgers have each had a version 3.
    let versions: Vec<Version> = (1..=50).chain([3]).map(numbered).collect();
    let tried = by_hint(versions.iter().collect(), Some(3)).into_iter().map(|it| it.key.number);
    assert!(tried.eq([3, 3].into_iter().chain((19..=50).rev())));
}

fn any(purpose: Purpose) -> Choice<'static> {
    Choice::new(purpose, None, None)
}

fn ring(ledger: Ledger, in_spec: &[&str]) -> Ring {
    Ring::new(ledger, in_spec.iter().map(ToString::to_string).collect(), vec!["shop".into()])
}

/// An active version and a standby of each key.
fn settled(keys: &[(&str, Algorithm)]) -> Ledger {
    let keys = keys.iter().map(|(name, algorithm)| build::key(name, *algorithm)).collect();
    let (spec, mut ledger) = (RingSpec { keys, ..build::ring("api") }, build::ledger());
    let mut ids = (0..).map(|number: u32| number.to_string());
    for _ in 0..3 {
        let mut new_id = || ids.next().unwrap();
        build::step(&mut ledger, &spec, &Requests::default(), &[], at(1), &mut new_id);
    }
    ledger
}

const SIGN: Purpose = Purpose::Sign(None);
