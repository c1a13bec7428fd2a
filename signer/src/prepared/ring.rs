//! A KeyObject, ready for use: its versions, and the key of each.

use std::sync::Arc;

use keywright_crds::DataRequests;
use keywright_keys::{
    Duration, Margins, ObjectRef,
    ledger::{State, Version},
    lifecycle::{self, Desired, Input, Requests},
    profile::Observed,
    usage::{self, Unusable},
};
use keywright_store::{ProfileUses, World};

use super::key::LazyKey;
use crate::{Reason, Refusal};

pub(crate) struct Ring {
    /// Chooses versions. Its ledger includes the revocations that the operator has yet to record.
    pub usage: usage::Ring,
    /// The Key ID and the key of each version, in the ledger's order.
    keys: Vec<(Arc<str>, LazyKey)>,
    pub destroy_wait: Duration,
    requires_aad: bool,
}

/// One version of a ring, with the key that does its work.
#[derive(Clone, Copy)]
pub(crate) struct RingVersion<'a> {
    pub version: &'a Version,
    /// The version's Key ID, in a form that replies and audit lines can share.
    pub key_id: &'a Arc<str>,
    pub key: &'a LazyKey,
}

impl Ring {
    pub(super) fn prepare(
        world: &Arc<World>,
        object: &ObjectRef,
        margins: Margins,
    ) -> Option<Self> {
        let view = world.catalog.key_objects.get(object).filter(|view| !view.deleting)?;
        let stored = world.index().ledger_of(&view)?;
        let uses = ProfileUses::of(world, &view, |_| Observed::new());
        let publication = uses.publication();
        let retirement = Some(view.retirement());
        let requests = Requests { revoke: view.revoke.clone(), retirement, ..Requests::default() };
        let input = Input {
            wish: Desired::Unknown,
            requests: &requests,
            publication: &publication,
            archived: &[],
            cluster: &world.cluster,
            margins,
            now: world.now(),
        };
        let mut ledger =
            lifecycle::with_revocations(&world.index().whole(stored.record.as_ref().ok()?), input);
        // Here a recovered version is just one that decrypts.
        let recovered = ledger.versions.iter_mut().filter(|version| version.is_recovered());
        recovered.for_each(|version| version.state = State::Retained);
        let key = |it: &Version| (it.key.key_id.as_str().into(), LazyKey::new(world, &ledger, it));
        let keys = ledger.versions.iter().map(key).collect();
        let in_spec = view.spec.iter().flat_map(|spec| &spec.keys).map(|entry| entry.name());
        let profiles = publication.audiences.iter().filter_map(|audience| audience.spec);
        let profile_ids = profiles.map(|spec| spec.profile_id.clone());
        Some(Self {
            usage: usage::Ring::new(ledger, in_spec.collect(), profile_ids.collect()),
            keys,
            destroy_wait: view.data.as_ref().map_or(DataRequests::DESTROY_WAIT, |data| {
                data.retirement.wait.unwrap_or(DataRequests::DESTROY_WAIT)
            }),
            requires_aad: view.data.as_ref().is_some_and(|data| data.requires_aad),
        })
    }

    pub(crate) fn check_aad(&self, given: &[u8]) -> Result<(), Refusal> {
        if !self.requires_aad || !given.is_empty() {
            return Ok(());
        }
        let detail = format!(
            "{} has requireAAD; give aad, or associated_data in the transit API",
            self.usage.ledger().header.owner
        );
        Err(Refusal::new(Reason::AadRequired, detail))
    }

    /// `version` is one that [`Ring::usage`] has chosen.
    pub(crate) fn with_key<'a>(&'a self, version: &'a Version) -> Result<RingVersion<'a>, Refusal> {
        let index = self.usage.ledger().versions.element_offset(version);
        let (key_id, key) = index.and_then(|it| self.keys.get(it)).ok_or(Unusable::NoneActive)?;
        Ok(RingVersion { version, key_id, key })
    }
}

impl RingVersion<'_> {
    /// Refuses if the caller has asked for a version with another number.
    pub(crate) fn if_numbered(self, number: Option<u64>) -> Result<Self, Refusal> {
        let own = self.version.key.number;
        match number.filter(|number| *number != own) {
            None => Ok(self),
            Some(number) => Err(Refusal::new(
                Reason::NotActive,
                format!(
                    "key_version is {number}, but only the active version is used; give {own} or 0"
                ),
            )),
        }
    }
}

#[cfg(test)]
impl Ring {
    pub(crate) fn without_keys(ledger: keywright_keys::ledger::Ledger) -> Self {
        Self {
            usage: usage::Ring::new(ledger, Default::default(), Vec::new()),
            keys: Vec::new(),
            destroy_wait: DataRequests::DESTROY_WAIT,
            requires_aad: false,
        }
    }
}
