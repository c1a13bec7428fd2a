//! What a forecast has found, and how two of them differ.

use std::collections::{BTreeMap, BTreeSet};

use keywright_keys::{Algorithm, ObjectRef, Timestamp, ledger::Version};
use serde::Serialize;

/// When each thing will happen to the versions that exist, and to the next ones.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Outlook {
    /// An event that is not here never happens.
    pub events: BTreeMap<Event, Timestamp>,
    /// The versions that exist now, by KeyObject and name.
    pub(super) existing: BTreeSet<(ObjectRef, String)>,
    /// Those of them that data may depend on.
    pub(super) guarding: BTreeSet<(ObjectRef, String)>,
    /// The KeyObjects that are deleted with their keys.
    pub(super) destroyed: BTreeSet<ObjectRef>,
}

/// One step of one version.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub struct Event {
    /// Whose version it is.
    pub key_object: ObjectRef,
    /// Such as `es256 v2`.
    pub version: String,
    /// What happens.
    pub step: Step,
    /// For a step in one profile alone.
    pub profile: Option<ObjectRef>,
    /// The version's.
    pub algorithm: Algorithm,
    /// The version's.
    pub provider: String,
}

impl Event {
    /// For a version of `key_object`.
    pub fn new(
        key_object: &ObjectRef,
        version: &Version,
        step: Step,
        profile: Option<&ObjectRef>,
    ) -> Self {
        Self {
            key_object: key_object.clone(),
            version: version.key.to_string(),
            step,
            profile: profile.cloned(),
            algorithm: version.algorithm(),
            provider: version.key.provider.clone(),
        }
    }
}

/// What can happen to a version, in the usual order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[non_exhaustive]
pub enum Step {
    /// It is made or imported.
    Made,
    /// It enters a profile's set.
    Published,
    /// It becomes its ring's active version.
    Activated,
    /// A profile starts to sign with it.
    Signs,
    /// It stops being valid, and is retained.
    Retained,
    /// A profile stops signing with it.
    StopsSigning,
    /// It is revoked.
    Revoked,
    /// It refuses to decrypt, until it is enabled.
    Refuses,
    /// Its retention ends.
    Expired,
    /// It leaves a profile's set.
    Unpublished,
    /// Its private part is put out of use.
    Disabled,
    /// Its private part is destroyed.
    Destroyed,
}

/// An event that an edit brings about, moves or calls off.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Difference {
    /// What it is.
    pub event: Event,
    /// When it happens with the edit.
    pub at: Option<Timestamp>,
    /// When it happens without. `None` too for a version that does not exist yet.
    pub otherwise: Option<Timestamp>,
    /// Whether something is lost by it that no later edit brings back.
    pub is_loss: bool,
}

impl Outlook {
    /// How it differs from the outlook `without` an edit, in order of time.
    pub fn since(&self, without: &Self) -> Vec<Difference> {
        let events: BTreeSet<&Event> = self.events.keys().chain(without.events.keys()).collect();
        let differs = |event: &Event| {
            let [at, otherwise] = [self, without].map(|it| it.events.get(event).copied());
            let name = (event.key_object.clone(), event.version.clone());
            let exists = self.existing.contains(&name);
            let is_sooner = at.is_some_and(|at| otherwise.is_none_or(|later| at < later));
            let is_final = match event.step {
                Step::Revoked => true,
                Step::Destroyed => {
                    self.guarding.contains(&name) || self.destroyed.contains(&event.key_object)
                }
                _ => false,
            };
            (at != otherwise && (exists || at.is_some())).then(|| Difference {
                event: event.clone(),
                at,
                otherwise: otherwise.filter(|_| exists),
                is_loss: exists && is_sooner && is_final,
            })
        };
        let mut all: Vec<Difference> = events.into_iter().filter_map(differs).collect();
        all.sort_by_key(|it| (it.at.unwrap_or(Timestamp::MAX), it.event.step));
        all
    }
}
