//! Combines the sets of all profiles of a namespace into the files of its union.

use std::{
    borrow::Cow,
    collections::{BTreeMap, BTreeSet},
};

use super::{Files, JWKS, canonical, kids_in, parse_set, set, set_has};
use crate::profile::History;

/// One profile's keys, as the union has them.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Share {
    tenant: Option<String>,
    members: Box<[Member]>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct Member {
    tenant: Option<String>,
    is_novel: bool,
    kid: String,
    /// The id of its version.
    version: Box<str>,
    jwk: Box<str>,
}

impl Share {
    /// A history that has never had a public key has none.
    pub fn of(history: &History) -> Option<Self> {
        let members = history.entries.iter().filter_map(|entry| {
            Some(Member {
                jwk: canonical(&entry.jwk()?).as_str().into(),
                tenant: entry.tenant.clone(),
                is_novel: entry.algorithm.is_novel(),
                kid: entry.kid.clone(),
                version: entry.version.as_str().into(),
            })
        });
        history
            .publishes
            .then(|| Self { tenant: history.tenant.clone(), members: members.collect() })
    }

    /// The same, without the keys whose kid `is_revoked`.
    pub fn without(&self, is_revoked: impl Fn(&str) -> bool) -> Self {
        let members = self.members.iter().filter(|member| !is_revoked(&member.kid));
        Self { tenant: self.tenant.clone(), members: members.cloned().collect() }
    }

    /// The same, by the id of a key's version. `None` if it has no such key.
    pub fn without_versions(&self, is_revoked: impl Fn(&str) -> bool) -> Option<Self> {
        let revoked = self.members.iter().filter(|member| is_revoked(&member.version));
        let kids: Vec<&str> = revoked.map(|member| member.kid.as_str()).collect();
        (!kids.is_empty()).then(|| self.without(|kid| kids.contains(&kid)))
    }

    /// Whether it has a key with this kid.
    pub fn has(&self, kid: &str) -> bool {
        self.members.iter().any(|member| member.kid == kid)
    }

    /// Whether it has every key of `other`.
    pub fn includes(&self, other: &Self) -> bool {
        other.members.iter().all(|member| self.members.contains(member))
    }

    /// Whether each of its keys is in `files`.
    pub fn stands_in(&self, files: &Files) -> bool {
        self.places().all(|(file, member)| {
            files.get(&file).is_some_and(|set| set_has(set, &member.kid, &member.jwk))
        })
    }

    fn places(&self) -> impl Iterator<Item = (String, &Member)> {
        self.members.iter().flat_map(|member| {
            let kinds = [true, false].into_iter().filter(|all| *all || !member.is_novel);
            kinds.map(move |all| (union_file(member.tenant.as_deref(), all), member))
        })
    }
}

/// The keys of all the profiles of a namespace, by file and kid.
#[derive(Debug, Default)]
pub struct Union<'a> {
    files: BTreeMap<String, BTreeMap<Cow<'a, str>, Cow<'a, str>>>,
}

impl<'a> Union<'a> {
    /// The most that is written. A ConfigMap takes 1 MiB.
    pub const MAX_BYTES: usize = 1000 * 1024;

    /// Adds a profile's keys. Of two keys with one kid, the first stays.
    pub fn add(&mut self, share: &'a Share) {
        for (file, member) in share.places() {
            let keys = self.files.entry(file).or_default();
            keys.entry(member.kid.as_str().into()).or_insert(Cow::Borrowed(&member.jwk));
        }
        // Readers must see that the last key has gone, rather than keep a file that has vanished.
        if share.members.is_empty() {
            for all in [true, false] {
                self.files.entry(union_file(share.tenant.as_deref(), all)).or_default();
            }
        }
    }

    /// Keeps these kids where `current` has them: those of profiles whose history is not at hand.
    pub fn keep(&mut self, current: &Files, kids: &BTreeSet<String>) {
        if kids.is_empty() {
            return;
        }
        for (file, text) in current {
            for (kid, jwk) in parse_set(text).into_iter().filter(|(kid, _)| kids.contains(kid)) {
                self.files.entry(file.clone()).or_default().entry(kid.into()).or_insert(jwk.into());
            }
        }
    }

    /// The files, and whether they have every key. If not all fit, no key is added to `current`,
    /// while revoked and expired ones still leave it.
    pub fn render(mut self, current: &Files) -> (Files, bool) {
        let sizes = self.files.iter().map(|(file, keys)| {
            file.len() + 11 + keys.values().map(|jwk| jwk.len() + 1).sum::<usize>()
        });
        let is_complete = sizes.sum::<usize>() <= Self::MAX_BYTES;
        if !is_complete {
            self.files.retain(|file, keys| {
                let Some(present) = current.get(file).map(|text| kids_in(text)) else {
                    return false;
                };
                keys.retain(|kid, _| present.contains(&**kid));
                true
            });
        }
        let files = self.files.into_iter();
        (files.map(|(file, keys)| (file, set(keys.values()))).collect(), is_complete)
    }
}

/// The name of a tenant's file in the union: the usual keys, or `all` of them.
pub fn union_file(tenant: Option<&str>, all: bool) -> String {
    let tenant = tenant.map(|tenant| format!("tenant-{tenant}.")).unwrap_or_default();
    format!("{tenant}{}{JWKS}", if all { "all." } else { "" })
}
