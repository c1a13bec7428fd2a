//! One store under one set of settings, and what has been found there in this term.

use std::{collections::BTreeMap, sync::Arc};

use keywright_crds::JwksStoreSpec;
use keywright_keys::{
    ObjectRef, Problem, Reason, Timestamp,
    stores::{Reading, Writer, mark},
};
use keywright_providers::{SecretData, bucket::Bucket};
use keywright_store::{Link, Signatory, StoreView, World};
use parking_lot::Mutex;
use tokio::sync::Notify;

use super::rosters::PeerRoster;
use crate::{
    Context,
    queue::{Queue, Urgency},
};

pub(crate) struct Worker {
    pub(super) spec: JwksStoreSpec,
    pub(super) writer: Writer,
    pub(super) bucket: Arc<dyn Bucket>,
    pub(super) signatory: Signatory,
    /// What is wrong with its settings. It then writes nothing but revocations.
    pub(super) fault: Option<Problem>,
    /// Whether status says that these settings have passed the probe.
    pub(super) was_ready: bool,
    pub(super) queue: Queue,
    pub(super) state: Mutex<State>,
    /// Whether the bucket keeps to conditions, once that has been tried.
    pub(super) probed: tokio::sync::Mutex<Option<Result<(), Problem>>>,
    /// Asks for a listing ahead of its time.
    pub(super) doubted: Notify,
    pub(super) parts_changed: Notify,
    view: Arc<StoreView>,
    secret: Option<Arc<SecretData>>,
}

#[derive(Default)]
pub(super) struct State {
    pub places: BTreeMap<ObjectRef, Place>,
    /// How the last listing went. `None` before the first.
    pub listed: Option<Result<(), Problem>>,
    pub rosters: BTreeMap<String, PeerRoster>,
    /// Why this cluster's roster cannot be written.
    pub roster_failure: Option<Problem>,
    last_number: u64,
}

/// What is known of one profile's objects.
#[derive(Default)]
pub(super) struct Place {
    pub reading: Option<Arc<Reading>>,
    /// Whether the store has been down since that reading.
    pub is_outdated: bool,
    /// Whether the stored history has that reading.
    pub is_taken_in: bool,
    /// The digest of what the objects were last brought in line with. `None` has them read again.
    pub settled_on: Option<String>,
    /// Counts the reasons to read them again, so that one that comes during a sync is not lost.
    pub doubts: u64,
    /// How the last listing showed them.
    pub stamp: Option<String>,
    /// How many syncs in a row have failed.
    pub failures: u32,
}

impl Worker {
    pub(super) fn new(world: &World, view: &Arc<StoreView>) -> Result<Self, Problem> {
        let spec = view.spec.clone()?;
        let secret = spec.secret().and_then(|name| world.credentials(name));
        let identities = world.index().identities_of(&view.object);
        let signatory = Signatory::new(&identities);
        let unsigned = signatory.names().is_empty().then(|| {
            let problem = identities.first().and_then(|it| it.record.as_ref().err().cloned());
            problem.unwrap_or(Problem::new(Reason::Creating, "it has no identity yet"))
        });
        let mut writer = Writer::default();
        writer.store = view.object.name.to_string();
        writer.cluster = spec.cluster().to_owned();
        writer.id = mark(&format!("{}/{}", world.cluster, writer.store));
        writer.claimed_at = claimed_at(world, view);
        writer.public_url = spec.base_url().to_owned();
        writer.max_age = spec.max_age().unwrap_or_default();
        let health = &view.status.health;
        Ok(Self {
            bucket: world.host().connect_bucket(&spec, secret.clone())?,
            fault: spec.check().err().or(unsigned),
            was_ready: health.observed_generation == view.generation
                && health.get("Ready").is_some_and(|ready| ready.status == "True"),
            queue: Queue::default(),
            state: Mutex::default(),
            probed: None.into(),
            doubted: Notify::new(),
            parts_changed: Notify::new(),
            view: view.clone(),
            spec,
            writer,
            signatory,
            secret,
        })
    }

    /// Whether it has the store's present spec.
    pub(super) fn has_spec_of(&self, view: &StoreView) -> bool {
        self.view.uid == view.uid && self.view.spec == view.spec
    }

    /// Whether it has all that a new one would.
    pub(super) fn serves(&self, world: &World, view: &StoreView) -> bool {
        self.has_spec_of(view)
            && self.view.claim == view.claim
            && self.secret == self.spec.secret().and_then(|name| world.credentials(name))
            && self.signatory.names()
                == Signatory::new(&world.index().identities_of(&view.object)).names()
    }

