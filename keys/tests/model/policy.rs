//! What a policy forbids, and what counts as a new violation.

use keywright_keys::{
    Algorithm, Duration, Period,
    lifecycle::{RingSpec, Window},
    policy::{Policy, Violation},
    profile::Sharing,
};

use crate::build;

fn check(edit: impl FnOnce(&mut RingSpec)) -> Vec<Violation> {
    let (mut policy, mut ring) = (Policy::default(), build::ring("api"));
    (policy.name, policy.algorithms) = ("company".into(), vec![Algorithm::Es256, Algorithm::Rs256]);
    (policy.min_rsa_bits, policy.providers) = (Some(3000), vec!["software".into()]);
    policy.max_rotation_period = Some(Duration::days(90));
    (policy.forbids_export, policy.forbids_import) = (true, true);
    edit(&mut ring);
    policy.check_key_object(&ring, &Sharing::default(), || 0)
}

fn window(ring: &mut RingSpec, cron: &str) {
    ring.timing.window = Some(Window::new(cron, Duration::days(1), "UTC").unwrap().into());
}

#[test]
fn each_refusal_names_the_field_the_policy_and_what_would_pass() {
    type Edit = fn(&mut RingSpec);
    let cases: [(Edit, &str, &str); 12] = [
        (
            |it| it.keys = vec![build::key("k", Algorithm::EdDsa)],
            "keys[0].algorithm",
            "ES256, RS256",
        ),
        (|it| it.keys = vec![build::key("k", Algorithm::Rs256)], "keys[0].bits", "use 3072"),
        (|it| it.provider = "vault".into(), "providerRef", "one of software"),
        (|it| it.exports_by_api = true, "export.api", "use the signer"),
        (|it| it.keys[0].imported = true, "keys[0].import", "a key is made"),
        (|it| it.every = Period::Endless, "rotation.every", "set it to 90d"),
        (|it| it.publish_ahead = Duration::days(91), "rotation.publishAhead", "below 90d"),
        (|it| it.suspend = true, "suspend", "false"),
        (|it| it.keys[0].rotate = false, "keys[0].rotate", "true"),
        (|it| it.timing.needs_approval = true, "rotation.approval", "Automatic"),
        (|it| window(it, "0 0 * * SAT"), "rotation.every", "set it to 84d"),
        (|it| window(it, "0 0 1 1 *"), "rotation.window", "open it more often"),
    ];
    assert_eq!(check(|_| {}), []);
    for (edit, field, fix) in cases {
        let [Violation { message, .. }] = &check(edit)[..] else { panic!("{field}") };
        let start = format!("spec.{field}: the KeyPolicy company ");
        assert!(message.starts_with(&start) && message.ends_with(fix), "{message}");
    }
    assert_eq!(
        check(|it| (it.every, it.expire_after) = (Period::Endless, Some(Duration::days(90)))),
        []
    );
}

#[test]
fn a_violation_is_new_if_it_is_worse_and_not_if_it_has_only_moved() {
    let every = |days| check(|it| it.every = Period::Finite(Duration::days(days)));
    assert!(every(180)[0].is_among(&every(365)) && !every(730)[0].is_among(&every(365)));
    let keys = |names: &[&str]| {
        check(|it| {
            it.keys
                .splice(..0, names.iter().map(|it| build::key(it, Algorithm::EdDsa)))
                .for_each(drop)
        })
    };
    let excused =
        keys(&["new", "old"]).iter().map(|it| it.is_among(&keys(&["old"]))).collect::<Vec<_>>();
    assert_eq!(excused, [false, true]);
}
