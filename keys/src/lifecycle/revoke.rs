//! Marks versions as revoked in a ledger, by any name that a request knows them by.

use std::collections::{BTreeMap, BTreeSet};

use super::Planner;
use crate::{
    Revocation, RevokeRequest,
    ledger::{State, Version},
    names::Names,
};

impl Planner<'_> {
    /// Revokes what is asked for, and returns the names that match nothing.
    pub(super) fn revoke(&mut self) -> Vec<String> {
        let unmatched = self.grant_requests();
        self.revoke_twins();
        unmatched
    }

    fn grant_requests(&mut self) -> Vec<String> {
        let input = self.input;
        // A ledger restored from before a revocation learns of it from the profiles.
        for (id, revocation) in input.publication.revocations() {
            if let Some(version) = self.ledger.version_mut(id) {
                mark_revoked(version, revocation.clone());
            }
        }

        let of_peers = input.publication.revoked().filter(|it| it.is_foreign());
        let granted: BTreeSet<&str> = (self.ledger.versions.iter())
            .flat_map(|version| &version.revocation)
            .chain(of_peers.map(|it| &it.revocation))
            .map(|revocation| revocation.requested_as.as_str())
            .collect();
        let mut unmatched: BTreeSet<String> = (input.requests.revoke.iter())
            .map(RevokeRequest::target)
            .filter(|target| !granted.contains(target))
            .map(str::to_owned)
            .collect();
        if input.requests.revoke.is_empty() {
            return Vec::new();
        }

        let profile_ids = input.publication.profile_ids();
        let requests = input.requests.revoke.iter().enumerate().rev();
        let places: BTreeMap<&str, usize> = requests.map(|(at, it)| (it.target(), at)).collect();
        let mut grant = |version: &Version| {
            let published = input.publication.kids_of(&version.key.id);
            let names = Names::of_version(version, &profile_ids).and(published);
            names.iter().for_each(|name| _ = unmatched.remove(name));
            let first = names.iter().filter_map(|name| places.get(name)).min()?;
            Some(input.requests.revoke[*first].granted(input.now))
        };
        for version in &mut self.ledger.versions {
            if let Some(revocation) = grant(version) {
                mark_revoked(version, revocation);
            }
        }
        for record in input.archived {
            if let Some(revocation) = grant(record)
                && self.ledger.version(&record.key.id).is_none()
            {
                let mut version = record.clone();
                mark_revoked(&mut version, revocation);
                self.ledger.versions.push(version);
            }
        }
        unmatched.into_iter().collect()
    }

    /// One key may be imported as several versions. They are revoked together.
    fn revoke_twins(&mut self) {
        if self.ledger.versions.iter().all(|version| !version.key.imported) {
            return;
        }
        let revoked = self
            .ledger
            .versions
            .iter()
            .filter_map(|version| Some((version.revocation.clone()?, version.fingerprint()?)));
        let revoked: BTreeMap<String, Revocation> =
            revoked.map(|(revocation, fingerprint)| (fingerprint, revocation)).collect();
        for version in self.ledger.versions.iter_mut().filter(|_| !revoked.is_empty()) {
            if let Some(revocation) =
                version.fingerprint().and_then(|fingerprint| revoked.get(&fingerprint))
            {
                mark_revoked(version, revocation.clone());
            }
        }
    }
}

fn mark_revoked(version: &mut Version, revocation: Revocation) {
    if version.state != State::Revoked {
        version.state = State::Revoked;
        version.ended_at.get_or_insert(revocation.at);
        version.revocation = Some(revocation);
    }
}
