//! A cache of the objects of one kind, fed by a watch. It also takes in the replies to this
//! process's own writes, so a controller never reads something older than what it has just written.

mod freshness;
mod group;
mod notes;
mod signal;

use std::{
    collections::{BTreeMap, BTreeSet},
    fmt::Debug,
    hash::{BuildHasher, Hash, Hasher, RandomState},
    sync::Arc,
    time::Instant,
};

use k8s_openapi::api::core::v1::Secret;
use keywright_keys::ObjectRef;
use kube::{Resource, api::ObjectMeta};
use parking_lot::RwLock;
use serde::de::DeserializeOwned;
use tokio::sync::Notify;

pub(crate) use self::{freshness::Freshness, group::Group};
use self::{notes::Notes, signal::Signal};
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

    /// Whether it differs from an `earlier` state in nothing that other objects depend on.
    fn means_the_same_as(&self, _earlier: &Self) -> bool {
        false
    }

    /// Feeds in what the object has beside its metadata. After etcd is restored, a resource
    /// version can be given out again, so it does not prove that an object is unchanged.
    fn hash_body(_raw: &Self::Raw, _hasher: &mut impl Hasher) {}
}

/// What a list or a watch tells a cache.
pub(crate) enum Event<K> {
    ListBegun,
    Listed(K),
    /// With the list's resource version.
    ListDone(u64),
    Changed(K),
    Deleted(K),
    /// Nothing has changed up to this resource version.
    Passed(u64),
}

/// The objects of one kind.
pub struct Cache<T> {
    state: RwLock<State<T>>,
    listeners: RwLock<Vec<Listener<T>>>,
    recall: RwLock<Option<Recall<T>>>,
    trim: RwLock<Option<Trim<T>>>,
    /// Tells that something has been recalled.
    pub(crate) recalled: Notify,
    /// Asks for proof that it is current, ahead of the usual time.
    pub(crate) doubted: Notify,
    /// They are dropped at each change of [meaning](Cached::means_the_same_as).
    pub(crate) notes: Notes,
    pub(crate) freshness: Freshness,
    group: RwLock<Arc<Group>>,
    hasher: RandomState,
}

/// It returns whether it wants to be called again.
type Listener<T> = Arc<dyn Fn(Option<&T>, Option<&T>) -> bool + Send + Sync>;
/// Given what was known and what is stored now, it returns the latter with what that has lost.
pub(crate) type Recall<T> = fn(&T, Option<&T>) -> Option<T>;
type Trim<T> = Arc<dyn Fn(&mut T) -> bool + Send + Sync>;

struct State<T> {
    items: BTreeMap<Arc<ObjectRef>, Item<T>>,
    /// Links are kept as keyed 64-bit hashes, which nobody can make collide.
    links: BTreeSet<(u64, Arc<ObjectRef>)>,
    /// The resource version up to which the watch has told us everything.
    watermark: u64,
    /// When the watermark was last set.
    heard_at: Option<Instant>,
    /// Counts the lists begun.
    listing: u64,
}

impl<T> State<T> {
    fn reach(&mut self, watermark: u64) {
        (self.watermark, self.heard_at) = (watermark, Some(now()));
    }
}

struct Item<T> {
    value: Arc<T>,
    version: u64,
    /// The list during or after which it was last seen.
    listing: u64,
    form: Form,
    /// Of the object as it is stored.
    digest: u64,
    /// Whether this version was the reply to a call of this process.
    is_reply: bool,
}

/// How a value differs from what is stored.
#[derive(Clone, Copy, PartialEq)]
enum Form {
    AsStored,
    Trimmed,
    /// It has what the store has lost. With version 0, the store has lost all of it.
    Recalled,
}

/// How an object has reached the cache.
#[derive(Clone, Copy, PartialEq)]
enum Origin {
    List,
    Watch,
    Reply,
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

    /// How many objects have this link, counted no further than `most`.
    pub(crate) fn count(&self, link: Link<'_>, most: usize) -> usize {
        let (hash, state) = (self.hasher.hash_one(link), self.state.read());
        let from = state.links.range((hash, Arc::default())..);
        from.take_while(|(other, _)| *other == hash).take(most).count()
    }

    /// Takes in the reply to a write or a direct read, unless something newer is known.
    pub fn put(&self, raw: T::Raw) -> Arc<T> {
        self.insert(raw, Origin::Reply)
    }

    /// Whether what it has of an object is what was last [put](Cache::put).
    pub fn is_as_put(&self, object: &ObjectRef) -> bool {
        self.state.read().items.get(object).is_some_and(|item| item.is_reply)
    }

    /// Drops an object that we have deleted, if `is_it` says that it is still the same one.
    pub fn forget(&self, object: &ObjectRef, is_it: impl Fn(&T) -> bool) {
        self.remove(object, |item| is_it(&item.value));
    }

    /// Has `listener` called with the old and the new value after each change. Earlier listeners stay.
    pub fn listen(&self, listener: impl Fn(Option<&T>, Option<&T>) + Send + Sync + 'static) {
        self.listeners.write().push(Arc::new(move |old, new| {
            listener(old, new);
            true
        }));
    }

