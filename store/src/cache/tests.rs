//! Tests of a cache when events and replies arrive late or out of order.

use k8s_openapi::api::core::v1::ConfigMap;

use super::*;
use crate::Published;

fn map(name: &str, version: u64) -> ConfigMap {
    let metadata = ObjectMeta {
        namespace: Some("a".into()),
        name: Some(name.into()),
        resource_version: Some(version.to_string()),
        ..ObjectMeta::default()
    };
    ConfigMap { metadata, ..ConfigMap::default() }
}

fn after(events: Vec<Event<ConfigMap>>, cache: &Cache<Published>) -> Vec<String> {
    events.into_iter().for_each(|event| cache.apply(event));
    cache.all().iter().map(|map| format!("{}@{}", map.object.name, map.resource_version)).collect()
}

#[test]
fn a_late_event_does_not_undo_our_write() {
    let cache = Cache::default();
    cache.put(map("x", 9));
    assert_eq!(
        after(vec![Event::Changed(map("x", 7)), Event::Deleted(map("x", 8))], &cache),
        ["x@9"]
    );
}

#[test]
fn a_late_reply_does_not_bring_back_what_was_deleted() {
    let cache = Cache::default();
    after(vec![Event::Changed(map("x", 7)), Event::Deleted(map("x", 8))], &cache);
    cache.put(map("x", 7));
    assert!(cache.all().is_empty());
}

#[test]
fn a_new_list_overrules_all_but_the_writes_made_since_it_began() {
    let cache = Cache::default();
    after(
        vec![Event::Changed(map("gone", 50)), Event::Changed(map("rewound", 60)), Event::ListBegun],
        &cache,
    );
    cache.put(map("ours", 61));
    assert_eq!(
        after(vec![Event::Listed(map("rewound", 5)), Event::ListDone(8)], &cache),
        ["ours@61", "rewound@5"]
    );
}

#[test]
fn what_a_list_lacks_is_lost_if_the_store_went_back_and_deleted_if_not() {
    for (revision, kept) in [(40, 1), (95, 0)] {
        let cache = Cache::<Published>::default();
        cache.recall_with(|_, now| now.is_none().then(|| Published::read(map("x", 0), None)));
        let seen = vec![Event::Changed(map("x", 10)), Event::Passed(90)];
        after(seen, &cache);
        assert_eq!(after(vec![Event::ListBegun, Event::ListDone(revision)], &cache).len(), kept);
    }
}

#[test]
fn an_older_object_in_any_cache_shows_a_restore_that_the_revision_hides() {
    for (listed, kept) in [(5, 1), (20, 0)] {
        let [cache, other] = [(); 2].map(|()| Cache::<Published>::default());
        other.share_findings_with(&cache);
        cache.recall_with(|_, now| now.is_none().then(|| Published::read(map("x", 0), None)));
        after(vec![Event::Changed(map("x", 10))], &cache);
        let y = |version| map("y", version);
        after(vec![Event::Changed(y(20)), Event::ListBegun, Event::Listed(y(listed))], &other);
        assert_eq!(after(vec![Event::ListBegun, Event::ListDone(1000)], &cache).len(), kept);
    }
}

#[test]
fn a_resource_version_that_is_given_out_again_does_not_hide_a_change() {
    let cache = Cache::<Published>::default();
    let with =
        |text: &str| ConfigMap { data: Some([("a".into(), text.into())].into()), ..map("x", 5) };
    let first = cache.put(with("before the restore"));
    after(vec![Event::ListBegun, Event::Listed(with("before the restore"))], &cache);
    assert!(Arc::ptr_eq(&cache.all()[0], &first) && cache.is_as_put(&first.object));
    after(vec![Event::ListBegun, Event::Listed(with("after it"))], &cache);
    assert_eq!(cache.all()[0].files["a"], "after it");
    assert!(!cache.is_as_put(&first.object));
}

#[test]
fn a_list_of_versions_shows_a_change_an_addition_and_a_deletion_that_were_missed() {
    let cache = Cache::default();
    after(vec![Event::Listed(map("x", 5)), Event::ListDone(6)], &cache);
    let has = |listed: &[(&str, u64)]| {
        let listed = listed.iter().map(|(name, version)| (ObjectRef::new("a", name), *version));
        cache.has_all_of(&listed.collect(), 20)
    };
    assert!(has(&[("x", 5)]));
    assert_eq!([has(&[("x", 9)]), has(&[("x", 5), ("y", 9)]), has(&[])], [false; 3]);
    cache.put(map("newer", 21));
    assert!(has(&[("x", 5)]));
    cache.apply(Event::Passed(20));
    assert!(has(&[("x", 5), ("deleted since", 9)]));
}

#[test]
fn what_a_watch_brings_is_trimmed_and_our_own_write_is_not() {
    let cache = Cache::<Published>::default();
    cache.trim_with(|map| !std::mem::take(&mut map.files).is_empty());
    let full = ConfigMap { data: Some([("a".into(), "b".into())].into()), ..map("x", 5) };
    cache.apply(Event::Changed(full.clone()));
    assert!(cache.all()[0].files.is_empty());
    cache.put(full.clone());
    cache.apply(Event::Changed(full));
    assert_eq!(cache.all()[0].files.len(), 1);
}

#[test]
fn every_listener_hears_of_a_change_until_its_owner_is_gone() {
    let cache = Cache::<Published>::default();
    let [first, second] = [0, 0].map(|count| Arc::new(RwLock::new(count)));
    let shared = first.clone();
    cache.listen(move |_, _| *shared.write() += 1);
    cache.listen_for(&second, |count, _, _| *count.write() += 1);
    cache.put(map("x", 5));
    assert_eq!((*first.read(), *second.read()), (1, 1));
    drop(second);
    cache.put(map("x", 6));
    assert_eq!((*first.read(), cache.listeners.read().len()), (2, 1));
}
