//! What the controllers of profiles and KeyObjects ask of the workers. Nothing here waits.

use std::{collections::BTreeSet, sync::Arc};

use keywright_keys::{
    ObjectRef, Reason,
    profile::{History, KnownStore},
};
use keywright_store::{Kept, Link};

use super::Worker;
use crate::{Context, queue::Urgency};

impl Context {
    /// Has each store that a profile uses look at it.
    pub(crate) fn wake_workers(&self, profile: &ObjectRef, urgency: Urgency) {
        let workers: Vec<_> = self.workers.all.lock().values().flatten().cloned().collect();
        if workers.is_empty() {
            return;
        }
        let mut names = self.stores_named_by(profile);
        for stored in self.world.histories.linked(Link::owner(profile)) {
            names.extend(stored.record.iter().flat_map(|it| &it.stores).map(|it| it.name.clone()));
        }
        for worker in workers {
            if names.contains(&worker.writer.store)
                || worker.state.lock().places.contains_key(profile)
            {
                worker.queue.push(profile, urgency);
            }
        }
    }

    pub(super) fn stores_named_by(&self, profile: &ObjectRef) -> BTreeSet<String> {
        let view = self.world.catalog.profiles.get(profile);
        view.iter()
            .flat_map(|view| &view.spec)
            .flat_map(|it| it.stores())
            .map(str::to_owned)
            .collect()
    }

    /// What is known of the stores that a history lists.
    pub(crate) fn known_stores(&self, history: &History) -> Vec<KnownStore> {
        let (catalog, profile) = (&self.world.catalog, &history.header.owner);
        let copies = history.stores.iter().filter(|_| catalog.stores.current_at().is_some());
        let known = copies.map(|copy| {
            let view = catalog.stores.get(&ObjectRef::cluster(&copy.name));
            let spec = view.as_ref().and_then(|view| view.spec.as_ref().ok());
            let worker = self.worker_for(&copy.name);
            let trouble = || match &worker {
                Some(worker) => worker.trouble(),
                None => self.workers.get(&copy.name)?.err(),
            };
            let refusal = catalog.store_for(&copy.name, &profile.namespace).err();
            let is_excused = copy.remove_at.is_some();
            let mut known = KnownStore::default();
            known.name.clone_from(&copy.name);
            known.is_missing = view.is_none();
            known.refusal = refusal
                .filter(|it| !is_excused || it.reason != Reason::StoreNotAllowed)
                .or_else(trouble);
            known.cluster = spec.map(|spec| spec.cluster().to_owned()).unwrap_or_default();
            known.peers = spec.map(|spec| {
                spec.peers_in(&profile.namespace).iter().map(|peer| peer.name.clone()).collect()
            });
            let read = |worker: Arc<Worker>| {
                let state = worker.state.lock();
                state.places.get(profile).map(|place| (place.reading.clone(), place.is_outdated))
            };
            (known.reading, known.is_outdated) = worker.and_then(read).unwrap_or_default();
            known
        });
        known.collect()
    }

    /// Notes that the stored history has these readings, and wakes the rings that waited for that.
    pub(crate) fn note_taken_in(&self, history: &History, stores: &[KnownStore]) {
        for store in stores {
            let Some(worker) = self.worker_for(&store.name) else { continue };
            let mut state = worker.state.lock();
            let Some(place) = state.places.get_mut(&history.header.owner) else { continue };
            let is_latest = place.reading.as_ref().zip(store.reading.as_ref());
            if !place.is_taken_in && is_latest.is_some_and(|(a, b)| Arc::ptr_eq(a, b)) {
                place.is_taken_in = true;
                history
                    .key_objects()
                    .iter()
                    .for_each(|it| self.key_objects.push(it, Urgency::Routine));
            }
        }
    }

    /// The stores of which a history has what this leader last found. What it says of another may
    /// be from long ago, as after a restore, and no rotation may rest on that.
    pub(crate) fn current_stores(&self, history: &History) -> impl Iterator<Item = ObjectRef> {
        let is_current = |worker: Arc<Worker>| {
            let place =
                worker.state.lock().places.get(&history.header.owner).map(|it| it.is_taken_in);
            place == Some(true) && worker.trouble().is_none()
        };
        let copies = history.stores.iter();
        let current =
            copies.filter(move |copy| self.worker_for(&copy.name).is_some_and(is_current));
        current.map(|copy| ObjectRef::cluster(&copy.name))
    }

    /// One that has an older spec may believe a peer that has been dropped.
    fn worker_for(&self, store: &str) -> Option<Arc<Worker>> {
        let view = self.world.catalog.stores.get(&ObjectRef::cluster(store))?;
        self.workers.get(store)?.ok().filter(|worker| worker.has_spec_of(&view))
    }
}
