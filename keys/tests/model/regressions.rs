//! Faults that the simulation has found, each cut down to its core.

use std::sync::Arc;

use keywright_keys::{
    Algorithm, Duration, KidRule, ObjectRef, RevocationReason, RevokeRequest, Timestamp, Wake,
    jwks,
    ledger::{Ledger, State},
    lifecycle::{self, Cause, Hold, ProfileUse, Publication, Requests, Rotation},
    profile::{
        self, Copy, Failure, FailureKind, History, Observed, ProfileSpec, Revoked, Role, Selection,
    },
};

use crate::build::{self, MARGINS, at};

#[test]
fn a_rotation_waits_rather_than_leave_a_profile_with_a_standby_that_it_has_dropped() {
    let (ledger, spec, mut history) = published();
    let standby = history.entries.iter().position(|entry| entry.version == "standby").unwrap();
    let entry = history.entries.remove(standby);
    let request = RevokeRequest { kid: entry.kid.clone(), reason: RevocationReason::Superseded };
    history.revoked.push(Revoked {
        kid: entry.kid,
        key_object: entry.key_object,
        version: entry.version,
        revocation: request.granted(at(1)),
        by_owner: false,
        fingerprint: None,
    });

    let rotation = rotation(&ledger, &spec, &history, &Observed::new(), at(100 * 86_400));
    let Rotation::Held(_, Hold::Unpublished { obstacle: Some(obstacle), .. }) = rotation else {
        panic!("{rotation:?}");
    };
    assert!(obstacle.contains("has dropped main v2"), "{obstacle}");
}

#[test]
fn a_config_map_is_taken_over_only_once_its_profile_has_stopped_signing() {
    let (ledger, spec, mut former) = published();
    former.copies.iter_mut().for_each(|copy| copy.uid = Some("uid".into()));
    let mut heir = History::new(build::header("heir", &ObjectRef::new("team", "renamed")));
    let mut take_over = |former: &History, name: &str, tenant| {
        heir.take_over(former, name, tenant);
        heir.clone()
    };
    assert_eq!(take_over(&former, &spec.config_map, None).entries, []);

    let selection = build::select(&spec, &ledger);
    let input = profile::Input {
        wish: profile::Desired::Deleted,
        ..build::profile_input(&spec, &selection)
    };
    let former = profile::plan(&former, input).history;
    assert_eq!(take_over(&former, "another", None).entries, []);
    assert_eq!(take_over(&former, &spec.config_map, Some("acme")).entries, []);
    let taken = take_over(&former, &spec.config_map, None);
    assert_eq!((taken.entries.len(), &taken.entries), (2, &former.entries));
    assert_eq!(taken.copies, former.copies[..1]);
    assert_eq!(take_over(&former, &spec.config_map, None), taken);
}

#[test]
fn a_key_that_a_merge_brings_back_does_not_sign_before_it_is_published_again() {
    let (ledger, spec, old) = published();
    let mut history = History::new(old.header.clone());
    history.merge(&old);
    let selection = build::select(&spec, &ledger);
    let signs =
        |history| !selection.signing_keys(history, MARGINS, &mut Wake::new(at(1))).is_empty();
    assert!(signs(&old));
    assert!(!signs(&history));
}

#[test]
fn a_kid_that_was_given_out_again_keeps_its_later_key_when_an_old_history_returns() {
    let (_, _, old) = published();
    let mut later = old.clone();
    let entry = &mut later.entries[0];
    (entry.version, entry.public_key) = ("later".into(), old.entries[1].public_key.clone());
    entry.first_published_at = Some(at(1000));
    let first_after = |ours: &History, take_in: fn(&mut History, &History), theirs: &History| {
        let mut ours = ours.clone();
        take_in(&mut ours, theirs);
        assert_eq!(ours.entries.len(), 2);
        ours.entries.remove(0)
    };
    assert_eq!(first_after(&later, History::merge, &old), later.entries[0]);
    let taken = first_after(&old, History::merge, &later);
    assert_eq!((taken.version.as_str(), taken.published_at), ("later", None));

    // An earlier restore may have cleared its date.
    later.entries[0].first_published_at = None;
    assert_eq!(first_after(&later, History::merge, &old).version, "later");
    assert_eq!(first_after(&old, History::recall, &later).version, "later");
}

