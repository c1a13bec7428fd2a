//! [`World`], and the watches that keep its caches filled.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use k8s_openapi::api::core::v1::Namespace;
use keywright_crds::{JwksStoreSpec, KeyObjectSpec, KeyProviderSpec, SigningProfileSpec};
use keywright_keys::{
    certificate::Certificate, ledger::Ledger, profile::History, sealing::Keyring, stores::Identity,
};
use kube::{Api, Client};

use crate::{
    Allowances, Backends, Backups, Cache, Catalog, DataKeys, Error, Host, Kept, Passphrases, Spec,
    Stored, Tallies, Watch, api, cache::Freshness, host::System,
};

/// A process's caches, and its way to the API server and the backends.
///
/// It is used through three parts: [`World::index`], [`World::cluster_api`] and [`World::custody`].
pub struct World {
    /// The connection.
    pub client: Client,
    /// The operator's namespace, where records are kept.
    pub namespace: String,
    /// The UID of `kube-system`, which tells this cluster from one that was restored from it.
    pub cluster: String,
    /// The resources.
    pub catalog: Catalog,
    /// The connections to backends.
    pub backends: Backends,
    /// The keyring of each provider that seals.
    pub keyrings: Cache<Stored<Keyring>>,
    /// The data keys that this process has unwrapped.
    pub data_keys: DataKeys,
    /// What passphrases have derived.
    pub passphrases: Passphrases,
    /// Every ledger.
    pub ledgers: Cache<Stored<Ledger>>,
    /// Every profile's history.
    pub histories: Cache<Stored<History>>,
    /// The certificate of each version that has one.
    pub certificates: Cache<Stored<Certificate>>,
    /// The identities of the JWKSStores.
    pub identities: Cache<Stored<Identity>>,
    /// What policies last allowed each KeyObject.
    pub allowances: Allowances,
    /// How much the keys for data have been used.
    pub tallies: Tallies,
    /// The note of the backups, if they are set up. Only the operator follows it.
    pub backups: Cache<Backups>,
}

impl World {
    /// Connects. The caches are empty until [`World::follow`] is polled.
    pub async fn new(client: Client, namespace: &str) -> Result<Arc<Self>, Error> {
        Self::with_host(client, namespace, Arc::new(System)).await
    }

    /// The same, with the time, the ids and the backends of `host`.
    pub async fn with_host(
        client: Client,
        namespace: &str,
        host: Arc<dyn Host>,
    ) -> Result<Arc<Self>, Error> {
        let system = api::call(Api::<Namespace>::all(client.clone()).get("kube-system")).await?;
        Ok(Self::in_cluster(client, namespace, system.metadata.uid.unwrap_or_default(), host))
    }

    pub(crate) fn in_cluster(
        client: Client,
        namespace: &str,
        cluster: String,
        host: Arc<dyn Host>,
    ) -> Arc<Self> {
        let world = Arc::new_cyclic(|world| Self {
            client,
            namespace: namespace.to_owned(),
            cluster,
            catalog: Catalog::default(),
            backends: Backends::new(world.clone(), host.clone()),
            keyrings: Cache::default(),
            data_keys: DataKeys::new(world.clone()),
            passphrases: Passphrases::new(host),
            ledgers: Cache::default(),
            histories: Cache::default(),
            certificates: Cache::default(),
            identities: Cache::default(),
            allowances: Allowances::default(),
            tallies: Tallies::default(),
            backups: Cache::default(),
        });
        world.recall_revocations();
        world
    }

    /// Keeps no status of KeyObjects and profiles from now on, but for a refusal by a policy. A
    /// signer needs no more, and the rest would be a fifth of its memory.
    pub fn do_without_status(&self) {
        self.catalog.key_objects.trim_with(|view| {
            view.status = Default::default();
            true
        });
        self.catalog.profiles.trim_with(|view| {
            if !view.breaks_a_policy() {
                view.status = Default::default();
            }
            true
        });
    }

