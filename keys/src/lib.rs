//! Keywright's decisions, as pure functions. Nothing here reads a clock, draws a random number or
//! does I/O.
//!
//! Two planners do most of the work:
//!
//! ```text
//! RingSpec    + Ledger  + Publication + now --lifecycle::plan--> Ledger, calls to backends
//! ProfileSpec + History + Ledgers     + now --profile::plan----> History --jwks--> files
//! ```
//!
//! The smaller rules are in [`names`], [`usage`], [`import`], [`ownership`], [`policy`], [`sealing`],
//! [`certificate`], [`stores`], [`tally`] and [`token`]. `docs/glossary.md` explains the words.

pub mod certificate;
pub mod import;
pub mod jwks;
pub mod ledger;
pub mod lifecycle;
pub mod names;
pub mod ownership;
pub mod policy;
pub mod profile;
pub mod sealing;
pub mod stores;
pub mod tally;
pub mod token;
pub mod usage;

mod algorithm;
mod allowance;
mod duration;
mod key_id;
mod kid;
mod object;
mod problem;
mod public_key;
mod receipt;
mod record;
mod revocation;
mod weak_rsa;

pub use algorithm::{Algorithm, Family, KeySpec, Usage};
pub use allowance::Allowance;
pub use duration::{Duration, Margins, Period, Wake};
pub use jiff::Timestamp;
pub use key_id::{Backend, KeyId};
pub use kid::{Identity, KidRule};
pub use object::{ObjectRef, is_name};
pub use problem::{Problem, Reason, quoted};
pub use public_key::{InvalidPublicKey, Jwk, PublicKey};
pub use receipt::Receipt;
pub use record::{FormatError, Header, Owned, Record, Site, read_versioned};
pub use revocation::{Revocation, RevocationReason, RevokeRequest};

use sha2::{Digest, Sha256};

/// SHA-256 in lower-case hexadecimal.
pub fn sha256_hex(bytes: &[u8]) -> String {
    hex(&Sha256::digest(bytes))
}

/// Lower-case hexadecimal.
pub fn hex(bytes: &[u8]) -> String {
    base16ct::lower::encode_string(bytes)
}

/// `name` if it has at most `limit` characters, else its start and a digest of the whole.
pub fn shortened(name: &str, limit: usize) -> String {
    if name.chars().count() <= limit {
        return name.to_owned();
    }
    let start: String = name.chars().take(limit.saturating_sub(17)).collect();
    let digest = &sha256_hex(name.as_bytes())[..16];
    format!("{}-{digest}", start.trim_end_matches(['.', '-']))
}