#[test]
fn a_key_that_only_its_ledger_knows_as_revoked_is_not_taken_back_from_a_store() {
    use keywright_keys::{
        Record,
        stores::{self, Part, Reading, Signed},
    };

    let (mut ledger, spec, _) = published();
    let mut history = History::decode(include_bytes!("../fixtures/history-2-stores.json")).unwrap();
    history.entries.clear();
    let mut part =
        Signed::<Part>::decode(include_bytes!("../fixtures/part-1.json")).unwrap().record;
    part.number = history.stores[0].number + 1;
    part.keys.truncate(1);
    (part.keys[0].owner, part.keys[0].history) = (None, stores::mark(&history.header.id));
    part.keys[0].public_key = ledger.versions[0].public_key.clone().unwrap();
    let (mut reading, mut store) = (Reading::default(), profile::KnownStore::default());
    reading.own = Some(part);
    (store.name, store.reading) = (history.stores[0].name.clone(), Some(Arc::new(reading)));
    let plan = |history: &History, ledger: &Ledger| {
        let (object, selection) = (&ledger.header.owner, Selection::default());
        let owners =
            [profile::Owner { object, revoke: &[], profile_ids: &[], ledgers: vec![ledger] }];
        let mut input = build::profile_input(&spec, &selection);
        (input.wish, input.owners) = (profile::Desired::Unknown, &owners);
        profile::plan_with(history, input, std::slice::from_ref(&store)).history
    };
    let recalled = plan(&history, &ledger);
    assert_eq!(recalled.entries.len(), 1);

    let request = RevokeRequest { kid: "active".into(), reason: RevocationReason::Superseded };
    let version = &mut ledger.versions[0];
    (version.state, version.revocation) = (State::Revoked, Some(request.granted(at(1))));
    assert_eq!(plan(&history, &ledger).entries, []);
    assert_eq!(plan(&recalled, &ledger).entries, []);
}

#[test]
fn a_rotation_that_a_profile_cannot_follow_waits_until_its_other_key_may_sign() {
    let (mut ledger, spec, mut history) = published();
    let added = at(100 * 86_400);
    ledger.versions[1].key.spec = Algorithm::Rs256.into();
    let other = history.entries.iter_mut().find(|entry| entry.version == "standby").unwrap();
    other.version = "of another ring".into();
    (other.first_published_at, other.published_at) = (Some(added), Some(added));
    assert_eq!(other.publish_ahead.replace(Duration::hours(5)), Some(Duration::hours(1)));

    // While it is that ring's standby, it takes nothing over.
    let held = rotation(&ledger, &spec, &history, &Observed::new(), at(200 * 86_400));
    assert!(matches!(held, Rotation::Held(_, Hold::Unpublished { .. })), "{held:?}");
    history.entries.iter_mut().for_each(|entry| entry.standby = false);

    let ready = added + Duration::hours(5) + MARGINS.clock_skew;
    let hold = Hold::Until { at: ready, profile: spec.object.clone() };
    assert_eq!(
        rotation(&ledger, &spec, &history, &Observed::new(), added),
        Rotation::Held(Cause::SpecChanged, hold)
    );
    assert_eq!(
        rotation(&ledger, &spec, &history, &Observed::new(), ready),
        Rotation::Done(Cause::SpecChanged)
    );
}

