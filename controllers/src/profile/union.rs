//! Writes each namespace's union, `keywright-jwks`. Profiles that change at the same time share one
//! write.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap, HashSet, hash_map::Entry},
    sync::Arc,
    time::Duration,
};

use keywright_keys::{
    ObjectRef,
    jwks::{self, Files, UNION_CONFIG_MAP, Union},
    profile::{Failure, FailureKind, History, Role},
};
use keywright_store::{Error, Link, NamespaceView, Published};
use parking_lot::Mutex;
use tokio::{sync::OwnedMutexGuard, time::Instant};

use super::{
    permit::WorkPermit,
    share::{Share, stored_histories},
};
use crate::{
    Context,
    config_maps::{Target, UNION, failure},
    queue::Urgency,
};

#[derive(Default)]
pub(crate) struct Unions {
    slots: Mutex<HashMap<String, Arc<NamespaceUnion>>>,
    /// The ids of the versions that have been revoked during this term. It is never pruned, since
    /// each of those versions takes far more memory in the cache of ledgers.
    revoked: Mutex<HashSet<String>>,
}

struct NamespaceUnion {
    namespace_uid: String,
    state: Mutex<State>,
    writing: tokio::sync::Mutex<Option<Attempt>>,
    claiming: Arc<tokio::sync::Mutex<()>>,
}

#[derive(Default)]
struct State {
    /// By profile name, as last planned. That may be ahead of the stored history.
    shares: BTreeMap<String, Arc<Share>>,
    /// How many profiles have each share.
    holders: HashMap<Arc<Share>, usize>,
    /// Counts the changes to the shares that call for a write.
    revision: u64,
    /// Until a history vouches for some keys, a union that was restored is left alone.
    has_had_keys: bool,
    is_full: bool,
    /// What we have written or are writing.
    expected: Option<Arc<Files>>,
    /// The union as it was before a repair, for the profiles that have not seen that yet.
    gaps: HashMap<String, Arc<Files>>,
}

struct Attempt {
    revision: u64,
    /// What it left. After a restore of etcd, the same version may have other files.
    left: Option<(String, Arc<Files>)>,
    uid: Option<String>,
    failure: Option<(Failure, Instant)>,
    /// Routine changes gather until then.
    calm_until: Instant,
}

impl Unions {
    /// Sets a profile's share, and returns once a write has included it.
    pub(super) async fn publish(
        &self,
        context: &Context,
        namespace: &NamespaceView,
        profile: &str,
        share: Option<Share>,
        permit: &mut WorkPermit,
    ) -> Result<Result<Option<Arc<Published>>, Failure>, Error> {
        let slot = self.slot(context, namespace);
        let share = share.map(Arc::new);
        let Some(revision) = slot.state.lock().set(profile, share.clone()) else {
            return Ok(Ok(None));
        };
        let object = ObjectRef::new(&namespace.name, UNION_CONFIG_MAP);
        let calm_until = (slot.writing.lock().await.as_ref())
            .filter(|last| permit.can_wait() && last.revision < revision)
            .map(|last| last.calm_until);
        let include = async {
            if let Some(until) = calm_until.filter(|until| Instant::now() < *until) {
                tokio::time::sleep_until(until).await;
            }
            slot.include(context, &object, profile, revision).await
        };
        let failure = match calm_until {
            Some(_) => context.permits.step_aside(&namespace.name, permit, include).await?,
            None => include.await?,
        };
        if let Some(failure) = failure {
            return Ok(Err(failure));
        }
        let current = context.config_maps.get(&object);
        let is_left_out = matches!(share.as_deref(), Some(Share::Keys(keys)) if current.as_ref().is_none_or(|map| !keys.stands_in(&map.files)));
        if is_left_out && slot.state.lock().is_full {
            let message =
                "the namespace's keys do not fit in one ConfigMap; mount the profile's own"
                    .to_owned();
            return Ok(Err(Failure { kind: FailureKind::TooLarge, message }));
        }
        Ok(Ok(current))
    }

