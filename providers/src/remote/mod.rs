//! What the backends across a network share. Each of them supplies a [`Service`].
//!
//! ```text
//! Remote, RemoteKey --> Connection (limits, deadlines, outages) --> Service --> Http
//! ```

mod connection;
pub(crate) mod encoding;
mod fault;
mod http;
pub(crate) mod identity;
mod key;
mod service;
#[cfg(test)]
#[cfg(feature = "default")]
pub(crate) mod silent;

use std::sync::Arc;

use async_trait::async_trait;
use keywright_keys::{
    KeySpec, Problem, PublicKey, Reason,
    ledger::{Blueprint, Handle, Loss, Made},
    quoted,
};
use parking_lot::Mutex;

use self::{
    connection::{Connection, Lane},
    key::{PinnedKey, RemoteKey},
    service::Pin,
};
pub(crate) use self::{
    fault::{Carried, Fault, line},
    http::{Http, Reply, is_loopback, url},
    service::{
        Description, KeyRef, MANAGED_BY, Plaintext, Service, Signable, name_and_version, tags,
    },
};
use crate::{Creation, Error, Key, Provider, SettingsSource, check_key};

/// A provider whose keys live in a service.
#[derive(Clone)]
pub(crate) struct Remote {
    source: Arc<SettingsSource>,
    current: Arc<Mutex<Option<Arc<Connection>>>>,
}

impl Remote {
    pub(crate) fn new(source: SettingsSource) -> Self {
        Self { source: Arc::new(source), current: Arc::default() }
    }

    /// The connection for the present settings. Its login is shared until they change.
    fn connection(&self) -> Result<Arc<Connection>, Error> {
        let mut current = self.current.lock();
        let settings = (self.source)().map_err(Error::Stall)?;
        match &*current {
            Some(connection) if connection.settings == settings => Ok(connection.clone()),
            _ => Ok(current.insert(Connection::new(settings).map_err(Error::Stall)?).clone()),
        }
    }
}

#[async_trait]
impl Provider for Remote {
    async fn probe(&self) -> Result<(), Error> {
        let connection = self.connection()?;
        connection.call(Lane::Use, || connection.place()).await.map(drop)
    }

    async fn create(&self, request: Creation<'_>) -> Result<Made, Error> {
        let connection = self.connection()?;
        check_key(&connection.settings.spec, request.key.spec).map_err(Error::Stall)?;
        let create = || async {
            let place = connection.place().await?;
            let reference = connection.service.create(request).await?;
            let pin = Pin { place, reference, fingerprint: None, adopted: false };
            connection.accept(pin, request.key.spec).await
        };
        connection.call(Lane::Change, create).await
    }

    async fn adopt(&self, spec: KeySpec, backend_key: &str) -> Result<Made, Error> {
        let connection = self.connection()?;
        let adopt = || async {
            let place = connection.place().await?;
            let reference = connection.service.resolve(backend_key).await;
            let reference =
                reference.map_err(|fault| unless_missing(fault, &place, backend_key))?;
            connection
                .accept(Pin { place, reference, fingerprint: None, adopted: true }, spec)
                .await
        };
        connection.call(Lane::Read, adopt).await
    }

    async fn adopt_all(&self, spec: KeySpec, name: &str) -> Result<Vec<(u64, Made)>, Error> {
        let connection = self.connection()?;
        let list = || async {
            let place = connection.place().await?;
            let numbers = connection.service.versions(name).await;
            numbers.map_err(|fault| unless_missing(fault, &place, name))
        };
        let numbers = connection.call(Lane::Read, list).await?;
        if numbers.clone().nth(MAX_ADOPTED).is_some() {
            let message = format!(
                "{} has more than {MAX_ADOPTED} versions in use; rewrap the oldest data in the \
                 backend, and raise the key's min_decryption_version",
                quoted(name)
            );
            return Err(Error::Stall(Problem::new(Reason::NotAdoptable, message)));
        }
        let mut versions = Vec::new();
        for number in numbers {
            versions.push((number, self.adopt(spec, &format!("{name}/{number}")).await?));
        }
        Ok(versions)
    }

    async fn abandon(&self, key: &Blueprint) -> Result<(), Error> {
        let connection = self.connection()?;
        let abandon = || async {
            let place = connection.place().await?;
            let Some(reference) = connection.service.find(key).await? else { return Ok(()) };
            connection
                .destroy(key, &Pin { place, reference, fingerprint: None, adopted: false })
                .await
        };
        connection.call(Lane::Change, abandon).await
    }

    async fn open(
        &self,
        key: &Blueprint,
        handle: &Handle,
        public_key: Option<&PublicKey>,
    ) -> Result<Arc<dyn Key>, Error> {
        let opened = PinnedKey::new(Pin::read(handle)?, key.spec, public_key)?;
        Ok(Arc::new(RemoteKey { remote: self.clone(), opened }))
    }

    async fn inspect(&self, key: &Blueprint, handle: &Handle) -> Result<Option<Loss>, Error> {
        let (connection, pin) = (self.connection()?, Pin::read(handle)?);
        let inspect = || async {
            match connection.look(&pin, key.spec).await? {
                Description { needs_renewal: true, .. } if !pin.adopted => {
                    connection.service.renew(&pin.reference).await?;
                    connection.loss(&pin, key.spec).await
                }
                found => Ok(found.loss),
            }
        };
        connection.call(Lane::Read, inspect).await
    }

