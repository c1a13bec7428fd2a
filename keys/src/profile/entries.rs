//! Adds a profile's candidates to its set, and removes each key once its last token has expired.

use super::{Candidate, Desired, Entry, Extras, History, Planner, certificates};
use crate::{
    Duration, Problem, Reason,
    ledger::{State, Version},
};

impl Planner<'_> {
    /// Notes the new name of a KeyObject, so that its planner and its revocations find this history.
    pub(super) fn follow_renames(&mut self) {
        let History { entries, revoked, .. } = &mut self.history;
        for owner in self.input.owners {
            for ledger in owner.ledgers.iter().filter(|it| it.header.owner != *owner.object) {
                let listed = entries.iter_mut().map(|it| (&it.version, &mut it.key_object));
                let barred = revoked.iter_mut().map(|it| (&it.version, &mut it.key_object));
                for (_, object) in
                    listed.chain(barred).filter(|(id, _)| ledger.version(id).is_some())
                {
                    object.clone_from(&ledger.header.owner);
                }
            }
        }
    }

    /// Brings the entries in line with the selection. A key leaves only after its tokens.
    pub(super) fn update_entries(&mut self) {
        let (candidates, unknown) = match self.input.wish {
            Desired::Publish(_, selection) => (&selection.candidates[..], &selection.unknown[..]),
            Desired::Unknown | Desired::Deleted => (&[][..], &[][..]),
        };
        let mut fresh: Vec<&Candidate> = (candidates.iter())
            .filter(|candidate| {
                candidate.version.state <= State::Retained
                    && !self.history.has_revoked(&candidate.version.key.id)
            })
            .collect();
        let mut spare = None;
        let mut entries = std::mem::take(&mut self.history.entries);
        entries.retain_mut(|entry| {
            let state = self.owned_version(entry).map(|version| version.state);
            // A key that has ended and is imported anew takes its former place.
            let is_vacant = entry.public_key.is_some()
                && (!entry.selected || state == Some(State::Expired) || entry.peer().is_some());
            let is_same = |candidate: &&Candidate| {
                let version = candidate.version;
                let is_same_key = is_vacant
                    && version.public_key == entry.public_key
                    && version.algorithm() == entry.algorithm;
                candidate.kid == entry.kid && (version.key.id == entry.version || is_same_key)
            };

            let is_frozen =
                matches!(self.input.wish, Desired::Unknown) || unknown.contains(&entry.key_object);
            match fresh.iter().position(is_same).filter(|_| entry.tenant == self.history.tenant) {
                Some(at) => self.follow(entry, fresh.remove(at)),
                None if entry.peer().is_some() => {}
                None if !is_frozen || state == Some(State::Expired) => self.deselect(entry, state),
                None if state == Some(State::Retained) => self.set_max_ttl(entry, None),
                None => {}
            }
            // After a merge, a key that is not selected may have a limit that `keep_until` lacks.
            let stays = entry.selected
                || entry.max_ttl.is_some()
                || entry.keep_until.is_some_and(|until| !self.wake.reached(until));
            if !stays
                && entry.public_key.is_some()
                && state.is_some_and(|state| state <= State::Retained)
            {
                spare = Some(entry.clone());
            }
            stays
        });
        self.history.entries = entries;
        if !self.awaits_certificate(&fresh) {
            fresh.into_iter().for_each(|candidate| self.admit(candidate));
        }
        // An empty set stops Envoy, so the last key stays until it ends or another comes.
        if !matches!(self.input.wish, Desired::Deleted)
            && self.history.entries.iter().all(|entry| entry.public_key.is_none())
        {
            self.history.entries.extend(spare);
        }
    }

    /// A ConfigMap that grew past its limit could not be written, and would keep a revoked key.
    pub(super) fn apply_extras(&mut self, extras: &Extras) {
        let had_pem_files = std::mem::replace(&mut self.history.extras, extras.clone()).pem_files;
        if extras.pem_files && !had_pem_files && self.history.room() == 0 {
            self.history.extras.pem_files = false;
            let message = "the files of publish.pemFiles do not fit in a ConfigMap with this many \
                           keys; select fewer or lower retainFor";
            self.problems.push(Problem::new(Reason::TooManyKeys, message));
        }
    }

    fn follow(&mut self, entry: &mut Entry, candidate: &Candidate<'_>) {
        self.fence |= !entry.selected;
        // A crash may have come between deleting the ConfigMap and deleting the history.
        if !entry.selected && !self.history.is_in_own_copy(entry, self.input.observed) {
            entry.first_published_at = None;
        }
        entry.selected = true;
        entry.key_object.clone_from(&candidate.ledger.header.owner);
        entry.version.clone_from(&candidate.version.key.id);
        entry.key_id.clone_from(&candidate.version.key.key_id);
        let is_valid = candidate.version.state == State::Valid;
        if entry.signs && !candidate.signs && is_valid {
            self.withdrawn.insert(entry.key_object.clone());
        }
        entry.signs = candidate.signs;
        entry.standby = is_valid && candidate.version.valid_from.is_none();
        entry.publish_ahead = Some(candidate.ledger.publish_ahead);
        self.set_max_ttl(entry, is_valid.then_some(candidate.max_ttl));
    }

    fn deselect(&mut self, entry: &mut Entry, state: Option<State>) {
        if entry.signs {
            self.withdrawn.insert(entry.key_object.clone());
        }
        // A moment's grace keeps the set still while objects are pruned and applied again.
        if entry.selected && state != Some(State::Expired) {
            entry.keep_until =
                entry.keep_until.max(Some(self.input.now + self.input.margins.total()));
        }
        // A pod that signs with the exported key is not told that it has left the profile.
        let is_exported = |version: &&Version| {
            version
                .export
                .as_ref()
                .is_some_and(|export| export.in_use && export.kids.contains(&entry.kid))
        };
        if let Some(period) = self
            .owned_version(entry)
            .filter(is_exported)
            .and_then(|version| version.retain_for.finite())
            .filter(|_| entry.selected)
        {
            let margins = self.input.margins;
            entry.keep_until =
                entry.keep_until.max(Some(self.input.now + period + margins.for_pods_tokens()));
        }
        entry.selected = false;
        self.set_max_ttl(entry, None);
    }

    /// A signer that is behind goes on under the old limit, so that one is honoured first.
    pub(super) fn set_max_ttl(&self, entry: &mut Entry, max_ttl: Option<Duration>) {
        if let Some(old) = entry.max_ttl.filter(|old| Some(*old) > max_ttl) {
            entry.keep_until =
                entry.keep_until.max(Some(self.input.now + old + self.input.margins.for_tokens()));
        }
        entry.max_ttl = max_ttl;
        entry.signs &= max_ttl.is_some();
    }

    fn admit(&mut self, candidate: &Candidate<'_>) {
        let version = candidate.version;
        let mut entry = Entry {
            kid: candidate.kid.clone(),
            tenant: self.history.tenant.clone(),
            key_object: candidate.ledger.header.owner.clone(),
            version: version.key.id.clone(),
            key_id: version.key.key_id.clone(),
            algorithm: version.algorithm(),
            public_key: version.public_key.clone(),
            selected: false,
            signs: false,
            standby: false,
            max_ttl: None,
            keep_until: version
                .retained_at
                .map(|since| since + candidate.max_ttl + self.input.margins.for_tokens()),
            publish_ahead: None,
            first_published_at: None,
            published_at: None,
            certificate: None,
        };
        if let Some(problem) = self.objection(&entry) {
            return self.problems.push(problem);
        }
        self.follow(&mut entry, candidate);
        self.history.publishes |= entry.public_key.is_some();
        self.history.entries.push(entry);
    }

    fn objection(&self, new: &Entry) -> Option<Problem> {
        let in_union =
            self.input.neighbours.iter().copied().filter(|other| other.tenant == new.tenant);
        let is_rival = |other: &Entry| other.kid == new.kid && other.version != new.version;
        if self.history.entries.iter().chain(in_union).any(is_rival)
            || self.history.revoked.iter().any(|other| other.kid == new.kid)
        {
            let message = format!(
                "the kid {} of {} already names another key in this set or in the namespace's union; \
                 give one of the KeyObjects another keyID, or its import another kid",
                new.kid, new.key_object
            );
            return Some(Problem::new(Reason::DuplicateKid, message));
        }
        if let Some(fingerprint) = new.identity().fingerprint_behind(&new.kid)
            && let Some(same) =
                self.history.revoked.iter().find(|it| it.fingerprint.as_ref() == Some(&fingerprint))
        {
            let message = format!(
                "{} is the key that was revoked as {}; revoke it on {} too, and import another",
                new.kid, same.kid, new.key_object
            );
            return Some(Problem::new(Reason::DuplicateKid, message));
        }
        (self.history.weight_of(new) > self.history.room()).then(|| {
            let message = format!("{} does not fit in a ConfigMap with the other keys; select fewer or lower retainFor", new.key_id);
            Problem::new(Reason::TooManyKeys, message)
        })
    }
}

impl History {
    /// How many more bytes of keys its ConfigMap takes.
    pub(super) fn room(&self) -> usize {
        MAX_SET_BYTES.saturating_sub(self.entries.iter().map(|it| self.weight_of(it)).sum())
    }

    pub(super) fn weight_of(&self, entry: &Entry) -> usize {
        let spki = entry.public_key.as_ref().map_or(0, |key| key.spki().len());
        let own_file = if self.extras.pem_files { 2 * spki + entry.kid.len() } else { 0 };
        let certificate =
            entry.certificate.as_ref().map_or(0, |it| certificates::weight(&it.chain));
        ENTRY_BYTES + 3 * spki + own_file + certificate
    }
}

/// A key is in `jwks.json` and in `keys.pem`. The rest of 1 MiB is left for revocations.
const MAX_SET_BYTES: usize = 700 * 1024;
const ENTRY_BYTES: usize = 600;
