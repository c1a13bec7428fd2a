//! A cluster's identities for a JWKSStore: how they are stored, and how they sign.

use std::{collections::BTreeMap, sync::Arc};

use aws_lc_rs::signature::{ED25519, Ed25519KeyPair, KeyPair, UnparsedPublicKey};
use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use keywright_keys::{
    Header, ObjectRef, Reason, Site, Timestamp,
    ledger::Handle,
    stores::{Document, Identity, Signed},
};

use crate::{Cache, ClusterApi, Error, Index, Kept, Link, Stored, World};

impl Kept for Identity {
    const KIND: &'static str = "identity";
    const UNREADABLE: Reason = Reason::IdentityUnreadable;

    fn empty(header: Header) -> Self {
        Self::new(header, 0, Timestamp::UNIX_EPOCH, Handle::new(Vec::new()))
    }

    /// It never changes, so the first stays.
    fn absorb(&mut self, _: &Self) {}

    fn cache(world: &World) -> &Cache<Stored<Self>> {
        &world.identities
    }

    fn new_secret_name(&self) -> String {
        Self::secret_name(&self.header.owner, &self.header.id)
    }
}

impl Index<'_> {
    /// The identities of a store, the current one first and unreadable ones last.
    pub fn identities_of(self, store: &ObjectRef) -> Vec<Arc<Stored<Identity>>> {
        let mut all = self.world.identities.linked(Link::owner(store));
        all.sort_by_key(|stored| stored.record.as_ref().map(Identity::rank).map_err(drop));
        all
    }
}

impl ClusterApi<'_> {
    /// Makes an identity for a store.
    pub async fn make_identity(self, store: &ObjectRef, generation: u32) -> Result<(), Error> {
        let world = self.world;
        let site = Site { cluster: world.cluster.clone(), namespace_uid: world.cluster.clone() };
        let header = Header::new(world.random_id(), store.clone(), site);
        let seed = Handle::new(std::mem::take(&mut *keywright_providers::random_bytes(32)));
        self.save(None, &Identity::new(header, generation, world.now(), seed)).await.map(drop)
    }
}

/// Signs parts and rosters with each identity that a store has.
pub struct Signatory(Vec<(String, Ed25519KeyPair)>);

impl Signatory {
    /// Of those that can be used, in their order.
    pub fn new(identities: &[Arc<Stored<Identity>>]) -> Self {
        let pairs = identities.iter().flat_map(|stored| &stored.record).filter_map(|identity| {
            let pair = Ed25519KeyPair::from_seed_unchecked(identity.seed.expose()).ok()?;
            Some((format!("{PREFIX}{}", URL_SAFE_NO_PAD.encode(pair.public_key())), pair))
        });
        Self(pairs.collect())
    }

    /// Each as `status.identity` shows it.
    pub fn names(&self) -> Vec<&str> {
        self.0.iter().map(|(name, _)| name.as_str()).collect()
    }

    /// The stored form of a document, with a signature of each.
    pub fn sign<T: Document>(&self, document: &T) -> String {
        Signed::encode(document, |message| {
            let sign = |(name, pair): &(String, Ed25519KeyPair)| {
                (name.clone(), URL_SAFE_NO_PAD.encode(pair.sign(message)))
            };
            self.0.iter().map(sign).collect::<BTreeMap<_, _>>()
        })
    }

    /// Whether one of them has signed it.
    pub fn has_signed<T>(&self, signed: &Signed<T>) -> bool {
        self.0.iter().any(|(name, _)| is_signed_by(signed, name))
    }

    /// Whether all of them have, so that every peer believes it.
    pub fn all_have_signed<T>(&self, signed: &Signed<T>) -> bool {
        self.0.iter().all(|(name, _)| is_signed_by(signed, name))
    }
}

/// Whether a document has a good signature of this identity.
pub fn is_signed_by<T>(signed: &Signed<T>, identity: &str) -> bool {
    let check = || {
        let key = URL_SAFE_NO_PAD.decode(identity.strip_prefix(PREFIX)?).ok()?;
        let signature = URL_SAFE_NO_PAD.decode(signed.signatures.get(identity)?).ok()?;
        UnparsedPublicKey::new(&ED25519, key).verify(&signed.message, &signature).ok()
    };
    check().is_some()
}

const PREFIX: &str = "ed25519:";

#[cfg(test)]
mod tests {
    use keywright_keys::{Record, stores::Part};

    use super::*;

    #[test]
    fn a_stored_identity_signs_a_part_as_it_did() {
        let text = include_str!("../../keys/tests/fixtures/part-1.json");
        let identity = include_bytes!("../../keys/tests/fixtures/identity-1.json");
        let seed = Identity::decode(identity).unwrap().seed;
        let pair = Ed25519KeyPair::from_seed_unchecked(seed.expose()).unwrap();
        let mut part = Signed::<Part>::decode(text.as_bytes()).unwrap();
        let signatory = Signatory(vec![(part.signatures.keys().next().unwrap().clone(), pair)]);
        assert_eq!(signatory.sign(&part.record), text);
        assert!(signatory.has_signed(&part));
        part.message.push(b' ');
        assert!(!signatory.has_signed(&part));
    }
}
