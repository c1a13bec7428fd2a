//! Where keys live: one small trait, and a module for each backend. The clouds' buckets are here
//! too, since they share the backends' logins.

pub mod bucket;
pub mod ecdsa;
pub mod national;
pub mod number;

#[cfg(feature = "awskms")]
mod awskms;
#[cfg(feature = "azurekv")]
mod azurekv;
mod destination;
mod error;
mod fips;
#[cfg(feature = "gcpkms")]
mod gcpkms;
mod offer;
mod random;
#[cfg(feature = "remote")]
// Each backend uses only a part of what they share.
#[cfg_attr(not(feature = "default"), allow(dead_code, unused_imports))]
mod remote;
mod sealing;
mod settings;
mod shares;
mod software;
mod transit_type;
mod trust;
#[cfg(feature = "vault")]
mod vault;
mod verify;

use std::sync::Arc;

use async_trait::async_trait;
use keywright_crds::{DeviceStatus, KeyProviderSpec};
use keywright_keys::{
    Backend, KeySpec, ObjectRef, Problem, PublicKey, Reason,
    ledger::{Blueprint, Handle, Loss, Made},
    lifecycle::Reach,
};
use zeroize::Zeroizing;

pub use destination::{Destination, Versioned};
pub use error::Error;
pub use fips::has_fips_module;
pub use offer::{algorithms, algorithms_of, check_key};
pub use random::{random_bytes, random_id};
pub use sealing::{DataKey, PassphraseKey};
pub use settings::{SecretData, Settings, SettingsSource};
pub use shares::{Share, Shares};
pub use software::Software;
pub use transit_type::transit_type;
pub use trust::{bundle_verifier, certificate_advice};
pub use verify::{Verifier, digest_of, hash_of, verifies_pss, wrap_key};

/// A place that holds keys. It keeps no list of them: the ledger does.
///
/// Every method may be called again after a crash or a lost reply, and by two operators at once.
/// None decides by itself that a key should go.
#[async_trait]
pub trait Provider: Send + Sync {
    /// Whether the backend answers.
    async fn probe(&self) -> Result<(), Error>;

    /// Whether such a key is made at once and leaves nothing behind if its handle is dropped.
    /// Only then may the caller skip storing the intent.
    fn is_instant(&self, _spec: KeySpec) -> bool {
        false
    }

    /// Makes the key, and never replaces one. A backend that holds state returns the same key for
    /// the same blueprint, and [`Error::Wait`] while it is still making it.
    async fn create(&self, request: Creation<'_>) -> Result<Made, Error>;

    /// Destroys whatever `create` has made for this blueprint, if anything.
    async fn abandon(&self, key: &Blueprint) -> Result<(), Error>;

    /// Prepares a key for use, so that no request has to parse it or look it up.
    async fn open(
        &self,
        key: &Blueprint,
        handle: &Handle,
        public_key: Option<&PublicKey>,
    ) -> Result<Arc<dyn Key>, Error>;

    /// Puts a key out of use and keeps it.
    async fn disable(&self, key: &Blueprint, handle: &Handle) -> Result<(), Error>;

    /// Undoes [`Provider::disable`]. It fails if the key is no longer there.
    async fn enable(&self, key: &Blueprint, handle: &Handle) -> Result<(), Error> {
        self.inspect(key, handle).await?.map_or(Ok(()), |loss| Err(Error::Stall(lost(loss))))
    }

    /// Destroys a key. One that is gone already counts as destroyed.
    async fn destroy(&self, key: &Blueprint, handle: &Handle) -> Result<(), Error>;

    /// Takes up a key that someone else made. Its handle is the same each time, and `disable` and
    /// `destroy` leave such a key alone.
    async fn adopt(&self, _spec: KeySpec, _backend_key: &str) -> Result<Made, Error> {
        let message = "this backend has no keys to adopt; use import.secretRef";
        Err(Error::Stall(Problem::new(Reason::NotAdoptable, message)))
    }

    /// Takes up every version that a key can still decrypt or verify with, the oldest first. Each
    /// comes with the backend's number for it.
    async fn adopt_all(&self, _spec: KeySpec, _name: &str) -> Result<Vec<(u64, Made)>, Error> {
        Err(Error::Stall(only_one_version()))
    }

    /// Puts a software key into the backend. `abandon` undoes it, as it does `create`.
    async fn import(&self, _key: &Blueprint, _material: &Made) -> Result<Made, Error> {
        Err(Error::Stall(Problem::new(Reason::InvalidSpec, "this backend takes in no keys")))
    }

    /// Whether the device that holds a key can be used, as far as is known without asking.
    fn reach(&self, _handle: &Handle) -> Option<Reach> {
        None
    }

    /// The backend's devices, likewise.
    fn devices(&self) -> Vec<DeviceStatus> {
        Vec::new()
    }

    /// What has become of a key, if it is no longer as it was made. A backend that cannot tell,
    /// or that is not the one where the key was made, gives an error and never a loss.
    async fn inspect(&self, _key: &Blueprint, _handle: &Handle) -> Result<Option<Loss>, Error> {
        Ok(None)
    }

    /// Does away with what repeated creations have made beside the key that the ledger took.
    async fn tidy(&self, _key: &Blueprint, _handle: &Handle) -> Result<(), Error> {
        Ok(())
    }
}

fn lost(loss: Loss) -> Problem {
    let message = format!("it has been {loss} in its backend; bring it back there");
    Problem::new(Reason::BackendRefused, message)
}

fn only_one_version() -> Problem {
    Problem::new(Reason::NotAdoptable, "only vault adopts all versions at once; remove the /*")
}

/// A request for a new key.
#[derive(Clone, Copy, Debug)]
pub struct Creation<'a> {
    /// What to make. Its id is what makes a repeated request the same request.
    pub key: &'a Blueprint,
    /// The KeyObject, for tags that tell a person whose key it is.
    pub owner: &'a ObjectRef,
    /// A device to pass over if there is another: the one that holds the active version.
    pub avoid_device: Option<&'a str>,
}

