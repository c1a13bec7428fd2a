//! What workloads that sign by themselves are given. They read it through a mount that lags, so
//! a version is listed before it is offered, and kept after the offer has moved on.

use std::collections::BTreeSet;

use jiff::Timestamp;

use super::{Hold, Planner, Publication};
use crate::{
    KidRule, Margins, ObjectRef,
    ledger::{Ledger, State, Version},
};

/// The contents of an exported Secret.
#[derive(Debug, Default)]
pub struct Offer<'a> {
    /// The versions to sign or encrypt with, each with its kid.
    pub active: Vec<(&'a Version, String)>,
    /// The versions to verify or decrypt with, once under each kid, in order of kid.
    pub listed: Vec<(&'a Version, String)>,
}

impl Ledger {
    /// Marks the active versions as offered. The ledger is stored before the Secret is written.
    pub fn begin_export(&mut self, publication: &Publication<'_>, now: Timestamp) {
        let active: Vec<(String, String)> = self
            .offer(publication, now)
            .active
            .into_iter()
            .map(|(version, kid)| (version.key.id.clone(), kid))
            .collect();
        for (id, kid) in active {
            self.change(&id, now, |version| {
                let export = version.export.get_or_insert_default();
                export.in_use = true;
                export.kids.insert(kid);
            });
        }
    }

    /// What the Secret is to hold.
    pub fn offer(&self, publication: &Publication<'_>, now: Timestamp) -> Offer<'_> {
        let mut offer = Offer::default();
        for version in self.versions.iter().filter(|version| version.state <= State::Retained) {
            // What was made in another backend before a migration stays there.
            let is_at_hand = version.key.backend.keeps_keys_in_ledger();
            if !is_at_hand && (version.public_key.is_none() || version.algorithm().guards_data()) {
                continue;
            }
            let kid = self.exported_kid(version, publication);
            if is_at_hand && self.is_active(version, now) {
                offer.active.push((version, kid.clone()));
            }
            let kids: BTreeSet<String> = version
                .export
                .iter()
                .flat_map(|export| export.kids.iter().cloned())
                .chain([kid])
                .collect();
            offer.listed.extend(kids.into_iter().map(|kid| (version, kid)));
        }
        offer.listed.sort_by(|(_, a), (_, b)| a.cmp(b));
        offer
    }

    /// Notes that the Secret now holds the offer made at `offered_at`, or with `None` that it is
    /// gone. `now` is read after the write.
    pub fn note_exported(
        &mut self,
        offered_at: Option<Timestamp>,
        margins: Margins,
        now: Timestamp,
    ) {
        for version in
            self.versions.clone().iter().filter(|version| version.state <= State::Retained)
        {
            let is_offered = offered_at.is_some_and(|at| self.is_active(version, at));
            self.change(&version.key.id, now, |version| {
                if offered_at.is_some() {
                    version.export.get_or_insert_default().since.get_or_insert(now);
                }
                let Some(export) = &mut version.export else { return };
                export.since = export.since.filter(|_| offered_at.is_some());
                if export.in_use && !is_offered {
                    export.in_use = false;
                    let last_use = now + margins.mount_lag + margins.clock_skew;
                    version.keep_until = version
                        .keep_until
                        .max(version.retain_for.finite().map(|period| last_use + period));
                }
            });
        }
    }

    /// The kid in a profile of its own namespace, so that its tokens verify against that JWKS.
    fn exported_kid(&self, version: &Version, publication: &Publication<'_>) -> String {
        let owner = &self.header.owner;
        let profiles = publication.audiences.iter().filter_map(|audience| audience.spec);
        let signing = profiles
            .filter(|spec| spec.object.namespace == owner.namespace && spec.signs_with(version));
        match signing.min_by_key(|spec| (spec.object.name != owner.name, &spec.object.name)) {
            Some(spec) => spec.kid_of(version),
            None => version.identity().kid(KidRule::Thumbprint, ""),
        }
    }

    fn change(&mut self, id: &str, now: Timestamp, edit: impl FnOnce(&mut Version)) {
        let Some(version) = self.version_mut(id) else { return };
        let before = (version.export.clone(), version.keep_until);
        edit(version);
        if before != (version.export.clone(), version.keep_until) {
            version.written_at = version.written_at.max(now);
        }
    }
}

impl Planner<'_> {
    /// Every pod must be able to verify or decrypt with a version before one pod uses it.
    pub(super) fn export_hold(&self, version: &Version) -> Option<Hold> {
        let profile =
            ObjectRef::new(&self.ledger.header.owner.namespace, self.spec()?.export.as_ref()?);
        let margins = self.input.margins;
        Some(match version.export.as_ref().and_then(|export| export.since) {
            Some(since) => Hold::Until {
                at: since + margins.lead(self.ledger.publish_ahead.max(margins.mount_lag)),
                profile,
            },
            None => Hold::Unpublished { obstacle: None, profile, since: version.created_at },
        })
    }
}
