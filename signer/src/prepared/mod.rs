//! Keeps SigningProfiles and KeyObjects ready for use, so that a request parses and plans nothing.
//!
//! Each is prepared from the caches at its first use. It is dropped when anything that it was made
//! from changes. A profile is also prepared again when its next key is due.

mod export;
mod key;
mod profile;
mod rereads;
mod ring;

use std::{
    collections::HashMap,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use futures::future::try_join_all;
use keywright_keys::{
    KeyId, Margins, ObjectRef,
    ledger::{Ledger, Version},
    tally::Uses,
    usage::is_standby,
};
use keywright_store::{
    Cache, Cached, Kept, KeyObjectView, Link, ProfileView, World, forecast::PublicRecords,
};
use parking_lot::RwLock;
use tokio::time::{Instant, timeout};

pub(crate) use self::{
    export::Exported,
    profile::{Profile, PublicFile, SigningKey},
    rereads::Rereads,
    ring::{Ring, RingVersion},
};
use crate::{Reason, Refusal, access::Caller};

pub(crate) struct Keys {
    world: Arc<World>,
    margins: Margins,
    profiles: Shelf<Profile>,
    rings: Shelf<Ring>,
    forbids_export: AtomicBool,
}

impl Keys {
    pub(crate) fn new(world: Arc<World>, margins: Margins) -> Arc<Self> {
        let (profiles, rings, forbids_export) = Default::default();
        let keys = Arc::new(Self { world, margins, profiles, rings, forbids_export });
        let world = &keys.world;
        listen(&keys, &world.catalog.providers, |keys, _| {
            keys.profiles.drop_where(|_| true);
            keys.rings.drop_where(|_| true);
        });
        listen(&keys, &world.catalog.namespaces, |keys, namespace| {
            keys.world
                .catalog
                .key_objects
                .within(&namespace.name)
                .iter()
                .for_each(|view| keys.key_object_changed(&view.object, Some(view)));
            keys.profiles.drop_where(|object| object.namespace == namespace.name);
        });
        listen(&keys, &world.catalog.key_objects, |keys, view| {
            keys.key_object_changed(&view.object, Some(view))
        });
        listen(&keys, &world.catalog.profiles, Self::profile_changed);
        listen(&keys, &world.ledgers, |keys, stored| {
            keys.key_object_changed(
                &stored.owner,
                keys.world.catalog.key_objects.get(&stored.owner).as_deref(),
            )
        });
        listen(&keys, &world.histories, |keys, stored| {
            keys.profiles.drop_one(&stored.owner);
            stored
                .record
                .iter()
                .flat_map(Kept::key_objects)
                .for_each(|object| keys.rings.drop_one(object));
        });
        keys
    }

    pub(crate) fn profile(&self, object: &ObjectRef) -> Option<Arc<Profile>> {
        let now = self.world.now();
        self.profiles.get(
            object,
            |profile| profile.until.is_none_or(|until| now < until),
            || Profile::prepare(&self.world, object, self.margins, now),
        )
    }

    /// One commit can label a KeyObject and have a profile select it by that. The two are watched
    /// apart, so before a profile does without a key, both are read directly, once.
    pub(crate) async fn confirm(&self, object: &ObjectRef, profile: &Profile, caller: &Caller) {
        let (api, catalog) = (self.world.cluster_api(), &self.world.catalog);
        let read = async {
            let rings = profile.dropped.iter().map(|it| api.refresh(&catalog.key_objects, it));
            let (own, rings) =
                tokio::join!(api.refresh(&catalog.profiles, object), try_join_all(rings));
            own.and(rings).is_ok()
        };
        // A KeyObject may have the same name, and its reads are of its ledger.
        let name = ObjectRef::new(&object.namespace, format!("profile/{}", object.name));
        caller
            .share()
            .rereads
            .catch_up(&name, Instant::now(), || profile.is_in_doubt(), read)
            .await;
        profile.is_confirmed.store(true, Relaxed);
    }

    pub(crate) fn ring(&self, object: &ObjectRef) -> Result<Arc<Ring>, Refusal> {
        self.rings
            .get(object, |_| true, || Ring::prepare(&self.world, object, self.margins))
            .ok_or_else(|| {
                match self.world.catalog.key_objects.get(object).filter(|view| !view.deleting) {
                    Some(_) => Refusal::new(
                        Reason::NoUsableKey,
                        format!("the KeyObject {object} has no keys at hand; see its status"),
                    ),
                    None => Refusal::not_found(format!("there is no KeyObject {object}")),
                }
            })
    }

    pub(crate) fn public_records(&self, object: &ObjectRef) -> Option<PublicRecords> {
        self.world.index().public_records(object, self.margins)
    }

    /// The KeyObject that has a Key ID, and the version's id if it is a version's own.
    pub(crate) fn resolve(
        &self,
        namespace: &str,
        key_id: &KeyId,
    ) -> Option<(ObjectRef, Option<String>)> {
        let (key_objects, wanted, name) =
            (&self.world.catalog.key_objects, key_id.to_string(), key_id.name());
        // A version's keyname is its object's and more, unless that had to be shortened.
        let starts = [name].into_iter().chain(name.rmatch_indices('-').map(|(at, _)| &name[..at]));
        let by_start =
            starts.flat_map(|start| key_objects.linked(Link::key_name(namespace, start)));
        let shortened =
            (name.len() > KeyId::MAX_NAME_LENGTH - 8).then(|| key_objects.within(namespace));
        by_start.chain(shortened.into_iter().flatten()).find_map(|view| {
            let stored = self.world.index().ledger_of(&view)?;
            let ledger = stored.record.as_ref().ok()?;
            let volumes = self.world.index().volumes_of(ledger);
            let version = (volumes.iter().flat_map(|volume| &volume.record).chain([ledger]))
                .flat_map(|part| &part.versions)
                .filter(|version| version.key.key_id == wanted)
                .max_by_key(|version| version.created_at);
            let is_its_own = ledger.key_id.as_ref() == Some(&wanted);
            (is_its_own || version.is_some()).then(|| {
                (
                    view.object.clone(),
                    version.filter(|_| !is_its_own).map(|version| version.key.id.clone()),
                )
            })
        })
    }

    /// Each KeyObject of a namespace, with the names of the keys in its spec.
    pub(crate) fn names_in(&self, namespace: &str) -> Vec<(String, Vec<String>)> {
        let views = self.world.catalog.key_objects.within(namespace);
        let names = |view: &Arc<KeyObjectView>| {
            let keys = view.spec.iter().flat_map(|spec| &spec.keys).map(|entry| entry.name());
            (view.object.name.to_string(), keys.collect())
        };
        views.iter().filter(|view| !view.deleting).map(names).collect()
    }

    /// Whether a version seals other keys, or is about to.
    pub(crate) fn is_kek(&self, owner: &ObjectRef, version: &Version) -> bool {
        !self.world.catalog.providers.linked(Link::key_object(owner)).is_empty()
            || !self.world.ledgers.linked(Link::Kek(&version.key.id)).is_empty()
    }

    /// The wanted versions among those that have left the ring's ledger. The API server has them.
    pub(crate) async fn archived(
        &self,
        ring: &Ring,
        caller: &Caller,
        is_wanted: impl Fn(&Version) -> bool,
    ) -> Result<Vec<Version>, Refusal> {
        let ledger = ring.usage.ledger();
        if ledger.segments == 0 {
            return Ok(Vec::new());
        }
        let search = async {
            let _turn = caller.share().archives.turn(1).await;
            self.world.cluster_api().archived_where(ledger, is_wanted).await
        };
        match timeout(ARCHIVE_DEADLINE, search).await {
            Ok((found, failure)) if failure.is_none() || !found.is_empty() => Ok(found),
            _ => {
                Err(Refusal::new(Reason::NoUsableKey, "the archive of old versions cannot be read"))
            }
        }
    }

    /// The counts of all signers, which the API server has.
    pub(crate) async fn uses(&self, ledger: &Ledger, caller: &Caller) -> Result<Uses, Refusal> {
        let read = async {
            let _turn = caller.share().archives.turn(1).await;
            self.world.cluster_api().uses(ledger).await.map_err(|error| error.to_string())
        };
        let read = timeout(ARCHIVE_DEADLINE, read).await.unwrap_or(Err("no reply in time".into()));
        read.map_err(|why| {
            Refusal::new(Reason::SignerStale, format!("the counts cannot be read: {why}"))
        })
    }

    /// Whether a version whose work has just been checked may have done that work.
    pub(crate) async fn has_been_active(
        &self,
        owner: &ObjectRef,
        version: &Version,
        caller: &Caller,
    ) -> bool {
        !is_standby(version, self.margins, self.world.now())
            || !self.is_still_standby(owner, &version.key.id, caller).await
    }

    /// Another replica may have seen a rotation first, so the ledger is read directly. Anyone can
    /// encrypt to a standby, so those reads are paced. In doubt, a valid token is not broken.
    pub(crate) async fn is_still_standby(
        &self,
        owner: &ObjectRef,
        id: &str,
        caller: &Caller,
    ) -> bool {
        let is_it = || {
            let ledgers = self.world.ledgers.linked(Link::owner(owner));
            let records = ledgers.iter().flat_map(|stored| &stored.record);
            let now = self.world.now();
            // The active version has been used, even if this clock has just jumped back.
            let mut found = records.filter_map(|it| Some((it, it.version(id)?))).peekable();
            found.peek().is_some()
                && found.all(|(ledger, it)| {
                    is_standby(it, self.margins, now) && !ledger.is_active(it, now)
                })
        };
        let rereads = &caller.share().rereads;
        rereads.catch_up(owner, Instant::now(), &is_it, self.read(owner)).await && is_it()
    }

    /// The ring as the API server had it at some moment after `asked_at`.
    pub(crate) async fn ring_since(
        &self,
        owner: &ObjectRef,
        asked_at: Instant,
        caller: &Caller,
    ) -> Result<Arc<Ring>, Refusal> {
        if caller.share().rereads.catch_up(owner, asked_at, || true, self.read(owner)).await {
            return self.ring(owner);
        }
        let detail = "this signer does not know that version, and cannot ask the API server \
                      whether it is a new one";
        Err(Refusal::new(Reason::SignerStale, detail))
    }

    async fn read(&self, owner: &ObjectRef) -> bool {
        self.world.cluster_api().refresh_ledgers(owner).await.is_ok()
    }

    fn key_object_changed(&self, object: &ObjectRef, view: Option<&KeyObjectView>) {
        self.rings.drop_one(object);
        view.iter()
            .flat_map(|view| self.world.catalog.profiles_of(view))
            .for_each(|profile| self.profiles.drop_one(&profile.object));
        self.world
            .histories
            .linked(Link::key_object(object))
            .iter()
            .for_each(|stored| self.profiles.drop_one(&stored.owner));
    }

    fn profile_changed(&self, view: &ProfileView) {
        self.profiles.drop_one(&view.object);
        let referenced = view
            .spec
            .iter()
            .flat_map(|spec| self.world.catalog.referenced(&view.object.namespace, spec));
        referenced.for_each(|(object, _)| self.rings.drop_one(&object));
    }
}

const ARCHIVE_DEADLINE: Duration = Duration::from_secs(10);

fn listen<T: Cached>(keys: &Arc<Keys>, cache: &Cache<T>, react: fn(&Keys, &T)) {
    let keys = Arc::downgrade(keys);
    cache.listen(move |old, new| {
        if let Some(keys) = keys.upgrade() {
            old.into_iter().chain(new).for_each(|value| react(&keys, value));
        }
    });
}

/// Only what exists is kept, so that requests for other names cost no memory.
struct Shelf<T>(RwLock<(u64, HashMap<ObjectRef, Arc<T>>)>);

impl<T> Shelf<T> {
    fn get(
        &self,
        object: &ObjectRef,
        holds: impl Fn(&T) -> bool,
        prepare: impl FnOnce() -> Option<T>,
    ) -> Option<Arc<T>> {
        let changes = {
            let (changes, items) = &*self.0.read();
            if let Some(item) = items.get(object).filter(|item| holds(item)) {
                return Some(item.clone());
            }
            *changes
        };
        let item = Arc::new(prepare()?);
        // A change that came meanwhile may have missed it.
        let (now, items) = &mut *self.0.write();
        if *now == changes {
            items.insert(object.clone(), item.clone());
        }
        Some(item)
    }

    fn drop_one(&self, object: &ObjectRef) {
        let (changes, items) = &mut *self.0.write();
        *changes += 1;
        items.remove(object);
    }

    fn drop_where(&self, is_concerned: impl Fn(&ObjectRef) -> bool) {
        let (changes, items) = &mut *self.0.write();
        *changes += 1;
        items.retain(|object, _| !is_concerned(object));
    }
}

impl<T> Default for Shelf<T> {
    fn default() -> Self {
        Self(RwLock::default())
    }
}
