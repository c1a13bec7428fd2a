//! Keeps SigningProfiles and KeyObjects ready for use, so that a request parses and plans nothing.
//!
//! Each is prepared from the caches at its first use. It is dropped when anything that it was made
//! from changes. A profile is also prepared again when its next key is due.

mod key;
mod profile;
mod rereads;
mod ring;

use std::{collections::HashMap, sync::Arc};

use keywright_keys::{KeyId, Margins, ObjectRef, ledger::Version, usage::is_standby};
use keywright_store::{Cache, Cached, Kept, KeyObjectView, Link, ProfileView, World};
use parking_lot::RwLock;

pub(crate) use self::{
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
}

impl Keys {
    pub(crate) fn new(world: Arc<World>, margins: Margins) -> Arc<Self> {
        let keys =
            Arc::new(Self { world, margins, profiles: Shelf::default(), rings: Shelf::default() });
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
            (records.filter_map(|ledger| ledger.version(id)))
                .all(|version| is_standby(version, self.margins, self.world.now()))
        };
        let read = async { self.world.cluster_api().refresh_ledgers(owner).await.is_ok() };
        caller.share().rereads.confirm(owner, is_it, read).await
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