    /// Takes revoked keys out of a profile's share, or another profile's write would bring them back.
    pub(super) fn strike(
        &self,
        context: &Context,
        namespace: &NamespaceView,
        profile: &str,
        is_revoked: impl Fn(&str) -> bool,
    ) {
        let slot = self.slot(context, namespace);
        let mut state = slot.state.lock();
        let rest = match state.shares.get(profile).map(Arc::as_ref) {
            Some(Share::Keys(keys)) => Share::Keys(keys.without(is_revoked)),
            Some(Share::Kids(kids)) => {
                Share::Kids(kids.iter().filter(|kid| !is_revoked(kid)).cloned().collect())
            }
            Some(Share::Unseen) | None => return,
        };
        state.set(profile, Some(Arc::new(rest)));
    }

    /// Whether another profile's share has this kid, so that the next write would bring it back.
    pub(super) fn is_in_another_share(&self, profile: &ObjectRef, kid: &str) -> bool {
        self.existing(&profile.namespace).is_some_and(|slot| {
            let has_it = |share: &Share| matches!(share, Share::Keys(keys) if keys.has(kid));
            slot.state.lock().shares.iter().any(|(name, it)| *name != profile.name && has_it(it))
        })
    }

    /// Takes a profile's share from its stored history again, after the store has gone back in time.
    /// Signers follow that history, and another profile's write must not take their key out.
    pub(crate) fn resume(&self, context: &Context, profile: &ObjectRef) {
        let world = &context.world;
        let (slot, home) =
            (self.existing(&profile.namespace), world.catalog.namespace(&profile.namespace));
        let Some((slot, home)) = slot.zip(home) else { return };
        for history in &stored_histories(context, &home, Link::owner(profile)) {
            slot.state.lock().set(&profile.name, Share::of_history(history).map(Arc::new));
        }
    }

    pub(super) async fn lock_kids(
        &self,
        context: &Context,
        namespace: &NamespaceView,
    ) -> OwnedMutexGuard<()> {
        self.slot(context, namespace).claiming.clone().lock_owned().await
    }

    /// Whether a change to a union is our own doing.
    pub(crate) fn expects(&self, namespace: &str, seen: Option<&Published>) -> bool {
        self.existing(namespace)
            .is_some_and(|slot| slot.state.lock().expected.as_ref() == seen.map(|map| &map.files))
    }

    /// What the union held before another profile repaired it.
    pub(super) fn gap(&self, profile: &ObjectRef) -> Option<Arc<Files>> {
        self.existing(&profile.namespace)?.state.lock().gaps.get(&*profile.name).cloned()
    }

    pub(super) fn close_gap(&self, profile: &ObjectRef) {
        if let Some(slot) = self.existing(&profile.namespace) {
            slot.state.lock().gaps.remove(&*profile.name);
        }
    }

    /// Keeps these versions out of every later write, whichever profile's pass makes it. Another
    /// profile may have planned its share a moment before the revocation.
    pub(crate) fn bar(&self, versions: impl Iterator<Item = String>) {
        self.revoked.lock().extend(versions);
    }

    pub(crate) fn forget(&self, namespace: &str) {
        self.slots.lock().remove(namespace);
    }

    fn existing(&self, namespace: &str) -> Option<Arc<NamespaceUnion>> {
        self.slots.lock().get(namespace).cloned()
    }

    fn slot(&self, context: &Context, namespace: &NamespaceView) -> Arc<NamespaceUnion> {
        let mut slots = self.slots.lock();
        if let Some(slot) =
            slots.get(&namespace.name).filter(|slot| slot.namespace_uid == namespace.uid)
        {
            return slot.clone();
        }
        let mut state = State::default();
        for profile in context.awaiting_history(&namespace.name) {
            state.set(&profile.name, Some(Arc::new(Share::Unseen)));
        }
        for history in stored_histories(context, namespace, Link::Home(&namespace.name)) {
            state.set(&history.header.owner.name, Share::of_history(&history).map(Arc::new));
        }
        let slot = NamespaceUnion {
            namespace_uid: namespace.uid.clone(),
            state: Mutex::new(state),
            writing: None.into(),
            claiming: Arc::default(),
        };
        slots.entry(namespace.name.clone()).insert_entry(Arc::new(slot)).get().clone()
    }
}

