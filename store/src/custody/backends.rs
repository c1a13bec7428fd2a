//! Connects to the backend of each provider, with its current settings and credentials.

use std::{
    collections::HashMap,
    hash::Hasher,
    sync::{
        Arc, OnceLock, Weak,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use k8s_openapi::api::core::v1::Secret;
use keywright_keys::{Backend, ObjectRef, Problem, Reason};
use keywright_providers::{Provider, SecretData, Settings, SettingsSource};
use kube::{Api, ResourceExt};
use parking_lot::Mutex;
use tokio::sync::watch;

use crate::{Cache, Cached, Error, Host, Watch, World};

/// The connections to backends, shared by all who use them.
pub struct Backends {
    /// The Secrets that a KeyProvider may name. Ledgers and the CA are never among them.
    pub secrets: Cache<Credentials>,
    /// Tells of each change in the devices that agents offer.
    pub devices_changed: watch::Sender<()>,
    pub(crate) host: Arc<dyn Host>,
    agents: OnceLock<Box<Connector>>,
    is_signer: AtomicBool,
    world: Weak<World>,
    connected: Mutex<HashMap<(String, Backend), Arc<dyn Provider>>>,
}

/// Makes the provider for a KeyProvider's settings.
type Connector = dyn Fn(SettingsSource) -> Arc<dyn Provider> + Send + Sync;

impl Backends {
    pub(crate) fn new(world: Weak<World>, host: Arc<dyn Host>) -> Self {
        Self {
            secrets: Cache::default(),
            devices_changed: watch::Sender::default(),
            host,
            agents: OnceLock::new(),
            is_signer: AtomicBool::new(false),
            world,
            connected: Mutex::default(),
        }
    }

    /// Gives the device backends their way to the agents. The first one given stays.
    pub fn reach_devices_by(&self, connector: Box<Connector>) {
        self.agents.get_or_init(|| connector);
    }

    /// From now on, it logs in by each provider's `signerAuth`.
    pub fn act_as_signer(&self) {
        self.is_signer.store(true, Relaxed);
    }

    /// The KeyProvider with this name and backend. It follows changes to its settings and its
    /// Secret. A key in the ledger goes on working without it.
    pub fn get(&self, name: &str, backend: Backend) -> Result<Arc<dyn Provider>, Problem> {
        let mut connected = self.connected.lock();
        let entry = (name.to_owned(), backend);
        if let Some(provider) = connected.get(&entry) {
            return Ok(provider.clone());
        }
        let (world, object) = (self.world.clone(), ObjectRef::cluster(name));
        let source = move || settings(&world, &object, backend);
        let provider = match self.agents.get().filter(|_| backend.is_device()) {
            Some(connect) => connect(Box::new(source)),
            None => self.host.connect(backend, Box::new(source))?,
        };
        connected.insert(entry, provider.clone());
        Ok(provider)
    }

    /// Reads the credentials once, for a command that does not stay to watch.
    pub async fn load(&self, secrets: &Api<Secret>) -> Result<(), Error> {
        self.secrets.load(secrets, &Watch::of_foreign_secrets()).await.map(drop)
    }

    pub(crate) async fn follow(&self, secrets: Api<Secret>, renewal: Duration) {
        let watch = Watch::of_foreign_secrets().renewed_every(renewal);
        self.secrets.follow("credentials", secrets, watch).await;
    }
}

/// A Secret that may hold a backend's credentials.
pub struct Credentials {
    /// The Secret's name.
    pub name: String,
    data: Arc<SecretData>,
}

impl Credentials {
    pub(crate) fn entry(&self, key: &str) -> Option<&[u8]> {
        self.data.get(key).map(|bytes| bytes.as_slice())
    }
}

impl Cached for Credentials {
    type Raw = Secret;

    fn hash_body(raw: &Secret, hasher: &mut impl Hasher) {
        crate::hash_secret(raw, hasher);
    }

    fn read(raw: Secret, _: Option<&Self>) -> Self {
        let name = raw.name_any();
        let data = raw.data.into_iter().flatten().map(|(key, value)| (key, value.0.into()));
        Self { name, data: Arc::new(data.collect()) }
    }
}

fn settings(
    world: &Weak<World>,
    object: &ObjectRef,
    backend: Backend,
) -> Result<Settings, Problem> {
    let missing = || {
        let message = format!("there is no {backend} KeyProvider {object}; create it again");
        Problem::new(Reason::ProviderNotFound, message)
    };
    let world = world.upgrade().ok_or_else(missing)?;
    let view = world.catalog.providers.get(object).ok_or_else(missing)?;
    let spec = view.spec.clone()?;
    let spec = if world.backends.is_signer.load(Relaxed) { spec.for_signer() } else { spec };
    if spec.backend != backend {
        return Err(missing());
    }
    Ok(Settings { secret: spec.secret().and_then(|name| world.credentials(name)), spec })
}

impl World {
    /// The entries of a Secret of the operator's namespace that may hold credentials.
    pub fn credentials(&self, name: &str) -> Option<Arc<SecretData>> {
        let secret = self.backends.secrets.get(&ObjectRef::new(&self.namespace, name))?;
        Some(secret.data.clone())
    }
}
