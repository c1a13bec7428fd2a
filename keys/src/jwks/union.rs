use std::collections::{BTreeMap, BTreeSet};

use super::{Files, JWKS, canonical, parse_set, set};
use crate::profile::History;

/// The keys of all the profiles of a namespace, by file and kid.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Union {
    files: BTreeMap<String, BTreeMap<String, String>>,
}

impl Union {
    /// The most that is written. A ConfigMap takes 1 MiB.
    pub const MAX_BYTES: usize = 1000 * 1024;

    /// Adds a profile's keys.
    pub fn add(&mut self, history: &History) {
        let mut is_empty = true;
        for entry in &history.entries {
            let Some(jwk) = entry.jwk().map(|jwk| canonical(&jwk)) else { continue };
            is_empty = false;
            for all in [true, false].into_iter().filter(|all| *all || !entry.algorithm.is_novel()) {
                let keys = self.files.entry(union_file(entry.tenant.as_deref(), all)).or_default();
                keys.entry(entry.kid.clone()).or_insert_with(|| jwk.clone());
            }
        }
        // Readers must see that the last key has gone, rather than keep a file that has vanished.
        if is_empty && history.publishes {
            for all in [true, false] {
                self.files.entry(union_file(history.tenant.as_deref(), all)).or_default();
            }
        }
    }

    /// Adds the keys of another union. Of two keys with one kid, the first stays.
    pub fn extend(&mut self, other: &Self) {
        for (file, theirs) in &other.files {
            let ours = self.files.entry(file.clone()).or_default();
            for (kid, jwk) in theirs {
                ours.entry(kid.clone()).or_insert_with(|| jwk.clone());
            }
        }
    }

    /// Whether it has every key of `other`.
    pub fn includes(&self, other: &Self) -> bool {
        other
            .keys()
            .all(|(file, kid, _)| self.files.get(file).is_some_and(|ours| ours.contains_key(kid)))
    }

    /// Whether each of its keys is in `files`.
    pub fn stands_in(&self, files: &Files) -> bool {
        self.keys().all(|(file, _, jwk)| files.get(file).is_some_and(|set| set.contains(jwk)))
    }

    fn keys(&self) -> impl Iterator<Item = (&String, &String, &String)> {
        self.files
            .iter()
            .flat_map(|(file, keys)| keys.iter().map(move |(kid, jwk)| (file, kid, jwk)))
    }

    /// Keeps these kids where `current` has them: those of profiles whose history is not at hand.
    pub fn keep(&mut self, current: &Files, kids: &BTreeSet<String>) {
        if kids.is_empty() {
            return;
        }
        for (file, text) in current {
            for (kid, jwk) in parse_set(text).into_iter().filter(|(kid, _)| kids.contains(kid)) {
                self.files.entry(file.clone()).or_default().entry(kid).or_insert(jwk);
            }
        }
    }

    /// The files, and whether they have every key. If not all fit, no key is added to `current`,
    /// while revoked and expired ones still leave it.
    pub fn render(mut self, current: &Files) -> (Files, bool) {
        let size = |(file, keys): (&String, &BTreeMap<String, String>)| {
            file.len() + 11 + keys.values().map(|jwk| jwk.len() + 1).sum::<usize>()
        };
        let is_complete = self.files.iter().map(size).sum::<usize>() <= Self::MAX_BYTES;
        if !is_complete {
            self.files.retain(|file, keys| {
                let Some(present) = current.get(file).map(|text| parse_set(text)) else {
                    return false;
                };
                keys.retain(|kid, _| present.contains_key(kid));
                true
            });
        }
        (
            self.files.into_iter().map(|(file, keys)| (file, set(keys.values()))).collect(),
            is_complete,
        )
    }
}

/// The name of a tenant's file in the union: the usual keys, or `all` of them.
pub fn union_file(tenant: Option<&str>, all: bool) -> String {
    let tenant = tenant.map(|tenant| format!("tenant-{tenant}.")).unwrap_or_default();
    format!("{tenant}{}{JWKS}", if all { "all." } else { "" })
}
