//! What a ring's planner knows of the profiles that use the ring. From that it works out a
//! version's hold: how long it must stay published before it may sign.

use jiff::Timestamp;

use crate::{
    Margins, ObjectRef, Revocation, Wake,
    ledger::{Ledger, Version},
    profile::{Entry, History, Observed, ProfileSpec, Revoked},
};

/// Which versions of a KeyObject are published, by each profile that uses it or once did.
#[derive(Default)]
pub struct Publication<'a> {
    /// One for each such profile.
    pub audiences: Vec<ProfileUse<'a>>,
}

/// One profile, as a ring sees it.
pub struct ProfileUse<'a> {
    /// Its spec, if it exists and names the ring.
    pub spec: Option<&'a ProfileSpec>,
    /// Whether it may sign with the ring. One that only verifies holds no rotation up.
    pub may_sign: bool,
    /// What it has published.
    pub history: Option<&'a History>,
    /// Its ConfigMaps as they are now.
    pub observed: &'a Observed,
}

/// Why a version may not sign yet. The variants are ordered from the shortest wait to the longest.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Hold {
    /// It is published, and verifiers have until `at` to fetch it.
    Until {
        /// When it may sign.
        at: Timestamp,
        /// The profile that published it last, or the exported Secret.
        profile: ObjectRef,
    },
    /// A profile has yet to publish it.
    Unpublished {
        /// What is in the way, if that is known.
        obstacle: Option<String>,
        /// The profile.
        profile: ObjectRef,
        /// When the version was made.
        since: Timestamp,
    },
    /// It has no certificate yet.
    Uncertified {
        /// The entry of the ring.
        key: String,
        /// Whether a user has to bring the certificate.
        is_external: bool,
    },
}

impl Hold {
    pub(super) fn is_over(&self, wake: &mut Wake) -> bool {
        matches!(self, Self::Until { at, .. } if wake.reached(*at))
    }
}

impl Publication<'_> {
    /// The longest that any profile needs `version` to wait before it takes over from `outgoing`.
    pub(super) fn hold(
        &self,
        ledger: &Ledger,
        version: &Version,
        outgoing: Option<&Version>,
        margins: Margins,
    ) -> Option<Hold> {
        self.audiences
            .iter()
            .filter_map(|profile| profile.hold(ledger, version, outgoing, margins))
            .max()
    }

    /// The hold of a store that cannot be written, or of a peer that is silent. It stops a rotation,
    /// even to a version that they have. It does not stop a handover, which keeps the ring signing.
    pub(super) fn store_hold(
        &self,
        ledger: &Ledger,
        version: &Version,
        margins: Margins,
    ) -> Option<Hold> {
        let holds = self.audiences.iter().filter_map(|profile| {
            let spec =
                profile.spec.filter(|it| !it.stores.is_empty() && version.public_key.is_some())?;
            profile.hold(ledger, version, None, margins)?;
            let history = profile.history?;
            let is_well = |name: &String| {
                profile.observed.contains_key(&ObjectRef::cluster(name))
                    && history.store(name).is_some_and(|copy| {
                        copy.remove_at.is_none() && copy.problems().next().is_none()
                    })
            };
            (!spec.stores.iter().all(is_well)).then(|| Hold::Unpublished {
                obstacle: history.obstacle(),
                profile: spec.object.clone(),
                since: version.created_at,
            })
        });
        holds.max()
    }

    /// Until when tokens of this version may live. `None` while a profile may still sign with it.
    pub(super) fn needed_until(&self, id: &str) -> Option<Timestamp> {
        self.entries().filter(|entry| entry.version == id).try_fold(
            Timestamp::MIN,
            |latest, entry| {
                entry
                    .max_ttl
                    .is_none()
                    .then(|| latest.max(entry.keep_until.unwrap_or(Timestamp::MIN)))
            },
        )
    }

    /// The revocations that profiles have learned from this ring's owner.
    pub(super) fn revocations(&self) -> impl Iterator<Item = (&str, &Revocation)> {
        let revoked = self.revoked().filter(|revoked| revoked.by_owner);
        revoked.map(|revoked| (revoked.version.as_str(), &revoked.revocation))
    }

    pub(super) fn profile_ids(&self) -> Vec<&str> {
        self.audiences
            .iter()
            .filter_map(|profile| Some(profile.spec?.profile_id.as_str()))
            .collect()
    }

    pub(super) fn kids_of(&self, id: &str) -> impl Iterator<Item = &str> {
        let revoked = self.revoked().filter(move |revoked| revoked.version == id);
        let published = self.entries().filter(move |entry| entry.version == id);
        published.map(|entry| entry.kid.as_str()).chain(revoked.map(|revoked| revoked.kid.as_str()))
    }

    pub(super) fn knows_key_id(&self, key_id: &str) -> bool {
        self.entries().any(|entry| entry.key_id == key_id)
            || self.revoked().any(|it| it.kid == key_id || it.revocation.requested_as == key_id)
    }

    fn histories(&self) -> impl Iterator<Item = &History> {
        self.audiences.iter().filter_map(|profile| profile.history)
    }

    pub(super) fn entries(&self) -> impl Iterator<Item = &Entry> {
        self.histories().flat_map(|history| &history.entries)
    }

    pub(super) fn revoked(&self) -> impl Iterator<Item = &Revoked> {
        self.histories().flat_map(|history| &history.revoked)
    }
}

