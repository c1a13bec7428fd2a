//! Reads the key files that people have. Nothing here does I/O.
//!
//! ```text
//! bytes --contents--> JWKs, or DER and OpenSSH documents --key--> one encoding for each key
//! ```
//!
//! No error holds key bytes or the password. `docs/key-formats.md` lists the forms, and
//! `docs/limits.md` the limits.

mod asn1;
mod bundle;
mod contents;
mod export;
mod jwk;
mod jwk_set;
mod key;
mod openssh;
mod password;
mod public;
mod rsa_key;
mod secret;
mod secret_list;
mod spelling;
mod text;

use keywright_keys::{Algorithm, KeySpec, Problem, PublicKey, Reason, ledger::Handle};
use zeroize::Zeroizing;

use crate::contents::Contents;
pub use crate::{
    export::export, public::public_keys, secret_list::without_secrets, spelling::Password,
    text::decode as decode_text,
};

/// What the file is wanted for.
#[derive(Clone, Copy)]
pub struct Request<'a> {
    /// The algorithm that the key must fit.
    pub algorithm: Algorithm,
    /// Opens an encrypted key, and is ignored otherwise.
    pub password: Option<&'a [u8]>,
    /// Picks one key of a JWK set, and is ignored otherwise.
    pub kid: Option<&'a str>,
}

/// A key, the same whichever form it came in.
#[derive(Clone, Debug)]
pub struct Imported {
    /// The algorithm, with the key's real size.
    pub spec: KeySpec,
    /// PKCS#8 v1 DER or a secret's bytes, as `Software::load` takes. A public key alone has none.
    pub private: Option<Handle>,
    /// A secret has none.
    pub public_key: Option<PublicKey>,
    /// A JWK's own kid.
    pub kid: Option<String>,
}

/// Reads one key. An encrypted key or a large RSA key can take seconds of CPU.
pub fn read(bytes: &[u8], request: Request<'_>) -> Result<Imported, Problem> {
    let Request { algorithm, password, kid } = request;
    match Contents::of(bytes)? {
        Contents::Jwks(set) => set?.pick(Some(algorithm), kid)?.import(algorithm),
        Contents::Documents(_) if algorithm.is_symmetric() => Err(mismatch(format!(
            "this is a key file or a certificate, but {algorithm} takes a secret; \
             give the secret's bytes, or name the algorithm of this key"
        ))),
        Contents::Documents(documents) => bundle::key(&documents?, password)?.import(algorithm),
        Contents::Unmarked if algorithm.is_symmetric() => secret::from_file(bytes, algorithm),
        Contents::Unmarked => Err(invalid(format!(
            "found no key in these {} bytes; {algorithm} takes PEM, DER, OpenSSH or a JWK, \
             under at most {} layers of base64",
            bytes.len(),
            contents::MAX_LAYERS
        ))),
    }
}

/// The algorithm that a JWK names, or else the commonest one for the key's type.
pub fn usual_algorithm(
    bytes: &[u8],
    password: Option<&[u8]>,
    kid: Option<&str>,
) -> Result<Algorithm, Problem> {
    match Contents::of(bytes)? {
        Contents::Jwks(set) => set?.pick(None, kid)?.usual_algorithm(),
        Contents::Documents(documents) => Ok(bundle::key(&documents?, password)?.kind.usual()),
        Contents::Unmarked => Err(invalid(
            "found no PEM, DER, OpenSSH key or JWK; if this is a raw secret, \
             name the algorithm, such as HS256 or A256GCM",
        )),
    }
}

/// A `PRIVATE KEY` block for the handle of an asymmetric key.
pub fn pem(private: &Handle) -> Zeroizing<String> {
    // Encoding fails only on a bad label or a length beyond any key's.
    let block = der::pem::encode_string("PRIVATE KEY", der::pem::LineEnding::LF, private.expose());
    Zeroizing::new(block.unwrap_or_default())
}

fn invalid(message: impl Into<String>) -> Problem {
    Problem::new(Reason::InvalidKey, message)
}

fn mismatch(message: impl Into<String>) -> Problem {
    Problem::new(Reason::KeyMismatch, message)
}

/// Stands in for a library's error, whose text may quote the input.
fn damaged(what: &str) -> Problem {
    invalid(format!("the {what} is damaged or cut short; copy it again from its source"))
}

fn unsupported(what: &str) -> Problem {
    invalid(format!(
        "this is {what}, which no algorithm here takes and which cannot be converted; \
         use an RSA, P-256, P-384, P-521, secp256k1, Ed25519 or ML-DSA key"
    ))
}

/// The largest file that is read.
pub const MAX_BYTES: usize = 256 * 1024;
