//! Keeps track of the copies of a profile's set, and of since when each key has been in all of
//! them. A key's wait for `publishAhead` counts from then.

use std::{collections::BTreeMap, sync::Arc};

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::{Entry, History, StoreCopy};
use crate::{
    Duration, Margins, ObjectRef,
    jwks::{self, Files},
};

/// The contents of those of a profile's ConfigMaps that exist and are ours. It also has the name of
/// each JWKSStore whose state in the history is known to be current, with no contents.
pub type Observed = BTreeMap<ObjectRef, Arc<Files>>;

/// A ConfigMap that holds a profile's keys.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Copy {
    /// Where it is.
    pub config_map: ObjectRef,
    /// How much depends on it.
    pub role: Role,
    /// Its UID when last written, which marks it as ours after an edit has removed our labels.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub uid: Option<String>,
    /// Why the last write failed.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub failure: Option<Failure>,
    /// This ConfigMap missed a published key. It is stored, so that the key's wait restarts after
    /// a repair, even across a crash.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub behind: bool,
    /// When a ConfigMap under the profile's former name is removed.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub remove_at: Option<Timestamp>,
}

impl Copy {
    /// Whether its failure keeps new keys from signing for as long as it lasts.
    pub fn blocks(&self) -> bool {
        match (self.role, &self.failure) {
            (_, None) | (Role::Other, _) => false,
            (Role::Own, Some(_)) => true,
            (Role::Union, Some(failure)) => failure.kind == FailureKind::Refused,
        }
    }

    fn is_complete(&self, entries: &[Entry], observed: &Observed) -> bool {
        entries
            .iter()
            .all(|entry| entry.first_published_at.is_none() || self.holds(entry, observed))
    }

    fn holds(&self, entry: &Entry, observed: &Observed) -> bool {
        let Some(jwk) = entry.jwk() else { return true };
        let file = match self.role {
            Role::Union => jwks::union_file(entry.tenant.as_deref(), entry.algorithm.is_novel()),
            Role::Own | Role::Other => jwks::JWKS.to_owned(),
        };
        let set = observed.get(&self.config_map).and_then(|files| files.get(&file));
        let plain = jwks::canonical(&jwk);
        set.is_some_and(|set| {
            jwks::set_has(set, &entry.kid, &plain)
                || entry.certificate.is_some() && self.holds_certificate(entry, observed)
                || jwks::has_with_a_certificate(set, &entry.kid, &plain)
        })
    }

    fn holds_certificate(&self, entry: &Entry, observed: &Observed) -> bool {
        let set = observed.get(&self.config_map).and_then(|files| files.get(jwks::JWKS));
        set.zip(entry.published()).is_some_and(|(set, jwk)| jwks::set_has(set, &entry.kid, &jwk))
    }
}

/// Whether each copy that verifiers read has an entry's certificate. The union has none: two
/// profiles may give one key the same kid there, and ask for different things.
pub(super) fn have_certificate(copies: &[Copy], entry: &Entry, observed: &Observed) -> bool {
    copies.iter().all(|copy| match copy.role {
        Role::Union => true,
        Role::Other if copy.failure.is_some() || !observed.contains_key(&copy.config_map) => true,
        Role::Own | Role::Other => copy.holds_certificate(entry, observed),
    })
}

/// A copy's part in publication.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Role {
    /// The profile's own ConfigMap.
    Own,
    /// The union of its namespace.
    Union,
    /// One in another namespace, or under a former name.
    Other,
}

/// Why a copy is not as it should be.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Failure {
    /// The kind of cause.
    pub kind: FailureKind,
    /// The cause, in words.
    pub message: String,
}

/// The kinds of [`Failure`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum FailureKind {
    /// The API server did not take the write.
    Refused,
    /// Someone else's ConfigMap has that name.
    Foreign,
    /// The keys do not fit.
    TooLarge,
}

