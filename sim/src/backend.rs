//! Stand-ins for a remote service and for two devices, and software keys that follow from the seed.
//!
//! The cryptography is real. Only where the keys are kept is made up.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use async_trait::async_trait;
use keywright_keys::{
    Algorithm, KeySpec, Problem, PublicKey, Reason,
    ledger::{Blueprint, Handle, Loss, Made},
    lifecycle::Reach,
};
use keywright_providers::{Creation, Error, Key, Provider, Sealed, Software};
use parking_lot::Mutex;
use zeroize::Zeroizing;

use crate::network::Link;

pub(crate) const DEVICES: [&str; 2] = ["left", "right"];

/// What the service and the devices hold.
pub(crate) struct Backend {
    rng: fastrand::Rng,
    /// By version id. The handle here is the private key.
    pub keys: BTreeMap<String, Made>,
    pub absent_devices: BTreeSet<&'static str>,
    /// Every private key that was ever made, so that a leak can be seen.
    pub secrets: Vec<[u8; 32]>,
    /// What has happened since the checks last looked.
    pub happenings: Vec<(Happening, String)>,
    /// For sabotage: it says that a key is destroyed, and keeps it.
    pub keeps_everything: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Happening {
    Made,
    Destroyed,
    /// Someone wanted to sign or encrypt with a key that is gone.
    Missed,
}

impl Backend {
    pub(crate) fn new(rng: fastrand::Rng) -> Self {
        let (keys, absent_devices, secrets, happenings) = Default::default();
        Self { rng, keys, absent_devices, secrets, happenings, keeps_everything: false }
    }

    /// A key in the form that a ledger stores.
    pub(crate) fn generate(&mut self, algorithm: Algorithm) -> Result<Made, Error> {
        let mut secret = [0; 32];
        self.rng.fill(&mut secret);
        // This keeps it below the order of P-256.
        secret[0] &= 0x7f;
        self.secrets.push(secret);
        let prefix = match algorithm {
            Algorithm::Es256 => P256_PKCS8,
            Algorithm::EdDsa => ED25519_PKCS8,
            Algorithm::Hs256 | Algorithm::A256Gcm => &[],
            other => panic!("the simulation has no {other} keys"),
        };
        Software::load(algorithm, Handle::new([prefix, &secret].concat()))
    }

    fn create(&mut self, key: &Blueprint, avoid: Option<String>) -> Result<Made, Error> {
        let offered = keywright_providers::algorithms(key.backend).map_err(Error::Stall)?;
        if !offered.contains(&key.spec.algorithm) {
            let message = format!("the stand-in has only {}", Algorithm::list(&offered));
            return Err(Error::Stall(Problem::new(Reason::UnsupportedAlgorithm, message)));
        }
        if !self.keys.contains_key(&key.id) {
            let present = DEVICES.into_iter().filter(|it| !self.absent_devices.contains(it));
            let device = match key.backend.is_device() {
                true => Some(present.min_by_key(|it| avoid.as_deref() == Some(it)).ok_or(away())?),
                false => None,
            };
            let made =
                Made { device: device.map(Into::into), ..self.generate(key.spec.algorithm)? };
            self.keys.insert(key.id.clone(), made);
            self.happenings.push((Happening::Made, key.id.clone()));
        }
        let made = self.find(&key.id)?.cloned().ok_or(away())?;
        let handle = format!("{}/{}", made.device.as_deref().unwrap_or_default(), key.id);
        Ok(Made { handle: Handle::new(handle.into()), ..made })
    }

    fn destroy(&mut self, id: &str) -> Result<(), Error> {
        if self.find(id)?.is_some() && !self.keeps_everything {
            self.keys.remove(id);
            self.happenings.push((Happening::Destroyed, id.into()));
        }
        Ok(())
    }

    fn find(&self, id: &str) -> Result<Option<&Made>, Error> {
        let made = self.keys.get(id);
        let device = made.and_then(|made| made.device.as_deref());
        if device.is_some_and(|it| self.absent_devices.contains(it)) {
            Err(away())
        } else {
            Ok(made)
        }
    }
}

fn away() -> Error {
    Error::Retry("the device is away".into())
}

/// The real software provider, but for how it makes a key.
pub(crate) struct Seeded(pub Arc<Mutex<Backend>>);

#[async_trait]
impl Provider for Seeded {
    async fn probe(&self) -> Result<(), Error> {
        Ok(())
    }

    fn is_instant(&self, _: KeySpec) -> bool {
        true
    }

    async fn create(&self, request: Creation<'_>) -> Result<Made, Error> {
        self.0.lock().generate(request.key.spec.algorithm)
    }

    async fn abandon(&self, _: &Blueprint) -> Result<(), Error> {
        Ok(())
    }

