//! Moves revoked keys from a profile's set to its revocation list.

use std::collections::BTreeSet;

use super::{Desired, Entry, KnownStore, Planner, Revoked};
use crate::{
    Identity, ObjectRef, PublicKey, Revocation, RevokeRequest,
    ledger::{Ledger, State, Version},
    names::Names,
    record::json_len,
};

/// What a KeyObject has said of its keys, whether or not the profile still uses it.
#[derive(Clone, Debug)]
pub struct Owner<'a> {
    /// The KeyObject, which may be gone.
    pub object: &'a ObjectRef,
    /// Its revocations, which hold even while its ledger cannot be read or written.
    pub revoke: &'a [RevokeRequest],
    /// The ids of its profiles, since a revocation may use the kid of any. Those whose kids no
    /// revocation uses may be left out.
    pub profile_ids: &'a [String],
    /// The ledgers under its name.
    pub ledgers: Vec<&'a Ledger>,
}

impl<'a> Planner<'a> {
    /// Moves revoked keys to the revocation list, and returns the profile's unmatched requests.
    pub(super) fn revoke(&mut self, stores: &[KnownStore]) -> Vec<String> {
        let mut unmatched: BTreeSet<&str> =
            self.input.revoke.iter().map(RevokeRequest::target).collect();
        let known: BTreeSet<String> =
            self.history.revoked.iter().map(|it| it.kid.clone()).collect();
        self.hear_revocations(stores);
        let entries = self.history.entries.clone();
        let mut keys: Vec<_> =
            entries.iter().map(|entry| (&entry.key_object, entry.identity(), &entry.kid)).collect();
        if let Desired::Publish(_, selection) = self.input.wish {
            let candidates = selection.candidates.iter();
            keys.extend(candidates.map(|candidate| {
                (&candidate.ledger.header.owner, candidate.version.identity(), &candidate.kid)
            }));
        }
        for (object, identity, kid) in keys {
            self.adopt(object, identity, kid);
            if let Some((revocation, by_owner)) =
                self.revocation_of(object, identity, kid, &mut unmatched)
            {
                self.list(Revoked {
                    kid: kid.clone(),
                    key_object: object.clone(),
                    version: identity.id.to_owned(),
                    revocation,
                    by_owner,
                    fingerprint: identity.fingerprint_behind(kid),
                });
            }
        }
        let revoked = &self.history.revoked;
        self.history
            .entries
            .retain(|entry| revoked.iter().all(|item| item.version != entry.version));
        unmatched
            .retain(|target| revoked.iter().all(|item| item.revocation.requested_as != *target));
        self.shorten_list();
        self.fence |= self.history.revoked.iter().any(|item| !known.contains(&item.kid));
        unmatched.into_iter().map(str::to_owned).collect()
    }

    /// Ties a peer's revocation of one of this cluster's keys to its version. A KeyObject of the
    /// profile's namespace then revokes that. One that has only lent the key does not.
    fn adopt(&mut self, object: &ObjectRef, identity: Identity<'_>, kid: &str) {
        let Some(key) = identity.public_key.filter(|_| !object.namespace.is_empty()) else {
            return;
        };
        let is_it =
            |item: &&mut Revoked| item.is_foreign() && item.kid == kid && item.could_be(key);
        if let Some(item) = self.history.revoked.iter_mut().find(is_it) {
            item.by_owner = object.namespace == self.history.header.owner.namespace;
            (item.key_object, item.version) = (object.clone(), identity.id.to_owned());
        }
    }

    /// Drops the oldest revocations that do not fit. Their keys are in no set, so their tokens stay
    /// refused. One stays whatever its age while nothing else keeps its key out.
    fn shorten_list(&mut self) {
        let mut excess = json_len(&self.history.revoked).saturating_sub(MAX_LIST_BYTES);
        if excess == 0 {
            return;
        }
        let ledgers = self.input.owners.iter().flat_map(|owner| &owner.ledgers);
        let live = ledgers.flat_map(|ledger| &ledger.versions);
        let live: BTreeSet<&String> =
            live.filter(|it| it.state <= State::Retained).map(|it| &it.key.id).collect();
        let list = &mut self.history.revoked;
        list.sort_by(|a, b| (a.revocation.at, &a.kid).cmp(&(b.revocation.at, &b.kid)));
        list.retain(|item| {
            let stays = excess == 0 || live.contains(&item.version);
            excess = excess.saturating_sub(if stays { 0 } else { json_len(item) + 1 });
            stays
        });
    }

