//! What the oracle notes and checks as each write lands.

use std::rc::Rc;

use keywright_keys::{
    ObjectRef, Timestamp,
    jwks::Files,
    ledger::{Ledger, State},
};

use super::{Key, Promise, is_revoked};
use crate::{
    build::MARGINS,
    sim::{
        Sim,
        store::{ConfigMap, ELSEWHERE, KeyObject, Life},
    },
};

impl Sim {
    /// `object` is what the writer planned from. A merge has none.
    pub(in crate::sim) fn ledger_written(
        &mut self,
        ring: usize,
        before: Option<&Ledger>,
        object: Option<&KeyObject>,
    ) {
        let ledger = self.store.ledgers[ring].clone().unwrap().value;
        if let Some(object) = object {
            let applied = Rc::make_mut(&mut self.store.applied[ring]);
            let known = object.revokes.iter().filter(|id| ledger.version(id).is_some());
            applied.revoked.extend(known.cloned());
            if !object.is_broken {
                applied.spec = object.spec.clone();
            }
        }
        let old = |id: &str| before.and_then(|ledger| ledger.version(id));
        let is_hurried =
            object.and_then(|object| object.requests.rotate_now.as_ref()).is_some_and(|id| {
                old(id).is_some_and(|version| version.state == State::Valid)
                    && ledger.version(id).is_some_and(|version| version.state != State::Valid)
            });
        let is_destroying = object.is_some_and(|object| object.life == Life::Destroying);
        let applied = self.store.applied[ring].clone();
        let has_ended = ledger.ended_at.is_some() && applied.spec.expire_after.is_some();
        for version in &ledger.versions {
            let id = &version.key.id;
            let key = self.oracle.keys.entry(id.clone()).or_insert(Key { ring, ..Key::default() });
            key.may_be_destroyed |= is_destroying
                || applied.spec.delete_after.is_some()
                    && (has_ended || version.state >= State::Expired);
            let (is_valid, was_retired) = (version.state == State::Valid, key.retired_at.is_some());
            if is_valid && version.valid_from.is_some() && key.activated_at.is_none() {
                (key.activated_at, key.is_hurried) = (Some(self.now), is_hurried);
            }
            if !is_valid && !was_retired {
                key.retired_at = Some(self.now);
                key.is_released |= is_hurried
                    || is_destroying
                    || has_ended
                    || applied.spec.key(&version.key.name).is_none();
            }
            if applied.revoked.contains(id) && version.state != State::Revoked {
                self.breach(Promise::P3, format!("{id} was revoked and is {:?}", version.state));
            } else if is_valid && was_retired {
                self.breach(Promise::P4, format!("{id} was retired and is valid again"));
            }
            if old(id) != Some(version) {
                let (key, state, from) = (&version.key, version.state, version.valid_from);
                self.log(format_args!(
                    "ledger {ring}: {id} {} {} {state:?} from {from:?} keep {:?} {:?}",
                    key.key_id, key.spec.algorithm, version.keep_until, version.material
                ));
            }
        }
        for version in before.iter().flat_map(|ledger| &ledger.versions) {
            let id = &version.key.id;
            if ledger.version(id).is_none()
                && !self.store.archives[ring].iter().any(|v| v.key.id == *id)
            {
                self.breach(Promise::P5, format!("the record of {id} is gone"));
            }
        }
        self.changed();
    }

    /// A ledger was overwritten or buried on a person's word. What only it knew is owed no more,
    /// but what profiles have issued still is.
    pub(in crate::sim) fn ledger_replaced(&mut self, ring: usize) {
        let oracle = &mut self.oracle;
        let other = self.store.ledger(1 - ring);
        let is_others = |id: &String| {
            other.is_some_and(|ledger| {
                ledger.version(id).is_some() || ledger.intents.iter().any(|it| it.key.id == *id)
            })
        };
        oracle.orphans.extend(self.backend.iter().filter(|id| !is_others(id)).cloned());
        for (id, key) in oracle.keys.iter_mut().filter(|(_, key)| key.ring == ring) {
            let version = self.store.version(id).map(|(_, version)| version);
            key.is_ghost = !self.backend.contains(id);
            (key.is_released, key.may_be_destroyed) = (true, true);
            // The administrator has overwritten the only record of the secret.
            oracle.secret_tokens.remove(id);
            key.retired_at =
                key.retired_at.filter(|_| version.is_some_and(|v| v.state != State::Valid));
            key.activated_at =
                key.activated_at.filter(|_| version.is_some_and(|v| v.valid_from.is_some()));
        }
    }

    pub(in crate::sim) fn history_written(&mut self, profile: usize) {
        if self.verbose {
            for entry in self.store.history(profile).iter().flat_map(|history| &history.entries) {
                self.log(format_args!(
                    "    history {profile}: {} selected {} signs {} ttl {:?} keep {:?} published {:?}",
                    entry.version, entry.selected, entry.signs, entry.max_ttl, entry.keep_until, entry.published_at
                ));
            }
        }
        self.changed();
    }

    pub(in crate::sim) fn map_written(&mut self, name: &ObjectRef, before: Option<&ConfigMap>) {
        let Some(map) = self.store.maps.get(name).map(|stored| stored.value.clone()) else {
            self.log(format_args!("map {name} removed"));
            self.oracle.maps.remove(name);
            return self.audit();
        };
        self.log(format_args!("map {name}: {:?}", map.kids.keys()));
        let log = self.oracle.maps.entry(name.clone()).or_default();
        let since = if before.is_some() { self.now } else { Timestamp::MIN };
        log.since.retain(|id, _| map.kids.contains_key(id));
        for id in map.kids.keys() {
            log.since.entry(id.clone()).or_insert(since);
        }
        if log.damaged_until == Some(Timestamp::MAX) {
            log.damaged_until = Some(self.now + MARGINS.signer_staleness);
        }
        let is_new = |id: &&String| before.is_none_or(|before| !before.kids.contains_key(*id));
        // A second writer cannot know of a request that no write has followed yet.
        let is_back =
            |id: &&String| is_revoked(&self.store, id) && self.was_unpublished(map.profile, id);
        if let Some(id) = map.kids.keys().filter(is_new).find(is_back) {
            self.breach(Promise::P3, format!("{id} is revoked and came back to {name}"));
        }
        self.audit();
    }

    pub(in crate::sim) fn map_refused(&mut self, profile: usize, name: &ObjectRef, files: &Files) {
        self.count("ConfigMap writes refused");
        self.log(format_args!("map {name} refused"));
        let log = self.oracle.maps.entry(name.clone()).or_default();
        for id in ConfigMap::new(profile, files.clone()).kids.into_keys() {
            log.refused.entry(id).or_insert(self.now);
        }
    }

    pub(in crate::sim) fn map_damaged(&mut self, name: &ObjectRef) {
        let log = self.oracle.maps.entry(name.clone()).or_default();
        log.since.clear();
        log.damaged_until = Some(Timestamp::MAX);
    }

    /// A copy that the profile no longer asks for is owed nothing.
    pub(super) fn forget_withdrawn_copies(&mut self) {
        let profiles = &self.store.profiles;
        self.oracle.tokens.retain(|(profile, name, _), _| {
            name.namespace != ELSEWHERE || !profiles[*profile].copy_to.is_empty()
        });
    }

    fn was_unpublished(&self, profile: usize, id: &str) -> bool {
        self.store.history(profile).is_some_and(|history| history.has_revoked(id))
    }
}
