//! Answers questions from the caches, such as which ledger is a KeyObject's. Nothing here waits,
//! or calls the API server or a backend.

mod keyrings;
pub(crate) mod lookup;
pub(crate) mod profile_uses;
mod renames;
mod shared_kids;
pub(crate) mod sources;
mod users;
mod volumes;

use std::{collections::BTreeMap, sync::Arc};

use keywright_crds::ExportEncoding;
use keywright_keys::{
    ObjectRef, Problem, PublicKey, Reason, Revocation, RevokeRequest, Site,
    certificate::Certificate,
    import,
    ledger::{Ledger, State},
    lifecycle::Offer,
    profile::History,
    shortened,
};
use zeroize::Zeroizing;

use crate::{Kept, KeyObjectView, Link, Lookup, NamespaceView, Stored, World};

/// What the caches know. It does no I/O.
#[derive(Clone, Copy)]
pub struct Index<'a> {
    pub(crate) world: &'a World,
}

impl World {
    /// What the caches know. It does no I/O.
    pub fn index(&self) -> Index<'_> {
        Index { world: self }
    }
}

impl Index<'_> {
    /// The site of a record made here for this namespace.
    pub fn site(self, namespace: &NamespaceView) -> Site {
        Site { cluster: self.world.cluster.clone(), namespace_uid: namespace.uid.clone() }
    }

    /// The records under an object's name.
    pub fn lookup<R: Kept>(
        self,
        owner: &ObjectRef,
        namespace_uid: &str,
        stamp: Option<&str>,
    ) -> Lookup<R> {
        Lookup::new(R::cache(self.world).linked(Link::owner(owner)), owner, namespace_uid, stamp)
    }

    /// A KeyObject's ledger, once the operator has tied the two together.
    pub fn ledger_of(self, key_object: &KeyObjectView) -> Option<Arc<Stored<Ledger>>> {
        let namespace = self.world.catalog.namespace(&key_object.object.namespace)?;
        let lookup =
            self.lookup(&key_object.object, &namespace.uid, key_object.last_stamp.as_deref());
        lookup.bound(&namespace.uid).filter(|_| lookup.stamp_found).cloned()
    }

    /// A profile's history. One from an earlier namespace of that name does not count.
    pub fn history_of(self, profile: &ObjectRef) -> Option<Arc<Stored<History>>> {
        let namespace = self.world.catalog.namespace(&profile.namespace)?;
        self.lookup(profile, &namespace.uid, None).bound(&namespace.uid).cloned()
    }

    /// The record of a version's certificate, readable or not.
    pub fn certificate_of(self, version_id: &str) -> Option<Arc<Stored<Certificate>>> {
        let place = ObjectRef::new(&self.world.namespace, Certificate::secret_name(version_id));
        self.world.certificates.get(&place)
    }

    /// The certificates of a ledger's valid versions, by version id.
    pub fn certificates_of(self, ledger: &Ledger) -> BTreeMap<String, Certificate> {
        let valid = ledger.versions.iter().filter(|version| version.state == State::Valid);
        let stored = valid.filter_map(|version| self.certificate_of(&version.key.id));
        stored.filter_map(|it| Some((it.id.clone(), it.record.clone().ok()?))).collect()
    }

    /// The entries of an export, for its Secret or for the signer's route.
    pub fn exported(
        self,
        offer: &Offer<'_>,
        ledger: &Ledger,
        encoding: ExportEncoding,
    ) -> Result<BTreeMap<String, Zeroizing<Vec<u8>>>, Problem> {
        let mut files = keywright_keyfile::export(offer, encoding)?;
        keywright_keyfile::add_certificates(&mut files, offer, &self.certificates_of(ledger));
        Ok(files)
    }

    /// Visits the ledger of each KeyObject that exists, joined with its volumes.
    pub fn each_ledger(self, mut visit: impl FnMut(&Ledger)) {
        let views = self.world.catalog.key_objects.all();
        for stored in views.iter().filter_map(|view| self.ledger_of(view)) {
            stored.record.iter().for_each(|ledger| visit(&self.whole(ledger)));
        }
    }

    /// The revocations that other ledgers have of the keys that this one has imported.
    pub fn revoked_elsewhere(self, own: &Ledger) -> Vec<RevokeRequest> {
        let requests = import::live_imports(own).filter_map(|version| {
            let stored = self.world.ledgers.linked(Link::Revokes(version.key_mark()?));
            let mut others = stored.iter().flat_map(|stored| &stored.record);
            let reason = others.find_map(|other| import::revocation_in(other, own, version))?;
            Some(RevokeRequest { kid: version.key.id.clone(), reason })
        });
        requests.collect()
    }

    /// The revocation that some ledger has of this key.
    pub fn revocation_of(self, key: &PublicKey) -> Option<Revocation> {
        let stored = self.world.ledgers.linked(Link::Revokes(key.spki()));
        let mut versions = stored.iter().flat_map(|it| &it.record).flat_map(|it| &it.versions);
        versions.find_map(|version| version.revocation_of(key)).cloned()
    }

    /// Why a KeyProvider cannot go yet: its backend holds keys of KeyObjects, or may.
    pub fn provider_in_use(self, name: &str) -> Option<Problem> {
        let (mut count, mut owners) = (0, Vec::new());
        self.each_ledger(|ledger| {
            let held = ledger.versions.iter().filter(|version| version.material.handle().is_some());
            let keys = held
                .map(|version| &version.key)
                .chain(ledger.intents.iter().map(|intent| &intent.key));
            let here = keys
                .filter(|key| key.provider == name && !key.backend.keeps_keys_in_ledger())
                .count();
            count += here;
            owners.extend((here > 0).then(|| ledger.header.owner.to_string()));
        });
        let message = format!(
            "the KeyProvider {name} stays while it holds {count} live versions; move or delete \
             the KeyObjects {}",
            shortened(&owners.join(", "), 300)
        );
        (count > 0).then(|| Problem::new(Reason::ProviderInUse, message))
    }

    /// How many records the store has an older form of than this process knows.
    pub fn records_behind(self) -> usize {
        self.world.ledgers.ahead_of_store().len()
            + self.world.histories.ahead_of_store().len()
            + self.world.keyrings.ahead_of_store().len()
            + self.world.certificates.ahead_of_store().len()
            + self.world.identities.ahead_of_store().len()
    }
}