    /// Keeps the caches current for as long as it is polled. Each is proved to be so after
    /// `renewal`, by something that etcd has to answer.
    pub async fn follow(self: Arc<Self>, renewal: Duration) {
        let all = Watch::default().renewed_every(renewal);
        let (client, catalog) = (&self.client, &self.catalog);
        let secrets = || self.cluster_api().secrets();
        tokio::join!(
            catalog.namespaces.follow("namespaces", Api::all(client.clone()), all.clone()),
            catalog.providers.follow("keyproviders", KeyProviderSpec::api(client, ""), all.clone()),
            catalog.key_objects.follow("keyobjects", KeyObjectSpec::api(client, ""), all.clone()),
            catalog.profiles.follow(
                "signingprofiles",
                SigningProfileSpec::api(client, ""),
                all.clone()
            ),
            self.backends.follow(secrets(), renewal),
            self.keyrings.follow("keyrings", secrets(), Watch::of_records(Keyring::KIND)),
            self.certificates.follow(
                "certificates",
                secrets(),
                Watch::of_records(Certificate::KIND)
            ),
            self.ledgers.follow(
                "ledgers",
                secrets(),
                Watch::of_records(Ledger::KIND).renewed_every(renewal)
            ),
            self.histories.follow(
                "histories",
                secrets(),
                Watch::of_records(History::KIND).renewed_every(renewal)
            ),
        );
    }

    /// The same for the JWKSStores and their identities, which no signer needs. Nothing else waits
    /// for these, so a cluster that lacks their definition works as before.
    pub async fn follow_stores(self: Arc<Self>) {
        let (stores, secrets) =
            (JwksStoreSpec::api(&self.client, ""), self.cluster_api().secrets());
        tokio::join!(
            self.catalog.stores.follow("jwksstores", stores, Watch::default()),
            self.identities.follow("identities", secrets, Watch::of_records(Identity::KIND)),
        );
    }

    /// Waits until those two caches have every change that was made before this call.
    pub async fn catch_up_on_stores(&self) {
        let now = tokio::time::Instant::now();
        tokio::join!(self.catalog.stores.catch_up(now), self.identities.catch_up(now));
    }

    /// Waits until every cache is whole. Nothing may be decided from a cold one.
    pub async fn synced(&self) {
        let Catalog { namespaces, providers, key_objects, profiles, .. } = &self.catalog;
        tokio::join!(
            namespaces.synced(),
            providers.synced(),
            key_objects.synced(),
            profiles.synced(),
            self.backends.secrets.synced(),
            self.keyrings.synced(),
            self.certificates.synced(),
            self.ledgers.synced(),
            self.histories.synced()
        );
    }

    /// Waits until the caches have every change that was made before this call.
    pub async fn catch_up(&self) {
        let Catalog { namespaces, providers, key_objects, profiles, .. } = &self.catalog;
        let now = tokio::time::Instant::now();
        tokio::join!(
            namespaces.catch_up(now),
            providers.catch_up(now),
            key_objects.catch_up(now),
            profiles.catch_up(now),
            self.backends.secrets.catch_up(now),
            self.keyrings.catch_up(now),
            self.certificates.catch_up(now),
            self.ledgers.catch_up(now),
            self.histories.catch_up(now)
        );
    }

    /// When every cache was last known to be current. `None` until [`World::synced`].
    pub fn current_at(&self) -> Option<Instant> {
        self.earliest(Freshness::current_at)
    }

    /// The same, for a process that uses keys. What it has read after an outage counts 5 seconds
    /// later, when an operator has had time to write back what a restore of etcd has lost.
    pub fn trusted_at(&self) -> Option<Instant> {
        self.earliest(Freshness::trusted_at)
    }

    /// Over the caches that decide which keys may be used.
    fn earliest(&self, moment: fn(&Freshness) -> Option<Instant>) -> Option<Instant> {
        let Catalog { namespaces, providers, key_objects, profiles, .. } = &self.catalog;
        let caches = [
            &namespaces.freshness,
            &providers.freshness,
            &key_objects.freshness,
            &profiles.freshness,
            &self.ledgers.freshness,
            &self.histories.freshness,
        ];
        caches.into_iter().map(moment).min().flatten()
    }
}
