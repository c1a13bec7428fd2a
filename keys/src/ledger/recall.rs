//! Puts back what a ledger has lost when etcd is restored to an earlier state, from the newer
//! ledger that a running process still has.

use super::{Ledger, State, Version};

impl Ledger {
    /// Takes in what `known` says of the versions that both have: which are revoked, and which
    /// have become active.
    pub fn recall_uses(&mut self, known: &Self) {
        let known = known.versions_by_id();
        for ours in &mut self.versions {
            let Some(theirs) = known.get(ours.key.id.as_str()) else { continue };
            if theirs.state == State::Revoked && ours.state != State::Revoked {
                *ours = Version { material: ours.material.clone(), ..(*theirs).clone() };
            } else if ours.valid_from < theirs.valid_from {
                (ours.valid_from, ours.hurried) = (theirs.valid_from, theirs.hurried);
                ours.written_at = ours.written_at.max(theirs.written_at);
            }
        }
    }

    /// The same, and the retirements and the keys that it has lost. No expiry or destruction is
    /// taken in, since a restore may be meant to undo one. A ledger that has only moved on from
    /// `known` stays as it is. One that had ended before `known` began takes in all of it.
    pub fn recall(&mut self, known: &Self) {
        if !self.header.answers_to(&known.header.id) {
            return self.merge(known);
        }
        self.recall_uses(known);
        for intent in &known.intents {
            let highest = self.numbers.get(&intent.key.name);
            if highest.is_none_or(|highest| *highest < intent.key.number) {
                self.intents.push(intent.clone());
            }
        }
        let has_moved_some = self.segments > known.segments
            || self.volume_ids().any(|id| !known.header.answers_to(id));
        for theirs in &known.versions {
            match self.version_mut(&theirs.key.id) {
                Some(ours) => ours.recall_retirement(theirs),
                // A volume gains no version, and loses some to the archive.
                None if has_moved_some || Self::is_volume_id(&known.header.id) => {}
                None => self.recall_version(known, theirs),
            }
        }
        for (name, theirs) in &known.numbers {
            let highest = self.numbers.entry(name.clone()).or_default();
            *highest = *theirs.max(highest);
        }
        self.sort();
    }

    fn recall_version(&mut self, known: &Self, version: &Version) {
        let key = &version.key;
        self.intents.retain(|intent| intent.key.id != key.id);
        if let Some(theirs) = known.imports.get(&key.name) {
            let ours = self.imports.entry(key.name.clone()).or_default();
            ours.sources.extend(theirs.sources.iter().cloned());
            ours.fingerprints.extend(theirs.fingerprints.iter().cloned());
        }
        known.seal_of(version).into_iter().for_each(|seal| self.add_seal(seal));
        self.versions.push(version.clone());
    }
}

impl Version {
    fn recall_retirement(&mut self, known: &Self) {
        if self.state == State::Valid && known.state != State::Valid {
            (self.state, self.retained_at) = (State::Retained, known.retained_at);
            self.keep_until = self.keep_until.max(known.keep_until);
            self.written_at = self.written_at.max(known.written_at);
        }
    }
}
