//! Decides which versions an exported Secret holds, and under which kids.
//!
//! Pods see a change only after the mount lag. So a version is listed for verifying before any pod
//! signs with it, and is kept for a while after the last pod has stopped.

use std::collections::BTreeSet;

use jiff::Timestamp;

use super::{Hold, Planner, Publication};
use crate::{
    KidRule, Margins, ObjectRef, Wake,
    ledger::{ExportNames, Ledger, Naming, State, Version},
    profile::ProfileSpec,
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
    /// Marks the active versions as offered, and returns when the offer next changes by itself.
    /// The ledger is stored before the Secret is written.
    pub fn begin_export(
        &mut self,
        publication: &Publication<'_>,
        margins: Margins,
        now: Timestamp,
    ) -> Option<Timestamp> {
        let mut wake = Wake::new(now);
        for name in self.live_names() {
            let wanted = self.namings(&name, publication);
            let first = wanted.first().cloned();
            // A version that is newer than the coming names has stood under them only since then.
            let listed_at = self.active(&name, now).and_then(|it| it.export.as_ref()?.since);
            let names = self.export_names.entry(name).or_insert_with(|| ExportNames {
                current: first.clone(),
                next: None,
                next_since: None,
            });
            let next = first.filter(|_| {
                !names.current.as_ref().is_some_and(|current| wanted.contains(current))
            });
            if names.next != next {
                (names.next, names.next_since) = (next, None);
            }
            let since = names.next_since.and(names.next_since.max(listed_at));
            if since.is_some_and(|since| wake.reached(since + margins.lead(margins.mount_lag))) {
                *names = ExportNames { current: names.next.take(), next: None, next_since: None };
            }
        }
        let active: Vec<(String, String)> = self
            .offer(now)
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
        wake.next()
    }

    /// Marks the active shared secrets as about to be offered, so that signers wait for the Secret.
    pub fn announce_export(&mut self, now: Timestamp) {
        let active = self.offer(now).active.into_iter().map(|(version, _)| version);
        let secrets = active.filter(|version| version.algorithm().is_symmetric());
        for id in secrets.map(|version| version.key.id.clone()).collect::<Vec<_>>() {
            self.change(&id, now, |version| version.export.get_or_insert_default().in_use = true);
        }
    }

    /// What the Secret is to hold.
    pub fn offer(&self, now: Timestamp) -> Offer<'_> {
        let mut offer = Offer::default();
        let is_in_use = |it: &&Version| it.state <= State::Retained || it.is_recovered();
        for version in self.versions.iter().filter(is_in_use).filter(|it| it.disabled_at.is_none())
        {
            // What was made in another backend before a migration stays there.
            let is_at_hand = version.key.backend.keeps_keys_in_ledger();
            if !is_at_hand && (version.public_key.is_none() || version.algorithm().guards_data()) {
                continue;
            }
            let names = self.export_names.get(&version.key.name);
            let kid_by = |naming: &Naming| version.identity().kid(naming.rule, &naming.profile_id);
            let kid = names
                .and_then(|names| names.current.as_ref())
                .map_or_else(|| version.identity().kid(KidRule::Thumbprint, ""), kid_by);
            let coming = names.and_then(|names| names.next.as_ref()).map(kid_by);
            if is_at_hand && self.is_active(version, now) {
                offer.active.push((version, kid.clone()));
            }
            let kids: BTreeSet<String> = version
                .export
                .iter()
                .flat_map(|export| export.kids.iter().cloned())
                .chain([kid])
                .chain(coming)
                .collect();
            offer.listed.extend(kids.into_iter().map(|kid| (version, kid)));
        }
        offer.listed.sort_by(|(_, a), (_, b)| a.cmp(b));
        offer
    }

    /// The same, for a signer. It gives out only what the operator has recorded as offered, since
    /// that record is what keeps a version for its holders. `None` while the operator is behind.
    pub fn recorded_offer(&self, now: Timestamp) -> Option<Offer<'_>> {
        let offer = self.offer(now);
        let is_recorded = |(version, kid): &(&Version, String)| {
            version.export.as_ref().is_some_and(|it| it.in_use && it.kids.contains(kid))
        };
        offer.active.iter().all(is_recorded).then_some(offer)
    }

    /// Notes that the Secret now holds the offer made at `offered_at`, or with `None` that it is
    /// gone. `now` is read after the write.
    pub fn note_exported(
        &mut self,
        offered_at: Option<Timestamp>,
        margins: Margins,
        now: Timestamp,
    ) {
        self.export_names.retain(|_, names| {
            names.next_since = names.next.as_ref().and(names.next_since.or(Some(now)));
            offered_at.is_some()
        });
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
                    let retained_from = now + margins.for_pods_tokens();
                    version.keep_until = version
                        .keep_until
                        .max(version.retain_for.finite().map(|period| retained_from + period));
                }
            });
        }
    }

    /// How the profiles of its own namespace that sign with a key name it, in order of preference.
    fn namings(&self, name: &str, publication: &Publication<'_>) -> Vec<Naming> {
        let owner = &self.header.owner;
        let mut profiles: Vec<&ProfileSpec> =
            publication.audiences.iter().filter_map(|profile| profile.spec).collect();
        profiles.retain(|spec| {
            spec.object.namespace == owner.namespace
                && self.valid(name).any(|version| spec.signs_with(version))
        });
        profiles.sort_by_key(|spec| (spec.object.name != owner.name, &spec.object.name));
        profiles
            .into_iter()
            .map(|spec| Naming { rule: spec.kid, profile_id: spec.profile_id.clone() })
            .collect()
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
        let (spec, owner) = (self.spec()?, &self.ledger.header.owner);
        let profile = match &spec.export {
            Some(secret) => ObjectRef::new(&owner.namespace, secret),
            None => spec.exports_by_api.then(|| owner.clone())?,
        };
        let margins = self.input.margins;
        let wait = self.ledger.publish_ahead.max(margins.mount_lag);
        let wait = if spec.exports_by_api { wait + margins.signer_staleness } else { wait };
        Some(match version.export.as_ref().and_then(|export| export.since) {
            Some(since) => Hold::Until { at: since + margins.lead(wait), profile },
            None => Hold::Unpublished { obstacle: None, profile, since: version.created_at },
        })
    }
}