    /// As [`Cache::listen`], for as long as `owner` lives, such as one term as leader.
    pub fn listen_for<O: Send + Sync + 'static>(
        &self,
        owner: &Arc<O>,
        listener: fn(&O, Option<&T>, Option<&T>),
    ) {
        let owner = Arc::downgrade(owner);
        self.listeners.write().push(Arc::new(move |old, new| {
            owner.upgrade().map(|owner| listener(&owner, old, new)).is_some()
        }));
    }

    /// Lets `trim` cut down what lists and watches bring, and say whether it did. What is
    /// [put](Cache::put) stays whole.
    pub fn trim_with(&self, trim: impl Fn(&mut T) -> bool + Send + Sync + 'static) {
        *self.trim.write() = Some(Arc::new(trim));
    }

    /// Keeps what a new list shows the store to have lost, until the store has it again.
    pub(crate) fn recall_with(&self, recall: Recall<T>) {
        *self.recall.write() = Some(recall);
    }

    /// Has the two tell each other when they find that the store has gone back. The first to find
    /// it writes, and the revision may then be too high to show it to the second.
    pub(crate) fn share_findings_with<U: Cached>(&self, other: &Cache<U>) {
        *self.group.write() = other.group();
    }

    pub(crate) fn group(&self) -> Arc<Group> {
        self.group.read().clone()
    }

    fn note_went_back(&self) {
        *self.group().went_back_at.lock() = Some(now());
    }

    /// The objects of which it knows more than the store does.
    pub(crate) fn ahead_of_store(&self) -> Vec<Arc<T>> {
        let state = self.state.read();
        let recalled = state.items.values().filter(|item| item.form == Form::Recalled);
        recalled.map(|item| item.value.clone()).collect()
    }

    pub(crate) fn is_ahead_of_store(&self, object: &ObjectRef) -> bool {
        self.state.read().items.get(object).is_some_and(|item| item.form == Form::Recalled)
    }

    pub(crate) fn watermark(&self) -> u64 {
        self.state.read().watermark
    }

    /// Whether it is no older than a list of names and versions that was made at `revision`.
    pub(crate) fn has_all_of(&self, listed: &BTreeMap<ObjectRef, u64>, revision: u64) -> bool {
        let state = self.state.read();
        let is_right = |(object, item): (&Arc<ObjectRef>, &Item<T>)| {
            item.version > revision || item.version == listed.get(object).copied().unwrap_or(0)
        };
        state.watermark >= revision
            || listed.keys().all(|object| state.items.contains_key(object))
                && state.items.iter().all(is_right)
    }

    /// Waits until it has been listed.
    pub async fn synced(&self) {
        self.freshness.wait_for(|at| at.is_some()).await;
    }

    /// When the watch was last known to be current.
    pub fn current_at(&self) -> Option<Instant> {
        self.freshness.current_at()
    }

    /// Waits until it has every change that was made before `moment`.
    pub(crate) async fn catch_up(&self, moment: tokio::time::Instant) {
        let has_caught_up = |at: Option<Instant>| at >= Some(moment.into_std());
        self.synced().await;
        if !has_caught_up(self.current_at()) {
            self.doubted.notify_one();
            self.freshness.wait_for(has_caught_up).await;
        }
    }

    pub(crate) fn apply(&self, event: Event<T::Raw>) {
        match event {
            Event::ListBegun => self.state.write().listing += 1,
            Event::Listed(raw) => drop(self.insert(raw, Origin::List)),
            Event::ListDone(version) => self.drop_unlisted(version),
            Event::Changed(raw) => {
                let version = version_of(raw.meta());
                self.insert(raw, Origin::Watch);
                self.state.write().reach(version);
            }
            Event::Deleted(raw) => {
                let version = version_of(raw.meta());
                self.state.write().reach(version);
                self.remove(&name_of(raw.meta()), |item| item.version <= version);
            }
            Event::Passed(version) => self.state.write().reach(version),
        }
    }

    fn drop_unlisted(&self, revision: u64) {
        let (recall, mut state) = (*self.recall.read(), self.state.write());
        if state.watermark > revision {
            self.note_went_back();
        }
        let went_back = *self.group().went_back_at.lock() > state.heard_at.max(self.current_at());
        if went_back {
            self.freshness.begin_probation();
        }
        state.reach(revision);
        let (listing, mut gone) = (state.listing, Vec::new());
        for (object, item) in state.items.iter_mut().filter(|(_, item)| item.listing < listing) {
            // A store that is behind what we have seen of it has not deleted this, but lost it.
            let is_lost = went_back || item.version > revision || item.version == 0;
            match recall.filter(|_| is_lost).and_then(|recall| recall(&item.value, None)) {
                Some(value) => {
                    let (value, form) = (value.into(), Form::Recalled);
                    *item = Item { value, version: 0, listing, form, digest: 0, is_reply: false };
                    self.recalled.notify_one();
                }
                None => gone.push(object.clone()),
            }
        }
        drop(state);
        gone.iter().for_each(|object| self.remove(object, |item| item.listing < listing));
    }

    fn insert(&self, raw: T::Raw, origin: Origin) -> Arc<T> {
        let (object, version) = (name_of(raw.meta()), version_of(raw.meta()));
        let (digest, is_reply) = (self.digest(&raw), origin == Origin::Reply);
        let is_same = |item: &Item<T>| {
            item.version == version
                && (item.digest == digest || origin != Origin::List)
                && !(item.form == Form::Trimmed && is_reply)
        };
        let earlier = {
            let state = self.state.read();
            let is_newer = |item: &Item<T>| item.version > version && item.listing == state.listing;
            let item = state.items.get(&object).filter(|item| !is_newer(item));
            if origin == Origin::List && item.is_some_and(|item| item.version > version) {
                self.note_went_back();
            }
            item.map(|item| (item.value.clone(), item.form, is_same(item)))
        };
        let (value, form) = match earlier {
            Some((value, form, true)) => (value, form),
            earlier => self.read(raw, earlier.map(|(value, form, _)| (value, form)), origin),
        };
        let mut state = self.state.write();
        let (listing, watermark) = (state.listing, state.watermark);
        match state.items.get_mut(&object) {
            // A list may go back in time, after etcd was restored. It overrules what came before it.
            Some(item) if is_same(item) || item.version > version && item.listing == listing => {
                item.is_reply |= is_reply && item.version == version;
                item.listing = listing;
                return value;
            }
            // The watch has passed this write, so the object has been deleted since.
            None if is_reply && version <= watermark => return value,
            _ => {}
        }
        let old = self.unlink(&mut state, &object);
        let object = Arc::new(object);
        state
            .links
            .extend(value.links().iter().map(|link| (self.hasher.hash_one(link), object.clone())));
        let item = Item { value: value.clone(), version, listing, form, digest, is_reply };
        state.items.insert(object, item);
        drop(state);
        if form == Form::Recalled {
            self.recalled.notify_one();
        }
        self.announce(old.as_deref(), Some(&value));
        value
    }

    fn digest(&self, raw: &T::Raw) -> u64 {
        let ObjectMeta { uid, labels, annotations, finalizers, deletion_timestamp, .. } =
            raw.meta();
        let mut hasher = self.hasher.build_hasher();
        (uid, labels, annotations, finalizers, deletion_timestamp.is_some()).hash(&mut hasher);
        T::hash_body(raw, &mut hasher);
        hasher.finish()
    }

    fn read(&self, raw: T::Raw, earlier: Option<(Arc<T>, Form)>, origin: Origin) -> (Arc<T>, Form) {
        let mut value = T::read(raw, earlier.as_ref().map(|(value, _)| &**value));
        let (recall, trim) = (*self.recall.read(), self.trim.read().clone());
        // Only a break in the watch can hide a restore.
        let known = earlier.filter(|(_, form)| origin == Origin::List || *form == Form::Recalled);
        let recalled = known.zip(recall).and_then(|((known, _), it)| it(&known, Some(&value)));
        match recalled {
            Some(value) => (Arc::new(value), Form::Recalled),
            None if origin != Origin::Reply && trim.is_some_and(|trim| trim(&mut value)) => {
                (Arc::new(value), Form::Trimmed)
            }
            None => (Arc::new(value), Form::AsStored),
        }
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
        if old.zip(new).is_none_or(|(old, new)| !new.means_the_same_as(old)) {
            self.notes.clear();
        }
        // A listener may add another, so the lock is not held meanwhile.
        let listeners = self.listeners.read().clone();
        for ended in listeners.iter().filter(|listener| !listener(old, new)) {
            self.listeners.write().retain(|listener| !Arc::ptr_eq(listener, ended));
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
                heard_at: None,
                listing: 0,
            }),
            listeners: RwLock::default(),
            recall: RwLock::new(None),
            trim: RwLock::new(None),
            recalled: Notify::new(),
            doubted: Notify::new(),
            notes: Notes::default(),
            freshness: Freshness::default(),
            group: RwLock::default(),
            hasher: RandomState::new(),
        }
    }
}

/// [`Cached::hash_body`] for a Secret.
pub fn hash_secret(secret: &Secret, hasher: &mut impl Hasher) {
    secret.data.iter().flatten().for_each(|(name, bytes)| (name, &bytes.0).hash(hasher));
}

fn now() -> Instant {
    tokio::time::Instant::now().into_std()
}

pub(crate) fn name_of(meta: &ObjectMeta) -> ObjectRef {
    ObjectRef::new(
        meta.namespace.clone().unwrap_or_default(),
        meta.name.clone().unwrap_or_default(),
    )
}

/// Resource versions of one kind are ordered as integers, which Kubernetes guarantees.
pub(crate) fn version_of(meta: &ObjectMeta) -> u64 {
    meta.resource_version.as_deref().and_then(|version| version.parse().ok()).unwrap_or_default()
}

#[cfg(test)]
mod tests;