    pub(super) async fn run(self: Arc<Self>, context: Arc<Context>) {
        self.profiles(&context).iter().for_each(|it| self.queue.push(it, Urgency::Routine));
        let sync = |profile, _| self.clone().sync(context.clone(), profile);
        tokio::join!(
            biased;
            self.queue.run("StoreCopy", &context, sync),
            self.keep_listing(&context),
            self.keep_own_roster(&context),
            self.hear_rosters(&context),
        );
    }

    /// Those whose histories list the store.
    pub(super) fn profiles(&self, context: &Context) -> Vec<ObjectRef> {
        let histories = context.world.histories.linked(Link::store(&self.writer.store));
        let mut profiles: Vec<ObjectRef> = histories.iter().map(|it| it.owner.clone()).collect();
        profiles.sort();
        profiles.dedup();
        profiles
    }

    /// Has a profile's objects read again.
    pub(super) fn doubt(&self, profile: &ObjectRef, urgency: Urgency) {
        if let Some(place) = self.state.lock().places.get_mut(profile) {
            (place.settled_on, place.doubts) = (None, place.doubts + 1);
        }
        self.queue.push(profile, urgency);
    }

    /// For a part or a roster. It follows the clock, so it rises even when the last one is lost.
    pub(super) fn next_number(&self, after: u64, now: Timestamp) -> u64 {
        let (mut state, clock) = (self.state.lock(), now.as_millisecond().unsigned_abs());
        state.last_number = (state.last_number.max(after) + 1).max(clock);
        state.last_number
    }

    pub(super) fn wake_store(&self, context: &Context) {
        context.stores.push(&self.view.object, Urgency::Routine);
    }

    /// Why the whole store cannot be used.
    pub(super) fn trouble(&self) -> Option<Problem> {
        self.fault.clone().or_else(|| self.state.lock().listed.clone()?.err())
    }

    /// What keeps it from being ready, and the warnings. `None` until that is known.
    pub(super) fn health(&self, context: &Context) -> Option<(Option<Problem>, Vec<Problem>)> {
        let (trouble, profiles) = (self.trouble(), self.profiles(context));
        let state = self.state.lock();
        let reading = |it| state.places.get(it)?.reading.as_ref();
        let is_heard = self.spec.peers.iter().all(|peer| state.rosters.contains_key(&peer.name));
        // A new leader must not call it well before it has looked.
        let is_read = self.was_ready || profiles.iter().all(|it| reading(it).is_some());
        if trouble.is_none() && !(state.listed.is_some() && is_heard && is_read) {
            return None;
        }
        let readings = || profiles.iter().filter_map(|it| Some((it, reading(it)?)));
        let failures = readings().filter_map(|(it, read)| Some(read.failure.clone()?.at(it)));
        // What one namespace has done wrong is no fault of the store.
        let (mut warnings, failures): (Vec<_>, Vec<_>) = failures
            .filter(|it| ![Reason::StoreNotAllowed, Reason::HistoryMissing].contains(&it.reason))
            .partition(|it| it.reason == Reason::PeerSilent);
        let silent = state.rosters.iter().filter_map(|(name, it)| Some((name, it.silence()?)));
        let silent = silent.map(|(name, why)| format!("the peer {name} {why}"));
        let troubled = readings().flat_map(|(profile, read)| {
            let peers = read.peers.iter().filter(|peer| peer.is_refused());
            peers.filter_map(move |it| {
                Some(format!("for {profile}, the peer {} {}", it.name, it.trouble.as_ref()?))
            })
        });
        let advice = "rotation waits for it. If it is gone for good, take it off spec.peers";
        let first = silent.chain(troubled).next().filter(|_| trouble.is_none());
        warnings.splice(
            ..0,
            first.map(|it| Problem::new(Reason::PeerSilent, format!("{it}; {advice}"))),
        );
        Some((trouble.or(failures.into_iter().next()).or(state.roster_failure.clone()), warnings))
    }
}

/// A claim names its cluster, because a backup carries annotations into others.
fn claimed_at(world: &World, view: &StoreView) -> Option<Timestamp> {
    let (cluster, at) = view.claim.as_ref()?.split_once('@')?;
    at.parse().ok().filter(|_| cluster == world.cluster)
}
