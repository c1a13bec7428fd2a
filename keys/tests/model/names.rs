//! The names that a version answers to.

use keywright_keys::{
    KidRule, ObjectRef,
    ledger::Exported,
    names::{NO_PROFILES, Names, exported_kids},
};

use crate::build;

#[test]
fn a_version_answers_to_its_kid_under_every_rule() {
    let mut version = build::version("one");
    let names = Names::of_version(&version, &["shop"]);
    for rule in [KidRule::ProfileHash, KidRule::Thumbprint, KidRule::KeyID, KidRule::SPKIHash] {
        assert!(names.contains(&version.identity().kid(rule, "shop")), "{rule:?}");
    }
    assert!(!names.contains(&build::version("two").identity().kid(KidRule::SPKIHash, "")));
    assert!(names.contains("one"));
    assert!(!names.contains(&version.identity().kid(KidRule::ProfileHash, "other")));

    version.key.kid = Some("imported".into());
    version.export = Some(Exported { kids: ["exported".into()].into(), ..Exported::default() });
    let names = Names::of_version(&version, NO_PROFILES);
    assert!(names.contains("imported") && names.contains("exported"));
}

#[test]
fn a_published_key_answers_to_its_kid_and_its_id_without_a_ledger() {
    let mut ledger = build::ledger();
    ledger.versions.push(build::version("one"));
    let history = build::history(&build::profile(&ObjectRef::new("team", "shop")), &ledger);
    let names = Names::of_entry(&history.entries[0]);
    assert!(names.contains(&history.entries[0].kid) && names.contains("one"));
}

#[test]
fn an_export_is_not_searched_for_a_key_id_that_it_never_used() {
    let version = build::version("one");
    let thumbprint = version.identity().kid(KidRule::Thumbprint, "");
    assert_eq!(exported_kids(&build::ledger(), &version), [thumbprint]);
}
