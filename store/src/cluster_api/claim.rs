//! Ties records to an object, and merges them into one if there are several, as after a restore or
//! `keywright claim`.

use std::sync::Arc;

use k8s_openapi::api::core::v1::Namespace;
use keywright_keys::{Header, ObjectRef, Site, ledger::Ledger, ownership, sealing::Keyring};
use kube::Api;

use crate::{Cached, ClusterApi, Custom, Error, Kept, NamespaceView, Spec, Stored, api};

/// Proof that an object is in the namespace with a certain UID, and not in an earlier one of that
/// name. It takes one to give the object a record.
pub struct Binding {
    header: Header,
}

impl Binding {
    /// A record with nothing in it, under a new id.
    pub fn fresh<R: Kept>(&self) -> R {
        R::empty(self.header.clone())
    }
}

impl ClusterApi<'_> {
    /// Confirms that `object` is in `namespace`, by direct reads, since one cache may be behind the
    /// other. The namespace is read first: an object that is still there afterwards is in it.
    pub async fn confirm<S: Spec>(
        self,
        object: &Custom<S>,
        namespace: &NamespaceView,
    ) -> Result<Binding, Error> {
        let live = api::find(
            Api::<Namespace>::all(self.world.client.clone()).get_metadata(&namespace.name),
        )
        .await?;
        let same = api::find(
            S::api(&self.world.client, &namespace.name).get_metadata(&object.object.name),
        )
        .await?;
        let is_current = live.and_then(|live| live.metadata.uid).as_ref() == Some(&namespace.uid)
            && same.and_then(|same| same.metadata.resource_version).as_ref()
                == Some(&object.resource_version);
        let header = Header::new(
            self.world.random_id(),
            object.object.clone(),
            self.world.index().site(namespace),
        );
        is_current.then_some(Binding { header }).ok_or(Error::Conflict)
    }

    /// Reads `object` directly, and fails with a conflict if it has changed since it was `seen`.
    pub async fn recheck<S: Spec>(
        self,
        object: &ObjectRef,
        seen: Option<&Custom<S>>,
    ) -> Result<(), Error> {
        let live =
            api::find(S::api(&self.world.client, &object.namespace).get(&object.name)).await?;
        let is_same = match (live, seen) {
            (Some(live), Some(seen)) => Custom::read(live, None).asks_the_same_as(seen),
            (live, seen) => live.is_none() && seen.is_none(),
        };
        is_same.then_some(()).ok_or(Error::Conflict)
    }

    /// Merges several records into the Secret of the first. `finish` may change the result before
    /// it is stored. The others are deleted only after that.
    pub async fn unite<R: Kept>(
        self,
        binding: &Binding,
        records: &[Arc<Stored<R>>],
        finish: impl FnOnce(&mut R),
    ) -> Result<Arc<Stored<R>>, Error> {
        let read = |stored: &Stored<R>| stored.record.clone().map_err(Error::Record);
        let (first, rest) = records.split_first().ok_or(Error::Conflict)?;
        let mut united = read(first)?;
        for other in rest {
            let other = read(other)?;
            united.absorb(&other);
            ownership::inherit_cluster(&mut united, other.header(), &self.world.cluster);
        }
        united.header_mut().site.namespace_uid.clone_from(&binding.header.site.namespace_uid);
        finish(&mut united);
        self.save_merged(Some(first), &united, rest).await
    }

    /// Stores a record that `others` have been merged into, and then deletes those. It is written
    /// even if it is unchanged, so that a former leader's late deletion of it fails.
    pub async fn save_merged<R: Kept>(
        self,
        over: Option<&Arc<Stored<R>>>,
        merged: &R,
        others: &[Arc<Stored<R>>],
    ) -> Result<Arc<Stored<R>>, Error> {
        let stored = self.write(over, merged, !others.is_empty()).await?;
        for other in others {
            self.delete(other).await?;
        }
        Ok(stored)
    }

    /// As [`ClusterApi::unite`]. A version that is archived stays expired, even if an old copy has it.
    /// With `claim`, the ledger becomes this cluster's.
    pub async fn unite_ledgers(
        self,
        binding: &Binding,
        ledgers: &[Arc<Stored<Ledger>>],
        claim: bool,
    ) -> Result<Arc<Stored<Ledger>>, Error> {
        let mut archived = Vec::new();
        for ledger in
            ledgers.iter().flat_map(|stored| &stored.record).filter(|ledger| ledger.segments > 0)
        {
            archived.extend(self.archived(ledger).await?);
        }
        let finish = |ledger: &mut Ledger| {
            ledger.defer_to_archive(&archived);
            if claim {
                ledger.header.site.cluster.clone_from(&self.world.cluster);
            }
        };
        self.unite(binding, ledgers, finish).await
    }

    /// A provider's keyring, made if there is none, and with any others merged into it.
    /// One that cannot be read is left alone, since it may record revoked KEKs.
    pub async fn open_keyring(self, provider: &str) -> Result<Arc<Stored<Keyring>>, Error> {
        let own = self.world.index().keyring_of(provider);
        let mut keyring = match &own {
            Some(own) => own.record.clone().map_err(Error::Record)?,
            None => {
                let site = Site {
                    cluster: self.world.cluster.clone(),
                    namespace_uid: self.world.cluster.clone(),
                };
                let id = self.world.random_id();
                Keyring::new(Header::new(id, ObjectRef::cluster(provider), site))
            }
        };
        let mut others = self.world.index().keyrings_of(provider);
        others.retain(|other| other.record.is_ok());
        others.retain(|other| own.as_ref().is_none_or(|own| own.secret != other.secret));
        others.iter().flat_map(|other| &other.record).for_each(|other| keyring.merge(other));
        self.save_merged(own.as_ref(), &keyring, &others).await
    }
}
