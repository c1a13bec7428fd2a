//! SM2 and GOST R 34.10-2012, which AWS-LC lacks. Each is a cargo feature with its own library.

#[cfg(feature = "gost")]
mod gost;
#[cfg(feature = "sm")]
mod sm2;

use keywright_keys::{Algorithm, Family, Problem, PublicKey, Reason, ledger::Handle};

use crate::Error;

/// One of these algorithms, in its library.
pub trait Scheme: Sync {
    /// A new key, as PKCS#8.
    fn generate(&self) -> Result<Handle, Error>;

    /// Reads PKCS#8, or SEC1 where the key has that form.
    fn private(&self, der: &[u8]) -> Option<Box<dyn Private>>;

    /// Reads an SPKI.
    fn public(&self, spki: &[u8]) -> Option<Box<dyn Public>>;
}

/// A parsed private key.
pub trait Private: Send + Sync {
    /// The JWS signature of `message`.
    fn sign(&self, message: &[u8]) -> Result<Vec<u8>, Error>;

    /// The same PKCS#8, whichever form the key came in.
    fn pkcs8(&self) -> Option<Handle>;

    /// Its public half.
    fn public_key(&self) -> Option<PublicKey>;
}

/// A parsed public key.
pub trait Public: Send + Sync {
    /// Whether `signature` is this key's over `message`.
    fn verifies(&self, message: &[u8], signature: &[u8]) -> bool;

    /// The same SPKI, whichever form the key came in.
    fn public_key(&self) -> Option<PublicKey>;
}

/// The library for an algorithm, or what this build or machine lacks.
pub fn scheme(algorithm: Algorithm) -> Result<&'static dyn Scheme, Problem> {
    match algorithm {
        #[cfg(feature = "sm")]
        Algorithm::Sm2 => Ok(&sm2::Sm2),
        #[cfg(feature = "gost")]
        Algorithm::Gost256 => gost::BITS_256.loaded(),
        #[cfg(feature = "gost")]
        Algorithm::Gost512 => gost::BITS_512.loaded(),
        _ => {
            let feature = if algorithm.family() == Family::Sm2 { "sm" } else { "gost" };
            let message = format!(
                "this build of Keywright has no {algorithm}; use another algorithm, or one built \
                 with --features {feature}"
            );
            Err(Problem::new(Reason::UnsupportedAlgorithm, message))
        }
    }
}

/// Checks that this build, on this machine, has at least one of these algorithms.
pub fn check_build(algorithms: &[Algorithm]) -> Result<(), Problem> {
    let mut lack = Ok(());
    for algorithm in algorithms {
        match algorithm.is_national().then(|| scheme(*algorithm)) {
            Some(Err(problem)) => lack = lack.and(Err(problem)),
            Some(Ok(_)) | None => return Ok(()),
        }
    }
    lack
}

/// Whether an algorithm was compiled in. Unlike [`check_build`], it loads nothing.
pub(crate) fn is_built(algorithm: Algorithm) -> bool {
    let family = algorithm.family();
    (family != Family::Sm2 || cfg!(feature = "sm"))
        && (family != Family::Gost || cfg!(feature = "gost"))
}