    async fn tidy(&self, key: &Blueprint, handle: &Handle) -> Result<(), Error> {
        let Some(pin) = own(handle)? else { return Ok(()) };
        let connection = self.connection()?;
        let tidy = || async {
            connection.expect_place(&pin).await?;
            connection.service.tidy(key, &pin.reference).await
        };
        connection.call(Lane::Read, tidy).await
    }

    async fn disable(&self, key: &Blueprint, handle: &Handle) -> Result<(), Error> {
        let Some(pin) = own(handle)? else { return Ok(()) };
        let connection = self.connection()?;
        let disable = || async {
            match connection.loss(&pin, key.spec).await? {
                None => connection.service.disable(&pin.reference).await,
                Some(_) => Ok(()),
            }
        };
        connection.call(Lane::Change, disable).await
    }

    async fn enable(&self, key: &Blueprint, handle: &Handle) -> Result<(), Error> {
        let Some(pin) = own(handle)? else { return Ok(()) };
        let connection = self.connection()?;
        let enable = || async {
            match connection.loss(&pin, key.spec).await? {
                None => Ok(()),
                Some(Loss::Disabled) => connection.service.enable(&pin.reference).await,
                Some(loss) => Err(crate::lost(loss).into()),
            }
        };
        connection.call(Lane::Change, enable).await
    }

    async fn destroy(&self, key: &Blueprint, handle: &Handle) -> Result<(), Error> {
        let Some(pin) = own(handle)? else { return Ok(()) };
        let connection = self.connection()?;
        connection.call(Lane::Change, || connection.destroy(key, &pin)).await
    }
}

impl Connection {
    /// Pins a key, once it has proved to be what the spec asks for and to work.
    async fn accept(&self, mut pin: Pin, spec: KeySpec) -> Result<Made, Fault> {
        let description = self.service.describe(pin.key(spec)).await?;
        let refusal = match description {
            Description { loss: Some(loss), .. } => Some((Reason::KeyLost, format!("is {loss}"))),
            Description { managed: true, .. } if pin.adopted => {
                Some((Reason::NotAdoptable, "was made by a KeyObject, which owns it".into()))
            }
            Description { fits: false, .. } => Some((
                Reason::KeyMismatch,
                format!(
                    "is not a key for {} of this size; correct algorithm, bits or bytes",
                    spec.algorithm
                ),
            )),
            _ => None,
        };
        if let Some((reason, why)) = refusal {
            return Err(Fault::stall(reason, format!("the backend's key {} {why}", pin.reference)));
        }
        pin.fingerprint = description.fingerprint;
        let public_key = match spec.algorithm.is_symmetric() {
            true => None,
            false => Some(self.service.public_key(pin.key(spec)).await?),
        };
        // The ledger judges an adopted key, since it knows whether that is in use already.
        public_key.iter().filter(|_| !pin.adopted).try_for_each(PublicKey::check_strength)?;
        let handle = pin.handle();
        PinnedKey::new(pin, spec, public_key.as_ref())?
            .prove(&*self.service, public_key.as_ref())
            .await?;
        Ok(Made { handle, public_key, device: None })
    }

    async fn loss(&self, pin: &Pin, spec: KeySpec) -> Result<Option<Loss>, Fault> {
        Ok(self.look(pin, spec).await?.loss)
    }

    async fn look(&self, pin: &Pin, spec: KeySpec) -> Result<Description, Fault> {
        self.expect_place(pin).await?;
        let found = match self.service.describe(pin.key(spec)).await {
            Err(Fault::NotFound(_)) => Description::lost(Loss::Deleted),
            Err(fault) => return Err(fault),
            Ok(found) => match pin.fingerprint.as_ref().zip(found.fingerprint.as_ref()) {
                Some((ours, theirs)) if ours != theirs => Description::lost(Loss::Replaced),
                _ => found,
            },
        };
        if found.loss.is_some() {
            self.confirm_place(pin).await?;
        }
        Ok(found)
    }

    async fn destroy(&self, key: &Blueprint, pin: &Pin) -> Result<(), Fault> {
        match self.loss(pin, key.spec).await? {
            None | Some(Loss::Disabled) => {
                self.service.tidy(key, &pin.reference).await?;
                self.service.destroy(&pin.reference).await
            }
            Some(Loss::Deleted) => self.service.tidy(key, &pin.reference).await,
            // What has taken its name is someone else's.
            Some(Loss::Replaced) => Ok(()),
        }
    }
}

/// Words the fault of a search for a key that a user has named.
fn unless_missing(fault: Fault, place: &str, backend_key: &str) -> Fault {
    match fault {
        Fault::NotFound(_) => {
            let message = format!("{place} has no key {}", quoted(backend_key));
            Fault::stall(Reason::ImportNotFound, message)
        }
        other => other,
    }
}

/// They come into a ledger in one write, which must fit a Secret.
const MAX_ADOPTED: usize = 256;

/// The pin of a key that Keywright made. Adopted keys are never changed.
fn own(handle: &Handle) -> Result<Option<Pin>, Error> {
    Ok(Some(Pin::read(handle)?).filter(|pin| !pin.adopted))
}

/// For a block of settings with no way to log in. The schema refuses it first.
pub(crate) fn no_auth() -> Problem {
    Problem::new(Reason::InvalidSpec, "auth is empty; give exactly one way to log in")
}
