//! Kids and JWKS bytes. The keys in `kids.json` are OpenSSL's, and the expected values there and in
//! `jwks.json` were computed with Python's hashlib and json. The EC key's x starts with a zero byte.

use keywright_keys::{
    Algorithm, KidRule, ObjectRef,
    jwks::{self, Files, Share, Union},
    ledger::{Ledger, Version},
    profile::ProfileSpec,
};
use proptest::prelude::*;
use serde_json::Value;

use crate::build;

const EXPECTED: &str = include_str!("../fixtures/jwks.json");

#[test]
fn the_four_kid_rules_give_the_independent_values() {
    for (version, expected) in keys() {
        let kid = |rule| version.identity().kid(rule, "api");
        assert_eq!(kid(KidRule::ProfileHash), expected["ProfileHash"]);
        assert_eq!(kid(KidRule::Thumbprint), expected["Thumbprint"]);
        assert_eq!(kid(KidRule::SPKIHash), expected["SPKIHash"]);
        assert_eq!(kid(KidRule::KeyID), "software:api-main-v1");
    }
}

#[test]
fn an_imported_key_keeps_its_kid_under_every_rule() {
    let mut version = build::version("id");
    version.key.kid = Some("old-1".into());
    for rule in [KidRule::ProfileHash, KidRule::Thumbprint, KidRule::KeyID, KidRule::SPKIHash] {
        assert_eq!(version.identity().kid(rule, "api"), "old-1");
    }
}

#[test]
fn a_symmetric_key_is_named_by_its_id_and_never_published() {
    let mut version = build::version("random-id");
    (version.public_key, version.key.spec) = (None, Algorithm::Hs256.into());
    let history = build::history(&profile(), &ledger_of(vec![version]));
    assert_eq!(history.entries[0].kid, "random-id");
    assert_eq!(jwks::render(&history, &[])[jwks::JWKS], r#"{"keys":[]}"#);
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 24, ..build::seeded() })]

    #[test]
    fn the_set_has_the_same_bytes_in_any_order(versions in Just(versions()).prop_shuffle()) {
        let mut history = build::history(&profile(), &ledger_of(versions));
        history.entries.reverse();
        prop_assert_eq!(&jwks::render(&history, &[])[jwks::JWKS], EXPECTED);
    }

    #[test]
    fn so_has_the_union_however_profiles_share_the_keys(versions in Just(versions()).prop_shuffle(), cut in 0..3usize) {
        let shares = [&versions[cut..], &versions[..=cut]]
            .map(|some| Share::of(&build::history(&profile(), &ledger_of(some.to_vec()))).unwrap());
        let mut union = Union::default();
        shares.iter().for_each(|share| union.add(share));
        prop_assert_eq!(&union.render(&Files::new()).0[jwks::JWKS], EXPECTED);
    }
}

fn keys() -> Vec<(Version, Value)> {
    let keys: Vec<Value> = serde_json::from_str(include_str!("../fixtures/kids.json")).unwrap();
    let with_version = |key: Value| {
        let algorithm: Algorithm = key["alg"].as_str().unwrap().parse().unwrap();
        let mut version = build::version(algorithm.name());
        version.key.spec = algorithm.into();
        version.public_key = serde_json::from_value(key["spki"].clone()).unwrap();
        (version, key)
    };
    keys.into_iter().map(with_version).collect()
}

fn versions() -> Vec<Version> {
    keys().into_iter().map(|(version, _)| version).collect()
}

fn ledger_of(versions: Vec<Version>) -> Ledger {
    Ledger { versions, ..build::ledger() }
}

fn profile() -> ProfileSpec {
    let algorithms = Algorithm::ALL.to_vec();
    ProfileSpec { algorithms, ..build::profile(&ObjectRef::new("team", "api")) }
}
