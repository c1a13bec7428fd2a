//! Reads and writes records through the API server. The reply to a write goes into the caches, so
//! the next read sees it.

pub(crate) mod claim;
mod writes;

use k8s_openapi::api::core::v1::Secret;
use keywright_crds::{JwksStoreSpec, KeyObjectSpec, KeyProviderSpec, SigningProfileSpec};
use keywright_keys::{ObjectRef, ledger::Ledger, profile::History, sealing::Keyring};
use kube::{Api, api::ListParams};

use crate::{Cache, Cached, Custom, Error, Kept, Spec, Stored, Watch, World, api};

/// The calls to the API server.
#[derive(Clone, Copy)]
pub struct ClusterApi<'a> {
    pub(crate) world: &'a World,
}

impl World {
    /// The calls to the API server.
    pub fn cluster_api(&self) -> ClusterApi<'_> {
        ClusterApi { world: self }
    }
}

impl ClusterApi<'_> {
    /// The Secrets of the operator's namespace.
    pub fn secrets(self) -> Api<Secret> {
        Api::namespaced(self.world.client.clone(), &self.world.namespace)
    }

    /// Reads every record of one kind once, for a command that does not stay to watch.
    pub async fn load<R: Kept>(self) -> Result<(), Error> {
        R::cache(self.world).load(&self.secrets(), &Watch::of_records(R::KIND)).await.map(drop)
    }

    /// Reads all records and resources once. The objects come last, so none is older than its ledger.
    pub async fn load_all(self) -> Result<(), Error> {
        let (client, catalog, all) = (&self.world.client, &self.world.catalog, Watch::default());
        self.load::<History>().await?;
        self.load::<Keyring>().await?;
        self.load::<Ledger>().await?;
        catalog.namespaces.load(&Api::all(client.clone()), &all).await?;
        catalog.providers.load(&KeyProviderSpec::api(client, ""), &all).await?;
        catalog.key_objects.load(&KeyObjectSpec::api(client, ""), &all).await?;
        catalog.profiles.load(&SigningProfileSpec::api(client, ""), &all).await.map(drop)
    }

    /// Reads the JWKSStores once. A cluster that lacks their definition has none.
    pub async fn load_stores(self) -> Result<(), Error> {
        let all = JwksStoreSpec::api(&self.world.client, "");
        match self.world.catalog.stores.load(&all, &Watch::default()).await {
            Err(error) if !error.is_not_found() => Err(error),
            _ => Ok(()),
        }
    }

    /// Reads the ledgers under a name directly, for when the cache may be behind.
    pub async fn refresh_ledgers(self, owner: &ObjectRef) -> Result<(), Error> {
        for stored in self.world.index().main_ledgers(owner) {
            let params = ListParams::default().fields(&format!("metadata.name={}", stored.secret));
            // After a rename it is in another Secret, which only the watch can find.
            let found = api::call(self.secrets().list(&params)).await?.items.pop();
            self.world.ledgers.put(found.ok_or(Error::Conflict)?);
        }
        Ok(())
    }

    /// Reads one object directly into its cache. It lists, since that is all that a signer may do.
    pub async fn refresh<S: Spec>(
        self,
        cache: &Cache<Custom<S>>,
        object: &ObjectRef,
    ) -> Result<(), Error> {
        let params = ListParams::default().fields(&format!("metadata.name={}", object.name));
        let found = api::call(S::api(&self.world.client, &object.namespace).list(&params)).await?;
        found.into_iter().for_each(|raw| drop(cache.put(raw)));
        Ok(())
    }

    /// Whether a ledger wants the version `id` made, by a direct read. A former leader's cache may
    /// say so of a key that its successor has destroyed since.
    pub async fn still_wants(self, owner: &ObjectRef, id: &str) -> Result<bool, Error> {
        for cached in self.world.index().main_ledgers(owner) {
            let secret = api::find(self.secrets().get(&cached.secret)).await?;
            let stored = secret.map(|secret| Stored::<Ledger>::read(secret, None));
            let mut intents =
                stored.iter().flat_map(|stored| &stored.record).flat_map(|ledger| &ledger.intents);
            if intents.any(|intent| intent.key.id == id && !intent.abandoned) {
                return Ok(true);
            }
        }
        Ok(false)
    }
}
