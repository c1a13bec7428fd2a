//! Everything that is watched.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use k8s_openapi::api::core::v1::{Namespace, Secret};
use keywright_crds::{KeyObjectSpec, KeyProviderSpec, SigningProfileSpec};
use keywright_keys::{
    ObjectRef, Problem, RevokeRequest, Site, import,
    ledger::{Blueprint, Ledger},
    profile::History,
    sealing::Keyring,
};
use keywright_providers::Provider;
use kube::{Api, Client, api::ListParams};

use crate::{
    Backends, Cache, Catalog, DataKeys, Error, Host, Kept, KeyObjectView, Link, Lookup,
    NamespaceView, Passphrases, Spec, Stored, Watch, api, host::System,
};

/// What people have applied, and what Keywright has recorded.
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
        let world = Arc::new_cyclic(|world| Self {
            client,
            namespace: namespace.to_owned(),
            cluster: system.metadata.uid.unwrap_or_default(),
            catalog: Catalog::default(),
            backends: Backends::new(world.clone(), host.clone()),
            keyrings: Cache::default(),
            data_keys: DataKeys::new(world.clone()),
            passphrases: Passphrases::new(host),
            ledgers: Cache::default(),
            histories: Cache::default(),
        });
        world.recall_revocations();
        Ok(world)
    }

    /// Keeps the caches current for as long as it is polled. Each is proved to be so after
    /// `renewal`, by something that etcd has to answer.
    pub async fn follow(self: Arc<Self>, renewal: Duration) {
        let all = Watch::default().renewed_every(renewal);
        let (client, catalog) = (&self.client, &self.catalog);
        tokio::join!(
            catalog.namespaces.follow("namespaces", Api::all(client.clone()), all.clone()),
            catalog.providers.follow("keyproviders", KeyProviderSpec::api(client, ""), all.clone()),
            catalog.key_objects.follow("keyobjects", KeyObjectSpec::api(client, ""), all.clone()),
            catalog.profiles.follow(
                "signingprofiles",
                SigningProfileSpec::api(client, ""),
                all.clone()
            ),
            self.backends.follow(self.secrets(), renewal),
            self.keyrings.follow("keyrings", self.secrets(), Watch::of_records(Keyring::KIND)),
            self.ledgers.follow(
                "ledgers",
                self.secrets(),
                Watch::of_records(Ledger::KIND).renewed_every(renewal)
            ),
            self.histories.follow(
                "histories",
                self.secrets(),
                Watch::of_records(History::KIND).renewed_every(renewal)
            ),
        );
    }

    /// Waits until every cache is whole. Nothing may be decided from a cold one.
    pub async fn synced(&self) {
        let Catalog { namespaces, providers, key_objects, profiles } = &self.catalog;
        tokio::join!(
            namespaces.synced(),
            providers.synced(),
            key_objects.synced(),
            profiles.synced(),
            self.backends.secrets.synced(),
            self.keyrings.synced(),
            self.ledgers.synced(),
            self.histories.synced()
        );
    }

    /// Waits until the caches have every change that was made before this call.
    pub async fn catch_up(&self) {
        let Catalog { namespaces, providers, key_objects, profiles } = &self.catalog;
        let now = tokio::time::Instant::now();
        tokio::join!(
            namespaces.catch_up(now),
            providers.catch_up(now),
            key_objects.catch_up(now),
            profiles.catch_up(now),
            self.backends.secrets.catch_up(now),
            self.keyrings.catch_up(now),
            self.ledgers.catch_up(now),
            self.histories.catch_up(now)
        );
    }

    /// When every cache was last known to be current. `None` until [`World::synced`].
    pub fn current_at(&self) -> Option<Instant> {
        let Catalog { namespaces, providers, key_objects, profiles } = &self.catalog;
        let resources = [
            namespaces.current_at(),
            providers.current_at(),
            key_objects.current_at(),
            profiles.current_at(),
        ];
        resources
            .into_iter()
            .chain([self.ledgers.current_at(), self.histories.current_at()])
            .min()
            .flatten()
    }

    /// Reads every record of one kind once, for a command that does not stay to watch.
    pub async fn load<R: Kept>(&self) -> Result<(), Error> {
        R::cache(self).load(&self.secrets(), &Watch::of_records(R::KIND)).await.map(drop)
    }

    /// Reads everything once, likewise. The objects come last, so that none is older than its ledger.
    pub async fn load_all(&self) -> Result<(), Error> {
        let (client, catalog, all) = (&self.client, &self.catalog, Watch::default());
        self.load::<History>().await?;
        self.load::<Keyring>().await?;
        self.load::<Ledger>().await?;
        catalog.namespaces.load(&Api::all(client.clone()), &all).await?;
        catalog.providers.load(&KeyProviderSpec::api(client, ""), &all).await?;
        catalog.key_objects.load(&KeyObjectSpec::api(client, ""), &all).await?;
        catalog.profiles.load(&SigningProfileSpec::api(client, ""), &all).await.map(drop)
    }

    /// Reads the ledgers under a name directly, for one who has reason to think the cache behind.
    pub async fn refresh_ledgers(&self, owner: &ObjectRef) -> Result<(), Error> {
        for stored in self.main_ledgers(owner) {
            let params = ListParams::default().fields(&format!("metadata.name={}", stored.secret));
            api::call(self.secrets().list(&params))
                .await?
                .into_iter()
                .for_each(|secret| drop(self.ledgers.put(secret)));
        }
        Ok(())
    }

    /// The revocations that other ledgers have of the keys that this one has imported.
    pub fn revoked_elsewhere(&self, own: &Ledger) -> Vec<RevokeRequest> {
        let requests = import::live_imports(own).filter_map(|version| {
            let stored = self.ledgers.linked(Link::Revokes(version.key_mark()?));
            let mut others = stored.iter().flat_map(|stored| &stored.record);
            let reason = others.find_map(|other| import::revocation_in(other, own, version))?;
            Some(RevokeRequest { kid: version.key.id.clone(), reason })
        });
        requests.collect()
    }

    /// The provider that holds a key, or is to.
    pub fn provider_of(&self, key: &Blueprint) -> Result<Arc<dyn Provider>, Problem> {
        self.backends.get(&key.provider, key.backend)
    }

    /// The Secrets of the operator's namespace.
    pub fn secrets(&self) -> Api<Secret> {
        Api::namespaced(self.client.clone(), &self.namespace)
    }

    /// The site of a record made here for this namespace.
    pub fn site(&self, namespace: &NamespaceView) -> Site {
        Site { cluster: self.cluster.clone(), namespace_uid: namespace.uid.clone() }
    }

    /// The records under an object's name.
    pub fn lookup<R: Kept>(
        &self,
        owner: &ObjectRef,
        namespace_uid: &str,
        stamp: Option<&str>,
    ) -> Lookup<R> {
        Lookup::new(R::cache(self).linked(Link::owner(owner)), owner, namespace_uid, stamp)
    }

    /// A KeyObject's ledger, once the operator has tied the two together.
    pub fn ledger_of(&self, key_object: &KeyObjectView) -> Option<Arc<Stored<Ledger>>> {
        let namespace = self.catalog.namespace(&key_object.object.namespace)?;
        let lookup =
            self.lookup(&key_object.object, &namespace.uid, key_object.last_stamp.as_deref());
        lookup.bound(&namespace.uid).filter(|_| lookup.stamp_found).cloned()
    }

    /// The history of the profile with this name in the present life of its namespace.
    pub fn history_of(&self, profile: &ObjectRef) -> Option<Arc<Stored<History>>> {
        let namespace = self.catalog.namespace(&profile.namespace)?;
        self.lookup(profile, &namespace.uid, None).bound(&namespace.uid).cloned()
    }
}
