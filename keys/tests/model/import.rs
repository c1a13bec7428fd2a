//! The rules around an import.

use keywright_keys::{
    Algorithm, Backend, ObjectRef, Problem, Reason, RevocationReason, RevokeRequest,
    import::{Consequence, is_adopted_by, revocation_in},
    ledger::{Ledger, State},
    lifecycle::Import,
};

use crate::build::{self, MARGINS, at};

#[test]
fn another_namespace_can_revoke_a_key_only_if_it_has_had_the_private_part() {
    let own = ledger_with("team", &whole_key());
    let public_only = Import { private: None, ..whole_key() };
    let reason = RevocationReason::Compromised;
    for (namespace, import, expected) in [
        ("other", whole_key(), Some(reason)),
        ("other", public_only.clone(), None),
        ("team", public_only, Some(reason)),
        ("team", build::import("unrelated", Algorithm::Es256, None), None),
    ] {
        let mut other = ledger_with(namespace, &import);
        assert_eq!(revocation_in(&other, &own, &own.versions[0]), None);
        other.versions[0].state = State::Revoked;
        other.versions[0].revocation =
            Some(RevokeRequest { kid: "v".into(), reason }.granted(at(1)));
        assert_eq!(revocation_in(&other, &own, &own.versions[0]), expected, "{namespace}");
    }
}

#[test]
fn a_key_in_a_backend_is_adopted_by_one_ledger_only() {
    let [own, other] = ["team", "other"].map(|namespace| ledger_with(namespace, &whole_key()));
    let fingerprint = whole_key().fingerprint();
    assert!(is_adopted_by(&other, &own, Backend::Software, &fingerprint));
    assert!(!is_adopted_by(&other, &own, Backend::Pkcs11, &fingerprint));
    assert!(!is_adopted_by(&own, &own, Backend::Software, &fingerprint));
}

#[test]
fn once_a_key_is_in_its_secret_may_go_and_a_fault_only_warns() {
    let ledger = ledger_with("team", &whole_key());
    let of = |reason, source| Consequence::of(&Problem::new(reason, ""), &ledger, "main", source);
    assert_eq!(of(Reason::ImportNotFound, "key"), Consequence::Ignore);
    assert_eq!(of(Reason::InvalidKey, "key"), Consequence::Warn);
    assert_eq!(of(Reason::ImportNotFound, "another Secret"), Consequence::Wait);
}

fn whole_key() -> Import {
    build::import("key", Algorithm::Es256, None)
}

fn ledger_with(namespace: &str, import: &Import) -> Ledger {
    let ring = build::ring("api");
    let mut ledger = Ledger::new(build::header(namespace, &ObjectRef::new(namespace, "api")));
    ledger.import(&ring, &ring.keys[0], import, "v".into(), MARGINS, at(0)).unwrap();
    ledger
}
