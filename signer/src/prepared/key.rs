//! The key of one version. It is parsed, or looked up at its backend, at its first use only.

use std::sync::{Arc, OnceLock};

use aws_lc_rs::constant_time::verify_slices_are_equal;
use keywright_keys::{
    Algorithm, Problem, PublicKey,
    ledger::{Blueprint, Handle, Ledger, Material, SealedKey, Version},
};
use keywright_providers::{Error, Key, Verifier, digest_of};
use keywright_store::World;
use tokio::sync::OnceCell;

/// One version's key, parsed or looked up at its first use and never again.
pub(crate) struct LazyKey {
    id: String,
    algorithm: Algorithm,
    public_key: Option<PublicKey>,
    private: Option<(Arc<World>, Blueprint, Handle)>,
    sealed: Option<Box<Result<SealedKey, Problem>>>,
    verifier: OnceLock<Result<Verifier, Error>>,
    loaded: OnceCell<Arc<dyn Key>>,
}

impl LazyKey {
    pub(super) fn new(world: &Arc<World>, ledger: &Ledger, version: &Version) -> Self {
        let private = match &version.material {
            Material::Live(handle) => Some((world.clone(), version.key.clone(), handle.clone())),
            Material::Disabled(_) | Material::Destroyed => None,
        };
        Self {
            private,
            sealed: ledger.sealed_key(version).map(Box::new),
            ..Self::public(&version.key.id, version.algorithm(), version.public_key.clone())
        }
    }

    pub(super) fn public(id: &str, algorithm: Algorithm, public_key: Option<PublicKey>) -> Self {
        Self {
            id: id.to_owned(),
            algorithm,
            public_key,
            private: None,
            sealed: None,
            verifier: OnceLock::new(),
            loaded: OnceCell::new(),
        }
    }

    pub(crate) fn id(&self) -> &str {
        &self.id
    }

    pub(crate) fn algorithm(&self) -> Algorithm {
        self.algorithm
    }

    pub(crate) async fn loaded(&self) -> Result<&dyn Key, Error> {
        let (world, blueprint, handle) = self
            .private
            .as_ref()
            .ok_or_else(|| Error::Rejected("the key's private part is gone".into()))?;
        let open = async || {
            let handle = match &self.sealed {
                Some(sealed) => &world.custody().unseal(sealed).await.map_err(Error::Stall)?,
                None => handle,
            };
            world
                .provider_of(blueprint)
                .map_err(Error::Stall)?
                .open(blueprint, handle, self.public_key.as_ref())
                .await
        };
        Ok(&**self.loaded.get_or_try_init(open).await?)
    }

    pub(crate) async fn sign(&self, message: &[u8]) -> Result<Vec<u8>, Error> {
        self.loaded().await?.sign(message).await
    }

    pub(crate) async fn sign_digest(&self, digest: &[u8]) -> Result<Vec<u8>, Error> {
        self.loaded().await?.sign_digest(digest).await
    }

    /// Only a MAC needs the backend.
    pub(crate) async fn verifies(&self, message: &[u8], signature: &[u8]) -> Result<bool, Error> {
        let checked = match self.verifier() {
            Some(verifier) => verifier.map(|verifier| verifier.verifies(message, signature)),
            None => {
                self.sign(message).await.map(|mac| verify_slices_are_equal(&mac, signature).is_ok())
            }
        };
        match checked {
            Err(Error::Rejected(_)) => Ok(false),
            other => other,
        }
    }

    pub(crate) fn verifies_digest(&self, digest: &[u8], signature: &[u8]) -> Result<bool, Error> {
        let digest = digest_of(self.algorithm, digest)?;
        Ok(self
            .verifier()
            .transpose()?
            .is_some_and(|verifier| verifier.verifies_digest(&digest, signature)))
    }

    fn verifier(&self) -> Option<Result<&Verifier, Error>> {
        let public_key = self.public_key.as_ref()?;
        Some(
            self.verifier
                .get_or_init(|| Verifier::new(self.algorithm, public_key))
                .as_ref()
                .map_err(Clone::clone),
        )
    }
}
