//! Which records are an object's own.

use keywright_keys::{
    RevokeRequest,
    ledger::Material,
    ownership::{Tie, inherit_cluster, may_delete},
};

use crate::build::{self, CLUSTER, at};

#[test]
fn a_record_is_owned_by_the_uid_of_its_namespace_or_by_a_stamp() {
    let mut header = build::ledger().header;
    header.absorbed.insert("merged".into());
    for (uid, stamp, expected) in [
        ("uid", Some("ledger"), Some(Tie::NamespaceAndStamp)),
        ("uid", None, Some(Tie::Namespace)),
        ("new", Some("merged"), Some(Tie::Stamp)),
        ("new", Some("guessed"), None),
        ("new", None, None),
    ] {
        assert_eq!(Tie::of(&header, uid, stamp), expected, "{uid} {stamp:?}");
    }
}

#[test]
fn a_merge_does_not_claim_the_keys_of_another_cluster() {
    let (mut merged, local, mut restored) = (build::ledger(), build::ledger(), build::ledger());
    restored.header.site.cluster = "lost".into();
    for other in [restored, local] {
        inherit_cluster(&mut merged, &other.header, CLUSTER);
        assert_eq!(merged.header.site.cluster, "lost");
    }
}

#[test]
fn a_ledger_stays_while_it_has_a_private_part_or_a_revocation() {
    let mut ledger = build::ledger();
    ledger.versions.push(build::version("one"));
    assert!(!may_delete(&ledger));
    ledger.versions[0].material = Material::Destroyed;
    assert!(may_delete(&ledger));
    let request = RevokeRequest { kid: "one".into(), reason: Default::default() };
    ledger.versions[0].revocation = Some(request.granted(at(1)));
    assert!(!may_delete(&ledger));
}