impl ProfileUse<'_> {
    pub(super) fn hold(
        &self,
        ledger: &Ledger,
        version: &Version,
        outgoing: Option<&Version>,
        margins: Margins,
    ) -> Option<Hold> {
        let spec = self.spec.filter(|_| self.may_sign)?;
        let entries = self.history.map_or(&[][..], |history| &history.entries);
        let in_use =
            || entries.iter().filter(|entry| entry.signs && entry.first_published_at.is_some());
        let owner = &ledger.header.owner;
        let is_dropped = self.history.is_some_and(|history| history.has_revoked(&version.key.id));
        let is_guest = spec.object.namespace != owner.namespace;
        let is_idle = in_use().all(|entry| entry.key_object != *owner);
        if is_idle && (is_guest || self.history.is_some_and(History::is_locked_out)) {
            return None;
        }
        let unpublished = |obstacle| Hold::Unpublished {
            obstacle,
            profile: spec.object.clone(),
            since: version.created_at,
        };
        if is_dropped || !spec.signs_with(version) {
            let is_outgoing_key = |entry: &Entry| {
                ledger
                    .version(&entry.version)
                    .zip(outgoing)
                    .is_some_and(|(used, outgoing)| used.key.name == outgoing.key.name)
            };
            if !outgoing.is_some_and(|outgoing| spec.signs_with(outgoing))
                || !in_use().any(is_outgoing_key)
            {
                return None;
            }
            // Another of the profile's keys takes over, so the wait is that key's.
            let others = in_use().filter(|entry| !entry.standby && !is_outgoing_key(entry));
            let ready_at = |entry: &Entry| {
                let publish_ahead = entry.publish_ahead.unwrap_or(ledger.publish_ahead);
                Some(entry.published_at? + margins.lead(publish_ahead))
            };
            if let Some(at) = others.filter_map(ready_at).min() {
                return Some(Hold::Until { at, profile: spec.object.clone() });
            }
            let obstacle = match is_dropped {
                true => format!(
                    "it has dropped {}, and would be left with no key; revoke that version on \
                     the KeyObject too",
                    version.key
                ),
                false => format!(
                    "it does not allow {} from the provider {}, and would be left with no key",
                    version.algorithm(),
                    version.key.provider
                ),
            };
            return Some(unpublished(Some(obstacle)));
        }
        let kid = spec.kid_of(version);
        let standing_since = self.history.and_then(|history| {
            let entry = history
                .entry(&kid, spec.tenant.as_deref())
                .filter(|entry| entry.version == version.key.id && entry.signs)?;
            entry.published_at.filter(|_| !history.is_missing(entry, self.observed))
        });
        Some(match standing_since {
            Some(since) => Hold::Until {
                at: since + margins.lead(ledger.publish_ahead),
                profile: spec.object.clone(),
            },
            None => unpublished(self.history.and_then(History::obstacle)),
        })
    }
}
