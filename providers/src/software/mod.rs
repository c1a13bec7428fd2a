//! `software`, `pkcs8` and `aes`. The handle is the key: PKCS#8 DER, or the secret's bytes.

pub(crate) mod content;
mod private_key;

use std::sync::{Arc, LazyLock};

use async_trait::async_trait;
use keywright_keys::{
    Algorithm, Family, KeySpec, PublicKey,
    ledger::{Blueprint, Handle, Made},
};

use self::private_key::PrivateKey;
use crate::{Creation, Error, Key, Provider, Shares};

/// Keys that live in the ledger.
pub struct Software {
    algorithms: Vec<Algorithm>,
}

impl Software {
    /// A provider that makes keys for these algorithms.
    pub fn new(algorithms: Vec<Algorithm>) -> Self {
        Self { algorithms }
    }

    /// Opens a key that no ledger has, such as a JWE's content key.
    pub fn open_bytes(algorithm: Algorithm, stored: &[u8]) -> Result<Arc<dyn Key>, Error> {
        Ok(Arc::new(PrivateKey::parse(algorithm, stored)?))
    }

    /// Takes a key as it is stored: PKCS#8 DER, or the bytes of a secret.
    pub fn load(algorithm: Algorithm, handle: Handle) -> Result<Made, Error> {
        let public_key = PrivateKey::parse(algorithm, handle.expose())?.public_key()?;
        Ok(Made { handle, public_key, device: None })
    }
}

#[async_trait]
impl Provider for Software {
    async fn probe(&self) -> Result<(), Error> {
        Ok(())
    }

    fn is_instant(&self, spec: KeySpec) -> bool {
        spec.algorithm.family() != Family::Rsa
    }

    async fn create(&self, request: Creation<'_>) -> Result<Made, Error> {
        let spec = request.key.spec;
        if !self.algorithms.contains(&spec.algorithm) {
            return Err(Error::lacks(spec.algorithm, &self.algorithms));
        }
        let make = move || Self::load(spec.algorithm, private_key::generate(spec)?);
        if self.is_instant(spec) {
            return make();
        }
        let share = SLOW_GENERATORS.take(&request.owner.namespace).await;
        let generation = tokio::task::spawn_blocking(move || {
            let _share = share;
            make()
        });
        generation.await.map_err(|error| Error::Retry(error.to_string()))?
    }

    async fn abandon(&self, _: &Blueprint) -> Result<(), Error> {
        Ok(())
    }

    async fn open(
        &self,
        key: &Blueprint,
        handle: &Handle,
        _: Option<&PublicKey>,
    ) -> Result<Arc<dyn Key>, Error> {
        // A ciphertext would pass for an HMAC key.
        if handle.sealed_by().is_some() {
            return Err(Error::Retry(format!("{key} is still sealed")));
        }
        Self::open_bytes(key.spec.algorithm, handle.expose())
    }

    // The ledger marks or erases the handle, and there is nothing else.
    async fn disable(&self, _: &Blueprint, _: &Handle) -> Result<(), Error> {
        Ok(())
    }

    async fn destroy(&self, _: &Blueprint, _: &Handle) -> Result<(), Error> {
        Ok(())
    }
}

static SLOW_GENERATORS: LazyLock<Shares> = LazyLock::new(Shares::of_cores);
