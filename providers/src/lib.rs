//! Where keys live: one small trait, and a module for each backend.

mod error;
mod random;
mod software;
mod verify;

use std::sync::Arc;

use async_trait::async_trait;
use keywright_keys::{
    Algorithm, Backend, KeySpec, ObjectRef, Problem, PublicKey, Reason,
    ledger::{Blueprint, Handle, Made},
};
use zeroize::Zeroizing;

pub use error::Error;
pub use random::{random_bytes, random_id};
pub use software::Software;
pub use verify::{Verifier, digest_of, wrap_key};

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

    /// Destroys a key. One that is gone already counts as destroyed.
    async fn destroy(&self, key: &Blueprint, handle: &Handle) -> Result<(), Error>;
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

/// The algorithms that a backend has.
pub fn algorithms(backend: Backend) -> Result<Vec<Algorithm>, Problem> {
    let has: fn(&Algorithm) -> bool = match backend {
        Backend::Software => |_| true,
        Backend::Pkcs8 => |algorithm| !algorithm.is_symmetric(),
        Backend::Aes => |algorithm| algorithm.is_symmetric(),
        _ => return Err(unsupported(backend)),
    };
    Ok(Algorithm::ALL.iter().copied().filter(has).collect())
}

/// The provider for a backend.
pub fn connect(backend: Backend) -> Result<Arc<dyn Provider>, Problem> {
    Ok(Arc::new(Software::new(algorithms(backend)?)))
}

fn unsupported(backend: Backend) -> Problem {
    let message = format!("this build has no {backend} backend; use software, pkcs8 or aes");
    Problem::new(Reason::UnsupportedBackend, message)
}
