//! Merges two ledgers of one KeyObject, as after a restore. A version that is in both gets the
//! later state, so a revoked one stays revoked.

use std::cmp::Ordering;

use super::{Ledger, Material, Version};

impl Ledger {
    /// Takes in another copy, or another ledger of the same object. The versions that result are
    /// the same whichever of the two takes in the other.
    pub fn merge(&mut self, other: &Self) {
        self.header.absorb(&other.header);
        self.started_at = self.started_at.into_iter().chain(other.started_at).min();
        self.segments = self.segments.max(other.segments);
        for (name, &number) in &other.numbers {
            let highest = self.numbers.entry(name.clone()).or_default();
            *highest = number.max(*highest);
        }
        for (name, theirs) in &other.imports {
            let ours = self.imports.entry(name.clone()).or_default();
            ours.sources.extend(theirs.sources.iter().cloned());
            ours.fingerprints.extend(theirs.fingerprints.iter().cloned());
        }
        other.seals.iter().for_each(|seal| self.add_seal(seal));
        for version in &other.versions {
            self.take_in(version);
        }
        for intent in &other.intents {
            match self.intents.iter_mut().find(|ours| ours.key.id == intent.key.id) {
                Some(ours) => ours.abandoned |= intent.abandoned,
                None => self.intents.push(intent.clone()),
            }
        }
        let versions = &self.versions;
        self.intents
            .retain(|intent| versions.iter().all(|version| version.key.id != intent.key.id));
        self.drop_unused_seals();
        self.sort();
    }

    /// Lets archived records overrule what an old copy has brought back.
    pub fn defer_to_archive(&mut self, archived: &[Version]) {
        for record in archived {
            self.intents.retain(|intent| intent.key.id != record.key.id);
            if self.version(&record.key.id).is_some() {
                self.take_in(record);
            }
        }
        self.drop_unused_seals();
    }

    pub(super) fn take_in(&mut self, theirs: &Version) {
        let sealed = self.version(&theirs.key.id).and_then(|ours| self.better_sealed(ours, theirs));
        let Some(ours) = self.version_mut(&theirs.key.id) else {
            return self.versions.push(theirs.clone());
        };
        if precedence(ours, theirs).is_lt() {
            *ours = theirs.clone();
        }
        // An old copy brings back neither a plain key nor a KEK that has been replaced.
        if let (Some(sealed), Material::Live(handle) | Material::Disabled(handle)) =
            (sealed, &mut ours.material)
        {
            *handle = sealed;
        }
    }
}

fn precedence(a: &Version, b: &Version) -> Ordering {
    let rank = |version: &Version| {
        (version.state, version.written_at, version.material == Material::Destroyed)
    };
    // Any total order will do for a tie. The debug form has no key bytes.
    rank(a).cmp(&rank(b)).then_with(|| format!("{a:?}").cmp(&format!("{b:?}")))
}