/// An open key. It does only what its algorithm is for, and refuses the rest.
#[async_trait]
pub trait Key: Send + Sync {
    /// The JWS signature or MAC of `message`.
    async fn sign(&self, message: &[u8]) -> Result<Vec<u8>, Error>;

    /// The same signature from the message's digest, for ECDSA and RSA.
    async fn sign_digest(&self, digest: &[u8]) -> Result<Vec<u8>, Error>;

    /// JWE content encryption with an AES key.
    async fn encrypt(&self, plaintext: &[u8], aad: &[u8]) -> Result<Sealed, Error>;

    /// The reverse of `encrypt`.
    async fn decrypt(&self, sealed: &Sealed, aad: &[u8]) -> Result<Zeroizing<Vec<u8>>, Error>;

    /// RSA-OAEP-256 decryption of a content key.
    async fn unwrap_key(&self, wrapped: &[u8]) -> Result<Zeroizing<Vec<u8>>, Error>;

    /// The word of its device that it holds the key.
    async fn attest(&self, _nonce: &[u8]) -> Result<serde_json::Value, Error> {
        Err(Error::Rejected("only a key on a device can be attested".into()))
    }
}

/// The three parts of a JWE that content encryption makes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Sealed {
    /// The initialisation vector.
    pub iv: Vec<u8>,
    /// The ciphertext.
    pub ciphertext: Vec<u8>,
    /// The authentication tag.
    pub tag: Vec<u8>,
}

impl Sealed {
    /// From AES-GCM's nonce, ciphertext and tag in a row, as Vault has them.
    pub fn from_gcm(joined: &[u8]) -> Option<Self> {
        let (iv, rest) = joined.split_first_chunk::<12>()?;
        let (ciphertext, tag) = rest.split_last_chunk::<16>()?;
        Some(Self { iv: iv.into(), ciphertext: ciphertext.into(), tag: tag.into() })
    }

    /// Whether the parts have the lengths of RFC 7518, section 5.3.
    pub fn is_gcm(&self) -> bool {
        (self.iv.len(), self.tag.len()) == (12, 16)
    }
}

/// The provider for a backend that needs no settings.
pub fn connect(backend: Backend) -> Result<Arc<dyn Provider>, Problem> {
    let settings = Settings { spec: KeyProviderSpec::new(backend), secret: None };
    connect_with(backend, Box::new(move || Ok(settings.clone())))
}

/// The provider for any backend. It and its open keys follow `source` when the settings change.
#[cfg_attr(not(feature = "remote"), allow(unused_variables))]
pub fn connect_with(
    backend: Backend,
    source: SettingsSource,
) -> Result<Arc<dyn Provider>, Problem> {
    let algorithms = algorithms(backend)?;
    if backend.is_device() {
        let message = format!(
            "only the operator and the signer reach {backend} devices; to destroy such keys, \
             apply their KeyObject with deletionPolicy: Destroy and delete it"
        );
        return Err(Problem::new(Reason::UnsupportedBackend, message));
    }
    #[cfg(feature = "remote")]
    if !backend.keeps_keys_in_ledger() {
        return Ok(Arc::new(remote::Remote::new(source)));
    }
    Ok(Arc::new(Software::new(algorithms)))
}
