//! Ends a key for data by steps that name it: disable, and then destroy. All but the last can be
//! taken back.

use std::collections::BTreeSet;

use super::Planner;
use crate::{
    Duration, Problem, Reason,
    ledger::{Material, State, Version},
    names::Names,
    quoted,
};

/// What people ask of keys for data. Each list has names of versions, as in `spec.revoke`.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Retirement {
    /// They refuse to decrypt for as long as they are listed.
    pub disable: Vec<String>,
    /// They have expired, and are to decrypt again.
    pub recover: Vec<String>,
    /// They are destroyed once nobody has missed them for `wait`.
    pub destroy: Vec<String>,
    /// The ids of those that are destroyed without that evidence. A Key ID will not do, since it
    /// may come to mean another key.
    pub force: Vec<String>,
    /// `spec.destroyWait`. `None` if that cannot be read.
    pub wait: Option<Duration>,
}

impl Planner<'_> {
    pub(super) fn follow_disabling(&mut self) {
        let Some(asked) = &self.input.requests.retirement else { return };
        let (named, now) = (self.named("disable", &asked.disable), self.input.now);
        for version in &mut self.ledger.versions {
            if version.state != State::Expired || version.material == Material::Destroyed {
                version.recovered_at = None;
            }
            if !named.contains(&version.key.id) || version.material == Material::Destroyed {
                version.disabled_at = None;
            } else if version.state == State::Retained || version.recovered_at.is_some() {
                version.disabled_at.get_or_insert(now);
            } else if version.state == State::Valid {
                let message = format!("{} is disabled only once it is retained", version.key);
                self.problems.push(Problem::new(Reason::SettingIgnored, message).at("disable"));
            }
        }
    }

    /// Recovers, and lets the versions that are to be destroyed expire.
    pub(super) fn recover_and_destroy(&mut self) {
        let (requests, now) = (self.input.requests, self.input.now);
        let Some(asked) = &requests.retirement else { return };
        let recovered = self.named("recover", &asked.recover);
        let destroyed = self.named("destroy", &asked.destroy);
        for version in &mut self.ledger.versions {
            let (id, key) = (version.key.id.clone(), version.key.to_string());
            let Some(handle) = version.material.handle().cloned() else { continue };
            if version.destroying {
                if recovered.contains(&id) {
                    let message = format!("{key} is being destroyed, and never decrypts again");
                    self.problems.push(Problem::new(Reason::SettingIgnored, message).at("recover"));
                }
                continue;
            }
            if destroyed.contains(&id) {
                let objection = match asked.wait {
                    _ if version.state == State::Valid => Some("it is valid; rotate first".into()),
                    _ if asked.force.contains(&id) => None,
                    Some(wait) => requests.uses.objection(version, wait),
                    None => Some("spec.destroyWait cannot be read".into()),
                };
                let Some(why) = objection else {
                    version.state = version.state.max(State::Expired);
                    version.ended_at.get_or_insert(now);
                    self.doomed.insert(id);
                    continue;
                };
                let message = format!("{key} is not destroyed: {why}");
                self.problems.push(Problem::new(Reason::DestroyHeld, message));
            }
            if !recovered.contains(&id) || version.recovered_at.is_some() {
                continue;
            }
            if version.state == State::Expired {
                version.recovered_at = Some(now);
                // Its backend may have disabled it, whatever the ledger knows of that.
                version.material = Material::Disabled(handle);
            } else if version.state == State::Revoked {
                let message = format!("{key} is revoked, and never decrypts again");
                self.problems.push(Problem::new(Reason::KeyRevoked, message).at("recover"));
            }
        }
    }

    /// The ids of the keys for data that have these names.
    fn named(&mut self, field: &str, wanted: &[String]) -> BTreeSet<String> {
        let mut ids = BTreeSet::new();
        if wanted.is_empty() {
            return ids;
        }
        let wanted: BTreeSet<&str> = wanted.iter().map(String::as_str).collect();
        let (mut unmatched, profile_ids) = (wanted.clone(), self.input.publication.profile_ids());
        let for_data = |version: &&Version| version.algorithm().guards_data();
        for version in self.ledger.versions.iter().filter(for_data) {
            for name in Names::of_version(version, &profile_ids).iter() {
                if wanted.contains(name) {
                    unmatched.remove(name);
                    ids.insert(version.key.id.clone());
                }
            }
        }
        if let Some(name) = unmatched.first() {
            let message = format!(
                "{} names no key for data in the ledger; remove it. A key that signs is ended by \
                 revoke",
                quoted(name)
            );
            self.problems.push(Problem::new(Reason::KeyNotFound, message).at(field));
        }
        ids
    }
}
