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
    }

    fn take_in(&mut self, theirs: &Version) {
        match self.version_mut(&theirs.key.id) {
            Some(ours) if precedence(ours, theirs).is_lt() => *ours = theirs.clone(),
            Some(_) => {}
            None => self.versions.push(theirs.clone()),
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