impl History {
    /// Starts the wait of each key that now stands in every copy. Each copy's `failure` is already
    /// set, and `now` is read after the writes. The key that is `signing` gains nothing by waiting.
    pub fn note_published(
        &mut self,
        signing: Option<&str>,
        before: &Observed,
        observed: &Observed,
        margins: Margins,
        now: Timestamp,
    ) {
        // The key that was published first signs, so a leader whose clock is behind must not put a
        // new key ahead of an old one. A time beyond the skew is wrong, and is not handed on.
        let earlier = self.entries.iter().filter_map(|entry| entry.first_published_at);
        let in_order = (earlier.filter(|at| *at <= now + margins.clock_skew))
            .fold(now, |latest, at| latest.max(at + Duration::millis(1)));
        let beyond: Vec<_> = self.entries.iter().map(|entry| self.beyond_since(entry)).collect();
        for (entry, beyond) in self.entries.iter_mut().zip(beyond) {
            let holds = |copy: &Copy| copy.holds(entry, observed);
            let reached_own = self.copies.iter().any(|copy| copy.role == Role::Own && holds(copy));
            let reached_all =
                reached_own && self.copies.iter().all(|copy| !copy.blocks() || holds(copy));
            // A copy that was left behind has caught up, and its readers need their time too.
            let caught_up = self.copies.iter().any(|copy| {
                before.contains_key(&copy.config_map) && !copy.holds(entry, before) && holds(copy)
            });
            if reached_own {
                entry.first_published_at.get_or_insert(in_order);
            }
            let at_signers = now + margins.signer_lag(entry.publish_ahead.unwrap_or_default());
            // A key that a store or a peer lacks is not published yet.
            let Some(beyond) = beyond else { continue };
            let everywhere = at_signers.max(beyond);
            if reached_all
                && (entry.published_at.is_none() || caught_up && signing != Some(&entry.kid))
            {
                entry.published_at = Some(everywhere);
            }
            if entry.standby {
                entry.published_at = entry.published_at.map(|at| at.max(beyond));
            }
            let is_waiting = entry.certificate.as_ref().is_some_and(|it| it.published_at.is_none());
            if is_waiting && reached_own && have_certificate(&self.copies, entry, observed) {
                entry.certificate.iter_mut().for_each(|it| it.published_at = Some(everywhere));
            }
        }
        for copy in &mut self.copies {
            copy.behind = copy.failure.is_some()
                && !copy.blocks()
                && !copy.is_complete(&self.entries, observed);
        }
    }

    /// Whether its own ConfigMap is someone else's.
    pub(crate) fn is_locked_out(&self) -> bool {
        let mut failures =
            self.copies.iter().filter(|copy| copy.role == Role::Own).flat_map(|copy| &copy.failure);
        failures.any(|failure| failure.kind == FailureKind::Foreign)
    }

    /// What keeps new keys from being published.
    pub fn obstacle(&self) -> Option<String> {
        let Some(copy) = self.copies.iter().find(|copy| copy.blocks()) else {
            return self.stores_in_use().flat_map(StoreCopy::problems).next().map(|it| it.message);
        };
        Some(format!(
            "the ConfigMap {} cannot be written: {}",
            copy.config_map,
            copy.failure.as_ref()?.message
        ))
    }

    pub(super) fn is_in_own_copy(&self, entry: &Entry, observed: &Observed) -> bool {
        self.copies.iter().any(|copy| copy.role == Role::Own && copy.holds(entry, observed))
    }

    /// Whether some verifier may be reading a copy without this key.
    pub(crate) fn is_missing(&self, entry: &Entry, observed: &Observed) -> bool {
        // A key that signs already is never held back for a store.
        if entry.standby && self.beyond_since(entry).is_none() {
            return true;
        }
        self.copies.iter().any(|copy| {
            // A new copy elsewhere is born with every key, so nobody has read it without one.
            let is_unborn = copy.role == Role::Other && !observed.contains_key(&copy.config_map);
            let is_excused = copy.failure.is_some() && !copy.blocks();
            let caught_up_unnoted = copy.behind && copy.is_complete(&self.entries, observed);
            caught_up_unnoted || !is_unborn && !is_excused && !copy.holds(entry, observed)
        })
    }
}
