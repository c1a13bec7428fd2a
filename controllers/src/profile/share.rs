//! Works out a profile's share of its namespace's union: its keys, less those that are revoked.

use std::collections::{BTreeMap, BTreeSet};

use keywright_keys::{
    ObjectRef, jwks,
    profile::{Entry, History},
};
use keywright_store::{Link, NamespaceView, World};

use crate::Context;

/// One profile's part of a union.
#[derive(Debug, PartialEq, Eq, Hash)]
pub(super) enum Share {
    Keys(jwks::Share),
    /// Its history is not at hand, so these kids stay where they are.
    Kids(BTreeSet<String>),
    /// Nor has a pass looked at it yet, so every key that no history knows stays.
    Unseen,
}

impl Share {
    pub(super) fn of_history(history: &History) -> Option<Self> {
        jwks::Share::of(history).map(Self::Keys)
    }

    /// The same for a plan, which may have waited while one of its keys was revoked.
    pub(super) fn of_plan(world: &World, history: &History) -> Option<Self> {
        match history.entries.iter().any(|entry| is_revoked(world, history, entry)) {
            true => Self::of_history(&without_revoked(world, history.clone())),
            false => Self::of_history(history),
        }
    }
}

/// One history for each of these profiles of a namespace. A restore may have put an old copy beside it, or
/// merged one in, so the copies are merged here too and keys that are revoked by now are left out.
pub(super) fn stored_histories(
    context: &Context,
    namespace: &NamespaceView,
    which: Link<'_>,
) -> Vec<History> {
    let world = &context.world;
    let mut merged: BTreeMap<&ObjectRef, History> = BTreeMap::new();
    let stored = world.histories.linked(which);
    for history in stored.iter().flat_map(|stored| &stored.record) {
        if history.header.site.namespace_uid == namespace.uid {
            let known = merged.entry(&history.header.owner).and_modify(|it| it.merge(history));
            known.or_insert_with(|| history.clone());
        }
    }
    let honoured = merged.into_values().map(|history| without_requested(context, history));
    honoured.map(|history| without_revoked(world, history)).collect()
}

/// The last leader may have struck a key by a request, and stopped before it stored that anywhere.
fn without_requested(context: &Context, mut history: History) -> History {
    let (catalog, profile) = (&context.world.catalog, &history.header.owner);
    let mut rings = history.entries.iter().filter_map(|it| catalog.key_objects.get(&it.key_object));
    if rings.any(|view| !view.revoke.is_empty())
        || catalog.profiles.get(profile).is_some_and(|view| !view.revoke.is_empty())
    {
        let revoked = context.revoked_kids(profile);
        history.entries.retain(|entry| !revoked.contains_key(&entry.kid));
    }
    history
}

fn without_revoked(world: &World, mut history: History) -> History {
    let entries = std::mem::take(&mut history.entries).into_iter();
    history.entries = entries.filter(|entry| !is_revoked(world, &history, entry)).collect();
    history
}

fn is_revoked(world: &World, history: &History, entry: &Entry) -> bool {
    let mut ledgers = world.ledgers.linked(Link::owner(&entry.key_object));
    if ledgers.is_empty() && entry.peer().is_none() {
        // Its KeyObject may have another name by now.
        ledgers.extend(world.index().ledger_with(&entry.key_object.namespace, &entry.version));
    }
    let mut versions =
        ledgers.iter().flat_map(|it| it.record.as_ref().ok()?.version(&entry.version));
    history.has_revoked(&entry.version) || versions.any(|it| it.revocation.is_some())
}