#[test]
fn a_crash_does_not_hide_that_a_copy_elsewhere_has_only_just_caught_up() {
    let (ledger, spec, mut history) = published();
    let (own, elsewhere) = (ObjectRef::new("team", "api-jwks"), ObjectRef::new("edge", "api-jwks"));
    history.copies.truncate(1);
    let failure = Some(Failure { kind: FailureKind::Refused, message: "forbidden".into() });
    let copy = history.copies[0].clone();
    history.copies.push(Copy { config_map: elsewhere.clone(), role: Role::Other, failure, ..copy });
    let files = Arc::new(jwks::render(&history, &[]));
    let mut observed = Observed::from([(own, files.clone()), (elsewhere.clone(), Arc::default())]);
    history.note_published(None, &observed, &observed, MARGINS, at(0));
    let due = at(100 * 86_400);
    assert_eq!(rotation(&ledger, &spec, &history, &observed, due), Rotation::Done(Cause::Schedule));

    // The copy is written, and the history that says so is not.
    observed.insert(elsewhere, files);
    let rotation = rotation(&ledger, &spec, &history, &observed, due);
    assert!(matches!(rotation, Rotation::Held(..)), "{rotation:?}");
}

#[test]
fn a_leader_whose_clock_is_behind_does_not_put_a_new_key_first() {
    let now = at(100);
    let (ahead, tick) = (now + MARGINS.clock_skew, Duration::millis(1));
    for (old, new) in [(at(99), now), (now, now + tick), (ahead, ahead + tick), (ahead + tick, now)]
    {
        let (_, _, mut history) = published();
        history.entries[0].first_published_at = Some(old);
        history.entries[1].first_published_at = None;
        let files = Arc::new(jwks::render(&history, &[]));
        let observed = Observed::from([(ObjectRef::new("team", "api-jwks"), files)]);
        history.note_published(None, &observed, &observed, MARGINS, now);
        let times: Vec<_> = history.entries.iter().map(|it| it.first_published_at).collect();
        assert_eq!(times, [Some(old), Some(new)]);
    }
}

#[test]
fn a_key_outlasts_the_token_of_a_fast_signer_under_a_later_leader_that_is_fast_too() {
    let (mut ledger, spec, history) = published();
    let (nothing, skew) = (Selection::default(), MARGINS.clock_skew);
    // The first leader and the verifier have the true time.
    let left = build::profile_plan(&history, &spec, &nothing).history;
    let expiry = at(0) + MARGINS.signer_staleness + skew + history.entries[0].max_ttl.unwrap();
    assert!(left.entries.iter().all(|entry| entry.keep_until == Some(expiry + skew)));

    let requests = Requests { rotate_now: Some("active".into()), ..Requests::default() };
    build::step(&mut ledger, &build::ring("api"), &requests, &[], at(0), &mut || "next".into());
    let expiry = at(0) + MARGINS.signer_staleness + skew + Duration::days(7);
    assert_eq!(ledger.version("active").unwrap().keep_until, Some(expiry + skew));
}

#[test]
fn a_plan_names_the_rings_that_it_stops_signing_with() {
    let (ledger, spec, history) = published();
    let withdrawn = |selection: &Selection<'_>| {
        Vec::from_iter(build::profile_plan(&history, &spec, selection).withdrawn)
    };
    let mut selection = build::select(&spec, &ledger);
    assert_eq!(withdrawn(&selection), []);
    selection.candidates.iter_mut().for_each(|candidate| candidate.signs = false);
    assert_eq!(withdrawn(&selection), std::slice::from_ref(&ledger.header.owner));
    assert_eq!(withdrawn(&Selection::default()), std::slice::from_ref(&ledger.header.owner));
}

#[test]
fn a_profile_that_comes_back_does_not_sign_before_its_config_map_does() {
    let (ledger, spec, mut history) = published();
    history = build::profile_plan(&history, &spec, &Selection::default()).history;
    assert_eq!(history.entries.len(), 2);
    history.entries.iter_mut().for_each(|entry| entry.published_at = Some(at(0)));

    // The ConfigMap is gone, so this history is stored before it is written again.
    let selection = build::select(&spec, &ledger);
    let plan = build::profile_plan(&history, &spec, &selection);
    assert!(plan.store_first);
    assert!(selection.signing_keys(&plan.history, MARGINS, &mut Wake::new(at(1))).is_empty());
}