    /// The ledger's record of an entry's version.
    pub(super) fn owned_version(&self, entry: &Entry) -> Option<&'a Version> {
        self.records(&entry.key_object, &entry.version).max_by_key(|version| version.state)
    }

    /// What a ledger here says of a key that came from a store, where keys have no version ids.
    pub(super) fn recorded_revocation(&self, key: &PublicKey) -> Option<Revocation> {
        let ledgers = self.input.owners.iter().flat_map(|owner| &owner.ledgers);
        ledgers.flat_map(|ledger| &ledger.versions).find_map(|it| it.revocation_of(key)).cloned()
    }

    fn records(&self, object: &ObjectRef, id: &str) -> impl Iterator<Item = &'a Version> {
        let owners = self.input.owners.iter().filter(move |owner| owner.object == object);
        owners.flat_map(|owner| &owner.ledgers).filter_map(move |ledger| ledger.version(id))
    }

    /// The revocation of a key, if any, and whether it is the owner's.
    fn revocation_of(
        &self,
        object: &ObjectRef,
        identity: Identity<'_>,
        kid: &str,
        unmatched: &mut BTreeSet<&str>,
    ) -> Option<(Revocation, bool)> {
        let owner = self.input.owners.iter().find(|owner| owner.object == object);
        let by_owner = owner.map_or(&[][..], |owner| owner.revoke);
        // One commit to a KeyObject's `spec.revoke` ends a key of any cluster of the issuer.
        let home = &self.history.header.owner.namespace;
        let local = self.input.owners.iter().filter(|it| it.object.namespace == *home);
        let local = local.filter(|_| object.namespace.is_empty()).flat_map(|it| it.revoke);
        let here: Vec<RevokeRequest> = self.input.revoke.iter().chain(local).cloned().collect();
        // Hashing every key is slow, so it is done only when there is a request to match.
        let names = (!by_owner.is_empty() || !here.is_empty()).then(|| {
            Names::derived(identity, owner.map_or(&[][..], |owner| owner.profile_ids)).and([kid])
        });
        names.iter().flat_map(Names::iter).for_each(|name| _ = unmatched.remove(name));
        if let Some(recorded) =
            self.records(object, identity.id).find_map(|version| version.revocation.clone())
        {
            return Some((recorded, true));
        }
        let listed = self.history.revoked.iter().find(|item| item.version == identity.id);
        let grant = |requests: &[RevokeRequest]| {
            let names = names.as_ref()?;
            let request = requests.iter().find(|request| names.contains(request.target()))?;
            Some(listed.map_or_else(|| request.granted(self.input.now), |it| it.revocation.clone()))
        };
        let by_its_key = || {
            self.recorded_revocation(identity.public_key.filter(|_| object.namespace.is_empty())?)
        };
        (grant(by_owner).map(|revocation| (revocation, true)))
            .or_else(|| listed.map(|item| (item.revocation.clone(), item.by_owner)))
            .or_else(|| grant(&here).or_else(by_its_key).map(|revocation| (revocation, false)))
    }

    fn list(&mut self, item: Revoked) {
        // A Key ID can be reused, and must not be listed while it names another, trusted key.
        if self
            .history
            .entries
            .iter()
            .any(|entry| entry.kid == item.kid && entry.version != item.version)
        {
            return;
        }
        match self.history.revoked.iter_mut().find(|listed| listed.kid == item.kid) {
            Some(listed) if listed.version == item.version => *listed = item,
            Some(_) => {}
            None => self.history.revoked.push(item),
        }
    }
}

/// With a full set beside it, it fits in the history's Secret and in the ConfigMap.
const MAX_LIST_BYTES: usize = 256 * 1024;