impl State {
    /// Returns the revision that has the share, or `None` while the union is left alone.
    fn set(&mut self, profile: &str, share: Option<Arc<Share>>) -> Option<u64> {
        self.has_had_keys |= matches!(share.as_deref(), Some(Share::Keys(_)));
        let (old, is_change) = self.replace(profile, share.clone());
        let only_adds = match (old.as_deref(), share.as_deref()) {
            (Some(Share::Keys(old)), Some(Share::Keys(new))) => new.includes(old),
            (old, _) => old.is_none(),
        };
        self.revision += u64::from(is_change && !(self.is_full && only_adds));
        self.has_had_keys.then_some(self.revision)
    }

    /// Returns the former share, and whether the union may have changed. It has not if other
    /// profiles have both that share and the new one, as when many use one KeyObject.
    fn replace(&mut self, profile: &str, new: Option<Arc<Share>>) -> (Option<Arc<Share>>, bool) {
        let mut is_change = false;
        let old = match new {
            Some(new) => {
                let holders = self.holders.entry(new);
                let new = holders.key().clone();
                let count = holders.or_default();
                *count += 1;
                is_change = *count == 1;
                self.shares.insert(profile.to_owned(), new)
            }
            None => self.shares.remove(profile),
        };
        if let Some(Entry::Occupied(mut holders)) = old.clone().map(|it| self.holders.entry(it)) {
            *holders.get_mut() -= 1;
            if *holders.get() == 0 {
                holders.remove();
                is_change = true;
            }
        }
        (old, is_change)
    }

    fn drop_versions(&mut self, revoked: &HashSet<String>) {
        let rests = self.shares.iter().filter_map(|(profile, share)| match &**share {
            Share::Keys(keys) => {
                Some((profile.clone(), keys.without_versions(|id| revoked.contains(id))?))
            }
            Share::Kids(_) | Share::Unseen => None,
        });
        for (profile, rest) in rests.collect::<Vec<_>>() {
            self.replace(&profile, Some(Arc::new(Share::Keys(rest))));
        }
    }
}

impl NamespaceUnion {
    /// Writes the union, unless another profile's write already included this revision.
    async fn include(
        &self,
        context: &Context,
        object: &ObjectRef,
        caller: &str,
        revision: u64,
    ) -> Result<Option<Failure>, Error> {
        let mut last = self.writing.lock().await;
        let present = context.config_maps.get(object).as_deref().map(state_of);
        let is_untouched = last.as_ref().is_some_and(|last| last.left == present);
        let is_recent = |(_, at): &(Failure, Instant)| at.elapsed() < Duration::from_secs(1);
        let has_it = |last: &Attempt| {
            last.revision >= revision && last.failure.as_ref().is_none_or(is_recent)
        };
        if !(is_untouched && last.as_ref().is_some_and(has_it)) {
            let write = self.write(context, object, caller, last.as_ref(), is_untouched);
            *last = Some(Box::pin(write).await?);
        }
        Ok(last.as_ref().and_then(|last| Some(last.failure.as_ref()?.0.clone())))
    }