#[test]
fn an_import_into_an_old_ledger_takes_no_key_id_that_a_profile_has_for_another_key() {
    let (_, _, mut history) = published();
    history.entries.iter_mut().for_each(|entry| entry.kid.clone_from(&entry.key_id));
    let observed = Observed::new();
    let profile =
        ProfileUse { spec: None, may_sign: false, history: Some(&history), observed: &observed };
    let (ring, publication) = (build::ring("api"), Publication { audiences: vec![profile] });
    for (key, number) in [("new", 3), ("active", 1), ("standby", 2)] {
        let (mut ledger, import) = (build::ledger(), build::import(key, Algorithm::Es256, None));
        ledger.make_way(&ring, "main", &import, &publication);
        ledger.import(&ring, &ring.keys[0], &import, "id".into(), MARGINS, at(0)).unwrap();
        assert_eq!(ledger.versions[0].key.number, number, "{key}");
    }
}

#[test]
fn a_revoked_key_id_bars_the_key_that_it_named_and_no_other() {
    let ((ledger, mut spec, _), ring) = (published(), build::ring("api"));
    spec.kid = KidRule::KeyID;
    let kid = "software:api-main-v1";
    let revoke = &[RevokeRequest { kid: kid.into(), reason: RevocationReason::Compromised }];
    let selection = build::select(&spec, &ledger);
    let input = profile::Input { revoke, ..build::profile_input(&spec, &selection) };
    let history = profile::plan(&build::history(&spec, &ledger), input).history;
    assert_eq!(history.revoked[0].kid, kid);

    let observed = Observed::new();
    let profile =
        ProfileUse { spec: None, may_sign: false, history: Some(&history), observed: &observed };
    let publication = Publication { audiences: vec![profile] };
    // The key of v1 was `active`. Each goes into a ledger that knows of no revocation.
    for (key, last, number, is_published) in
        [("new", 0, 3, true), ("active", 0, 1, false), ("active", 7, 8, false)]
    {
        let (mut ledger, import) = (build::ledger(), build::import(key, Algorithm::Es256, None));
        ledger.numbers.insert("main".into(), last);
        ledger.make_way(&ring, "main", &import, &publication);
        ledger.import(&ring, &ring.keys[0], &import, "id".into(), MARGINS, at(2)).unwrap();
        assert_eq!(ledger.versions[0].key.number, number, "{key}");
        let plan = build::profile_plan(&history, &spec, &build::select(&spec, &ledger));
        let has_it = plan.history.entries.iter().any(|entry| entry.version == "id");
        assert_eq!((has_it, plan.problems.is_empty()), (is_published, is_published), "v{number}");
    }
}

#[test]
fn a_signer_that_hears_of_a_rotation_from_the_history_first_goes_on_signing() {
    let (before, spec, history) = published();
    let (mut after, due) = (before.clone(), at(100 * 86_400));
    build::step(&mut after, &build::ring("api"), &Requests::default(), &[], due, &mut || {
        "3".into()
    });
    let history = build::profile_plan(&history, &spec, &build::select(&spec, &after)).history;
    let selection = build::select(&spec, &before);
    let keys = selection.signing_keys(&history, MARGINS, &mut Wake::new(due));
    let ids: Vec<_> = keys.iter().map(|key| key.candidate.version.key.id.as_str()).collect();
    assert_eq!(ids, ["standby"]);
}

#[test]
fn a_standby_that_a_migration_passed_over_is_retired_though_the_ring_wants_no_other() {
    let (mut ledger, ..) = published();
    let ring =
        lifecycle::RingSpec { provider: "vault".into(), standby: false, ..build::ring("api") };
    let mut ids = (3..).map(|number| number.to_string());
    for hour in 1..6 {
        let (now, mut new_id) = (at(hour * 3600), || ids.next().unwrap());
        build::step(&mut ledger, &ring, &Requests::default(), &[], now, &mut new_id);
    }
    let states: Vec<_> = ledger.versions.iter().map(|it| (it.key.id.as_str(), it.state)).collect();
    assert_eq!(
        states,
        [("active", State::Retained), ("standby", State::Retained), ("3", State::Valid)]
    );
}

