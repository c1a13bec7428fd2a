//! A watched collection that also takes in the replies to our own writes, so that a reconciler
//! never reads something older than what it has just written.

use std::{
    collections::{BTreeMap, BTreeSet},
    fmt::Debug,
    hash::{BuildHasher, RandomState},
    sync::Arc,
    time::Instant,
};

use keywright_keys::ObjectRef;
use kube::{Resource, api::ObjectMeta};
use parking_lot::RwLock;
use serde::de::DeserializeOwned;
use tokio::sync::watch;

use crate::Link;

/// What is kept of a Kubernetes object.
pub trait Cached: Send + Sync + 'static {
    /// The object as the API server sends it.
    type Raw: Resource + Clone + DeserializeOwned + Debug + Send + 'static;

    /// Reads it. A faulty object is kept as faulty, so that it stops no other.
    fn read(raw: Self::Raw, earlier: Option<&Self>) -> Self;

    /// What it is found by, beside its name.
    fn links(&self) -> Vec<Link<'_>> {
        Vec::new()
    }
}

/// What a list or a watch tells a cache.
pub(crate) enum Event<K> {
    ListBegun,
    Listed(K),
    /// With the list's resource version.
    ListDone(u64),
    Changed(K),
    Deleted(K),
}

/// The objects of one kind.
pub struct Cache<T> {
    state: RwLock<State<T>>,
    listener: RwLock<Option<Listener<T>>>,
    current_at: watch::Sender<Option<Instant>>,
    hasher: RandomState,
}

type Listener<T> = Arc<dyn Fn(Option<&T>, Option<&T>) + Send + Sync>;

struct State<T> {
    items: BTreeMap<Arc<ObjectRef>, Item<T>>,
    /// Links are kept as keyed 64-bit hashes, which nobody can make collide.
    links: BTreeSet<(u64, Arc<ObjectRef>)>,
    /// The resource version up to which the watch has told us everything.
    watermark: u64,
    /// Counts the lists begun.
    listing: u64,
}

struct Item<T> {
    value: Arc<T>,
    version: u64,
    /// The list during or after which it was last seen.
    listing: u64,
}

impl<T: Cached> Cache<T> {
    /// The object with this name.
    pub fn get(&self, object: &ObjectRef) -> Option<Arc<T>> {
        self.state.read().items.get(object).map(|item| item.value.clone())
    }

    /// Every object, in order of namespace and name.
    pub fn all(&self) -> Vec<Arc<T>> {
        self.state.read().items.values().map(|item| item.value.clone()).collect()
    }

    /// The objects of a namespace, in order of name.
    pub fn within(&self, namespace: &str) -> Vec<Arc<T>> {
        let state = self.state.read();
        let from = state.items.range::<ObjectRef, _>(&ObjectRef::new(namespace, "")..);
        from.take_while(|(object, _)| object.namespace == namespace)
            .map(|(_, item)| item.value.clone())
            .collect()
    }

    /// The objects that have this link, in order of namespace and name.
    pub fn linked(&self, link: Link<'_>) -> Vec<Arc<T>> {
        let hash = self.hasher.hash_one(link);
        let state = self.state.read();
        let found =
            state.links.range((hash, Arc::default())..).take_while(|(other, _)| *other == hash);
        found.filter_map(|(_, object)| Some(state.items.get(object)?.value.clone())).collect()
    }

    /// Takes in the reply to a write or a direct read, unless something newer is known.
    pub fn put(&self, raw: T::Raw) -> Arc<T> {
        self.insert(raw, false)
    }

    /// Drops an object that we have deleted, if `is_it` says that it is still the same one.
    pub fn forget(&self, object: &ObjectRef, is_it: impl Fn(&T) -> bool) {
        self.remove(object, |item| is_it(&item.value));
    }

    /// Has `listener` called with the old and the new value after each change.
    pub fn listen(&self, listener: impl Fn(Option<&T>, Option<&T>) + Send + Sync + 'static) {
        *self.listener.write() = Some(Arc::new(listener));
    }

    /// Waits until it has been listed and is being watched.
    pub async fn synced(&self) {
        // The sender is a field, so the channel cannot close.
        let _ = self.current_at.subscribe().wait_for(Option::is_some).await;
    }

    /// When the watch was last known to be current.
    pub fn current_at(&self) -> Option<Instant> {
        *self.current_at.borrow()
    }

    pub(crate) fn note_current(&self, at: Instant) {
        self.current_at.send_replace(Some(at));
    }