    async fn open(
        &self,
        key: &Blueprint,
        handle: &Handle,
        public_key: Option<&PublicKey>,
    ) -> Result<Arc<dyn Key>, Error> {
        Software::new(Vec::new()).open(key, handle, public_key).await
    }

    async fn disable(&self, _: &Blueprint, _: &Handle) -> Result<(), Error> {
        Ok(())
    }

    async fn destroy(&self, _: &Blueprint, _: &Handle) -> Result<(), Error> {
        Ok(())
    }
}

/// The service or the devices, as one process reaches them.
pub(crate) struct Remote(pub Link, pub Arc<Mutex<Backend>>);

#[async_trait]
impl Provider for Remote {
    async fn probe(&self) -> Result<(), Error> {
        self.0.ask_backend(|_| Ok(())).await
    }

    async fn create(&self, request: Creation<'_>) -> Result<Made, Error> {
        let (key, avoid) = (request.key.clone(), request.avoid_device.map(str::to_owned));
        self.0.ask_backend(move |backend| backend.create(&key, avoid)).await
    }

    async fn abandon(&self, key: &Blueprint) -> Result<(), Error> {
        let id = key.id.clone();
        self.0.ask_backend(move |backend| backend.destroy(&id)).await
    }

    async fn open(
        &self,
        key: &Blueprint,
        _: &Handle,
        _: Option<&PublicKey>,
    ) -> Result<Arc<dyn Key>, Error> {
        Ok(Arc::new(RemoteKey(self.0.clone(), key.clone())))
    }

    async fn disable(&self, _: &Blueprint, _: &Handle) -> Result<(), Error> {
        self.probe().await
    }

    async fn destroy(&self, key: &Blueprint, _: &Handle) -> Result<(), Error> {
        self.abandon(key).await
    }

    fn reach(&self, handle: &Handle) -> Option<Reach> {
        let device = DEVICES.into_iter().find(|it| handle.expose().starts_with(it.as_bytes()))?;
        let is_absent = self.1.lock().absent_devices.contains(device);
        Some(if is_absent { Reach::Away } else { Reach::Present })
    }

    async fn inspect(&self, key: &Blueprint, _: &Handle) -> Result<Option<Loss>, Error> {
        let id = key.id.clone();
        self.0.ask_backend(move |it| Ok(it.find(&id)?.is_none().then_some(Loss::Deleted))).await
    }
}

struct RemoteKey(Link, Blueprint);

impl RemoteKey {
    /// The key for one use, if the backend answers and still has it.
    async fn borrow(&self, is_new_use: bool) -> Result<Arc<dyn Key>, Error> {
        let key = self.1.clone();
        let open = move |backend: &mut Backend| match backend.find(&key.id)? {
            Some(made) => Software::open_bytes(key.spec.algorithm, made.handle.expose()),
            None => {
                backend.happenings.extend(is_new_use.then_some((Happening::Missed, key.id)));
                Err(Error::Stall(Problem::new(Reason::KeyLost, "the backend has no such key")))
            }
        };
        self.0.ask_backend(open).await
    }
}

#[async_trait]
impl Key for RemoteKey {
    async fn sign(&self, message: &[u8]) -> Result<Vec<u8>, Error> {
        // A MAC is verified by making it again.
        self.borrow(!self.1.spec.algorithm.is_symmetric()).await?.sign(message).await
    }

    async fn sign_digest(&self, digest: &[u8]) -> Result<Vec<u8>, Error> {
        self.borrow(true).await?.sign_digest(digest).await
    }

    async fn encrypt(&self, plaintext: &[u8], aad: &[u8]) -> Result<Sealed, Error> {
        self.borrow(true).await?.encrypt(plaintext, aad).await
    }

    async fn decrypt(&self, sealed: &Sealed, aad: &[u8]) -> Result<Zeroizing<Vec<u8>>, Error> {
        self.borrow(false).await?.decrypt(sealed, aad).await
    }

    async fn unwrap_key(&self, wrapped: &[u8]) -> Result<Zeroizing<Vec<u8>>, Error> {
        self.borrow(false).await?.unwrap_key(wrapped).await
    }
}

/// What stands before the 32 private bytes in PKCS#8.
const P256_PKCS8: &[u8] = b"\x30\x41\x02\x01\x00\x30\x13\x06\x07\x2a\x86\x48\xce\x3d\x02\x01\
    \x06\x08\x2a\x86\x48\xce\x3d\x03\x01\x07\x04\x27\x30\x25\x02\x01\x01\x04\x20";
const ED25519_PKCS8: &[u8] = b"\x30\x2e\x02\x01\x00\x30\x05\x06\x03\x2b\x65\x70\x04\x22\x04\x20";