#[test]
fn an_import_is_stored_before_it_takes_over_even_where_no_profile_is_known() {
    let ((mut ledger, ..), ring) = (published(), build::ring("api"));
    let import = build::import("new", Algorithm::Es256, None);
    ledger.import(&ring, &ring.keys[0], &import, "new".into(), MARGINS, at(10)).unwrap();
    for (now, active) in [(at(10), "active"), (at(11), "new")] {
        build::step(&mut ledger, &ring, &Requests::default(), &[], now, &mut || "next".into());
        assert_eq!(ledger.active("main", now).unwrap().key.id, active);
    }
}

#[test]
fn a_key_that_signed_since_a_snapshot_stays_while_its_key_object_is_unknown() {
    let (ledger, spec, known) = published();
    let mut restored = known.clone();
    for entry in &mut restored.entries {
        (entry.selected, entry.signs, entry.max_ttl) = (false, false, None);
        entry.keep_until = Some(at(1));
    }
    restored.merge(&known);
    let selection = build::select(&spec, &ledger);
    let mut input = build::profile_input(&spec, &selection);
    (input.wish, input.now) = (profile::Desired::Unknown, at(10));
    assert_eq!(profile::plan(&restored, input).history.entries.len(), 2);
}

/// Where the rotation to the ledger's standby stands.
fn rotation(
    ledger: &Ledger,
    spec: &ProfileSpec,
    history: &History,
    observed: &Observed,
    now: Timestamp,
) -> Rotation {
    let profile = ProfileUse { spec: Some(spec), may_sign: true, history: Some(history), observed };
    let (mut ring, requests) = (build::ring("api"), Requests::default());
    ring.keys[0].spec = ledger.versions[1].key.spec;
    let publication = Publication { audiences: vec![profile] };
    let input = build::input(&ring, &requests, &publication, now);
    lifecycle::plan(ledger, input, &mut || "next".into()).rotation
}

/// The keys `active` and `standby`, and a profile that has published both.
fn published() -> (Ledger, ProfileSpec, History) {
    let (mut ledger, mut ids) = (build::ledger(), ["active", "standby"].into_iter());
    for _ in 0..2 {
        let mut new_id = || ids.next().unwrap().to_owned();
        build::step(
            &mut ledger,
            &build::ring("api"),
            &Requests::default(),
            &[],
            at(0),
            &mut new_id,
        );
    }
    let spec = build::profile(&ObjectRef::new("team", "api"));
    let mut history = build::history(&spec, &ledger);
    for entry in &mut history.entries {
        (entry.first_published_at, entry.published_at) = (Some(at(0)), Some(at(0)));
    }
    (ledger, spec, history)
}

#[test]
fn a_config_map_whose_uid_was_never_noted_stays_for_its_tokens_after_a_rename() {
    use keywright_keys::{ObjectRef, profile};

    let (mut ledger, mut ids) = (build::ledger(), 0..);
    let mut new_id = || format!("id{}", ids.next().unwrap());
    build::step(
        &mut ledger,
        &build::ring("api"),
        &Default::default(),
        &[],
        build::at(0),
        &mut new_id,
    );
    let mut spec = build::profile(&ObjectRef::new("team", "api"));
    let (history, former) = (build::history(&spec, &ledger), ObjectRef::new("team", "api-jwks"));
    spec.config_map = "other".into();
    let (selection, observed) =
        (build::select(&spec, &ledger), [(former.clone(), Default::default())].into());
    let input = profile::Input { observed: &observed, ..build::profile_input(&spec, &selection) };
    let copies = profile::plan(&history, input).history.copies;
    assert!(copies.iter().any(|it| it.config_map == former && it.remove_at > Some(build::at(0))));
}