    pub(crate) fn apply(&self, event: Event<T::Raw>) {
        match event {
            Event::ListBegun => self.state.write().listing += 1,
            Event::Listed(raw) => drop(self.insert(raw, true)),
            Event::ListDone(version) => {
                let (unlisted, listing) = {
                    let mut state = self.state.write();
                    state.watermark = version;
                    let stale = state.items.iter().filter(|(_, item)| item.listing < state.listing);
                    (stale.map(|(object, _)| object.clone()).collect::<Vec<_>>(), state.listing)
                };
                unlisted
                    .iter()
                    .for_each(|object| self.remove(object, |item| item.listing < listing));
            }
            Event::Changed(raw) => {
                let version = version_of(raw.meta());
                self.insert(raw, true);
                self.state.write().watermark = version;
            }
            Event::Deleted(raw) => {
                let version = version_of(raw.meta());
                self.state.write().watermark = version;
                self.remove(&name_of(raw.meta()), |item| item.version <= version);
            }
        }
    }

    fn insert(&self, raw: T::Raw, watched: bool) -> Arc<T> {
        let (object, version) = (name_of(raw.meta()), version_of(raw.meta()));
        let earlier =
            self.state.read().items.get(&object).map(|item| (item.value.clone(), item.version));
        let value = match earlier {
            Some((value, known)) if known == version => value,
            earlier => Arc::new(T::read(raw, earlier.as_ref().map(|(value, _)| &**value))),
        };
        let mut state = self.state.write();
        let (listing, watermark) = (state.listing, state.watermark);
        match state.items.get_mut(&object) {
            // A list may go back in time, after etcd was restored. It overrules what came before it.
            Some(item)
                if item.version == version || item.version > version && item.listing == listing =>
            {
                item.listing = listing;
                return value;
            }
            // The watch has passed this write, so the object has been deleted since.
            None if !watched && version <= watermark => return value,
            _ => {}
        }
        let old = self.unlink(&mut state, &object);
        let object = Arc::new(object);
        state
            .links
            .extend(value.links().iter().map(|link| (self.hasher.hash_one(link), object.clone())));
        state.items.insert(object, Item { value: value.clone(), version, listing });
        drop(state);
        self.announce(old.as_deref(), Some(&value));
        value
    }

    fn remove(&self, object: &ObjectRef, is_gone: impl Fn(&Item<T>) -> bool) {
        let mut state = self.state.write();
        if state.items.get(object).is_some_and(is_gone) {
            let old = self.unlink(&mut state, object);
            drop(state);
            self.announce(old.as_deref(), None);
        }
    }

    fn unlink(&self, state: &mut State<T>, object: &ObjectRef) -> Option<Arc<T>> {
        let (object, item) = state.items.remove_entry(object)?;
        for link in item.value.links() {
            state.links.remove(&(self.hasher.hash_one(link), object.clone()));
        }
        Some(item.value)
    }

    fn announce(&self, old: Option<&T>, new: Option<&T>) {
        let listener = self.listener.read().clone();
        if let Some(listener) = listener {
            listener(old, new);
        }
    }
}

impl<T> Default for Cache<T> {
    fn default() -> Self {
        Self {
            state: RwLock::new(State {
                items: BTreeMap::new(),
                links: BTreeSet::new(),
                watermark: 0,
                listing: 0,
            }),
            listener: RwLock::new(None),
            current_at: watch::Sender::new(None),
            hasher: RandomState::new(),
        }
    }
}

pub(crate) fn name_of(meta: &ObjectMeta) -> ObjectRef {
    ObjectRef::new(
        meta.namespace.clone().unwrap_or_default(),
        meta.name.clone().unwrap_or_default(),
    )
}

/// Resource versions of one kind are ordered as integers, which Kubernetes guarantees.
fn version_of(meta: &ObjectMeta) -> u64 {
    meta.resource_version.as_deref().and_then(|version| version.parse().ok()).unwrap_or_default()
}

#[cfg(test)]
mod tests {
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
        cache
            .all()
            .iter()
            .map(|map| format!("{}@{}", map.object.name, map.resource_version))
            .collect()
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
            vec![
                Event::Changed(map("gone", 50)),
                Event::Changed(map("rewound", 60)),
                Event::ListBegun,
            ],
            &cache,
        );
        cache.put(map("ours", 61));
        assert_eq!(
            after(vec![Event::Listed(map("rewound", 5)), Event::ListDone(8)], &cache),
            ["ours@61", "rewound@5"]
        );
    }
}
