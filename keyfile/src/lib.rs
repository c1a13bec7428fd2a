//! Reads the key files that people have. Nothing here does I/O.
//!
//! ```text
//! bytes --wrapper, contents--> JWKs, or DER and OpenSSH documents --key--> one encoding for each key
//! ```
//!
//! No error holds key bytes or the password. `docs/key-formats.md` lists the forms, and
//! `docs/limits.md` the limits.

pub mod certificate;

mod asn1;
mod bundle;
mod contents;
mod cosign;
mod doubt;
mod export;
mod json;
mod jwk;
mod jwk_set;
mod key;
mod openssh;
mod password;
mod pkcs12;
mod public;
mod rsa_key;
mod secret;
mod secret_list;
mod spelling;
mod text;
mod wrapper;

use keywright_keys::{Algorithm, KeySpec, Problem, PublicKey, Reason, ledger::Handle};
use zeroize::Zeroizing;

use crate::{
    contents::{Contents, Document},
    jwk_set::Picked,
    wrapper::Wrapper,
};
pub use crate::{
    export::{add_certificates, export},
    public::public_keys,
    secret_list::without_secrets,
    spelling::Password,
    text::decode as decode_text,
};

/// What the file is wanted for.
#[derive(Clone, Copy)]
pub struct Request<'a> {
    /// The algorithm that the key must fit.
    pub algorithm: Algorithm,
    /// Opens an encrypted key, and is ignored otherwise.
    pub password: Option<&'a [u8]>,
    /// Picks one key of a file that has several, and is ignored otherwise.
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
    /// The kid that the file gives it.
    pub kid: Option<String>,
}

/// A key, and what else its file says.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Examined {
    /// The key.
    pub key: Imported,
    /// The DER of each certificate in the file, unchecked.
    pub certificates: Vec<Vec<u8>>,
    /// Whether the kid stood beside the key, and not in a JWK. Release 0.1.0 passed over those.
    pub has_outer_kid: bool,
    /// Why a secret may not be the bytes that its owner means.
    pub doubt: Option<Problem>,
}

impl Examined {
    fn new(key: Imported, certificates: Vec<Vec<u8>>) -> Self {
        Self { key, certificates, has_outer_kid: false, doubt: None }
    }

    /// With no algorithm, the key gets its usual one.
    fn of_jwk(
        Picked { key, half }: Picked<'_>,
        algorithm: Option<Algorithm>,
    ) -> Result<Self, Problem> {
        let mut imported = key.import(algorithm.map_or_else(|| key.usual_algorithm(), Ok)?)?;
        imported.kid = half.and_then(|half| half.kid()).map(str::to_owned).or(imported.kid);
        let chains = [key].into_iter().chain(half).map(|jwk| jwk.certificates());
        Ok(Self::new(imported, chains.flatten().collect()))
    }

    fn of_documents(
        documents: &[Document],
        algorithm: Option<Algorithm>,
        password: Option<&[u8]>,
    ) -> Result<Self, Problem> {
        if let Some(algorithm) = algorithm.filter(|it| it.is_symmetric()) {
            return Err(mismatch(format!(
                "this is a key file or a certificate, or holds one, but {algorithm} takes a \
                 secret; give the secret's bytes, or name the algorithm of this key"
            )));
        }
        let (key, certificates) = bundle::open(documents, password)?;
        let algorithm = algorithm.unwrap_or(key.kind.usual());
        Ok(Self::new(key.import(algorithm)?, certificates))
    }

    /// `None` if nothing says what the bytes are.
    fn of_file(
        bytes: &[u8],
        algorithm: Option<Algorithm>,
        password: Option<&[u8]>,
        kid: Option<&str>,
    ) -> Option<Result<Self, Problem>> {
        let contents = match Contents::of(bytes) {
            Ok(contents) => contents,
            Err(problem) => return Some(Err(problem)),
        };
        let is_bare = matches!(&contents, Contents::Jwks(Ok(set)) if set.is_bare());
        let wrapper = (!is_bare).then(|| Wrapper::find(bytes)).flatten();
        let is_marked = !matches!(contents, Contents::Unmarked);
        if let Some(wrapper) = wrapper.filter(|it| !(is_marked && it.is_empty())) {
            return Some(wrapper.pick(algorithm, password, kid));
        }
        Some(match contents {
            Contents::Jwks(set) => {
                set.and_then(|it| Self::of_jwk(it.pick(algorithm, kid)?, algorithm))
            }
            Contents::Documents(_) if algorithm.is_some_and(Algorithm::is_symmetric) => {
                Self::of_documents(&[], algorithm, password)
            }
            Contents::Documents(all) => {
                all.and_then(|it| Self::of_documents(&it, algorithm, password))
            }
            Contents::Unmarked => return None,
        })
    }
}

/// Reads one key. An encrypted key or a large RSA key can take seconds of CPU.
pub fn read(bytes: &[u8], request: Request<'_>) -> Result<Imported, Problem> {
    examine(bytes, request).map(|examined| examined.key)
}

/// The same, with what else the file says.
pub fn examine(bytes: &[u8], request: Request<'_>) -> Result<Examined, Problem> {
    let Request { algorithm, password, kid } = request;
    match Examined::of_file(bytes, Some(algorithm), password, kid) {
        Some(examined) => examined,
        None if algorithm.is_symmetric() => {
            doubt::refuse_public(bytes)?;
            let key = secret::from_file(bytes, algorithm)?;
            let doubt = key.private.as_ref().and_then(|it| doubt::about(bytes, it.expose()));
            Ok(Examined { doubt, ..Examined::new(key, Vec::new()) })
        }
        None => Err(invalid(format!(
            "found no key in these {} bytes; {algorithm} takes PEM, DER, PKCS#12, OpenSSH or a \
             JWK, under at most {} layers of base64",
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
    match Examined::of_file(bytes, None, password, kid) {
        Some(examined) => Ok(examined?.key.spec.algorithm),
        None => doubt::refuse_public(bytes).and(Err(invalid(
            "found no PEM, DER, OpenSSH key or JWK; if this is a raw secret, \
             name the algorithm, such as HS256 or A256GCM",
        ))),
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