    async fn write(
        &self,
        context: &Context,
        object: &ObjectRef,
        caller: &str,
        last: Option<&Attempt>,
        is_untouched: bool,
    ) -> Result<Attempt, Error> {
        let current = context.config_maps.get(object);
        let present = current.as_ref().map(|map| map.files.clone()).unwrap_or_default();
        let (shares, revision, trusted) = {
            let mut state = self.state.lock();
            state.drop_versions(&context.unions.revoked.lock());
            // What someone has added since our last write is nobody's key.
            (
                state.shares.clone(),
                state.revision,
                state.expected.clone().unwrap_or(present.clone()),
            )
        };
        let kept = kept_kids(context, &object.namespace, &shares, &trusted);
        let (files, is_complete) = render(&shares, (&trusted, &kept), &present);
        let files = Arc::new(files);
        let uses_union = |name: &str| {
            context
                .world
                .index()
                .history_of(&ObjectRef::new(&object.namespace, name))
                .and_then(|stored| union_uid(stored.record.as_ref().ok()?))
        };
        let unaware = shares.keys().filter(|name| {
            !is_untouched && files != present && *name != caller && uses_union(name).is_some()
        });
        let unaware: Vec<&String> = unaware.collect();
        let was_full = {
            let mut state = self.state.lock();
            state.gaps.extend(unaware.iter().map(|name| ((*name).clone(), present.clone())));
            state.expected = Some(files.clone()).filter(|files| !files.is_empty());
            std::mem::replace(&mut state.is_full, !is_complete)
        };
        unaware.iter().for_each(|name| {
            context.profiles.push(&ObjectRef::new(&object.namespace, *name), Urgency::Routine)
        });

        let uid = last.and_then(|last| last.uid.clone()).or_else(|| uses_union(caller));
        let written = match current {
            Some(map) if files.is_empty() => context
                .delete_config_map(&map)
                .await
                .map_err(|error| failure(&error))
                .map(|()| None),
            None if files.is_empty() => Ok(None),
            _ => {
                let was_seen = uid.is_some() || last.is_some();
                let target =
                    Target { uid: uid.as_deref(), was_seen, ..Target::new(object, UNION, None) };
                context.write_config_map(target, &files, false).await?.map(Some)
            }
        };
        if was_full && is_complete {
            context.wake_profiles_in(&object.namespace);
        }
        let map = written.clone().unwrap_or_else(|_| context.config_maps.get(object));
        // The cache's copy serves for both.
        if let Some(map) = map.as_ref().filter(|map| map.files == files) {
            self.state.lock().expected = Some(map.files.clone());
        }
        let bytes: usize = files.values().map(String::len).sum();
        Ok(Attempt {
            revision,
            calm_until: Instant::now() + CALM + CALM_PER_KIB * (bytes / 1024) as u32,
            left: map.as_deref().map(state_of),
            uid: map.map(|map| map.uid.clone()).or(uid),
            failure: written.err().map(|failure| (failure, Instant::now())),
        })
    }
}

fn state_of(map: &Published) -> (String, Arc<Files>) {
    (map.resource_version.clone(), map.files.clone())
}

/// The kids that stay for profiles with no history at hand. A history has the last word on its own.
fn kept_kids(
    context: &Context,
    namespace: &str,
    shares: &BTreeMap<String, Arc<Share>>,
    trusted: &Files,
) -> BTreeSet<String> {
    let mut kept = BTreeSet::new();
    for share in shares.values() {
        match &**share {
            Share::Keys(_) => {}
            Share::Kids(kids) => kept.extend(kids.iter().cloned()),
            Share::Unseen => kept.extend(kids_in(trusted)),
        }
    }
    if !kept.is_empty() {
        let histories = context.world.histories.linked(Link::Home(namespace));
        for history in histories.iter().flat_map(|stored| &stored.record) {
            let revoked = history.revoked.iter().map(|item| &item.kid);
            revoked
                .chain(history.entries.iter().map(|it| &it.kid))
                .for_each(|it| _ = kept.remove(it));
        }
    }
    kept
}

/// The kids in the sets among these files.
pub(super) fn kids_in(files: &Files) -> impl Iterator<Item = String> {
    jwks::by_kid(files).into_keys()
}

fn render(
    shares: &BTreeMap<String, Arc<Share>>,
    (trusted, kept): (&Files, &BTreeSet<String>),
    present: &Files,
) -> (Files, bool) {
    let mut union = Union::default();
    for share in shares.values() {
        if let Share::Keys(keys) = &**share {
            union.add(keys);
        }
    }
    union.keep(trusted, kept);
    union.render(present)
}

fn union_uid(history: &History) -> Option<String> {
    history.copies.iter().find(|copy| copy.role == Role::Union)?.uid.clone()
}

/// The pause after a write grows with its size, so a busy union costs the API server a fixed share.
const CALM: Duration = Duration::from_millis(40);
const CALM_PER_KIB: Duration = Duration::from_millis(1);
