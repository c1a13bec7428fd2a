//! The files that leave a cluster. Nothing here does I/O or reads a clock.
//!
//! ```text
//! Backup (then) + Backup (now) --restore::plan--> steps
//! Kit + trusted keys + Memory + now --Kit::check--> a verdict, and the next Memory
//! ```

pub mod backup;
pub mod kit;
pub mod restore;

use serde::{Deserialize, de::DeserializeOwned};

/// Why a file cannot be read. It never quotes the file, which may hold keys.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    /// A later release wrote it.
    #[error("it has format {found} and this release reads up to {known}; upgrade Keywright")]
    Newer {
        /// The file's format.
        found: u32,
        /// The newest that this program reads.
        known: u32,
    },
    /// What is wrong, and the fix.
    #[error("{0}")]
    Invalid(String),
}

fn invalid(message: impl Into<String>) -> Error {
    Error::Invalid(message.into())
}

fn check_size(bytes: &[u8], limit: usize) -> Result<(), Error> {
    match bytes.len() <= limit {
        true => Ok(()),
        false => Err(invalid(format!("it is over the limit of {limit} bytes"))),
    }
}

/// Reads JSON that has a `format` of at most `known`.
fn parse<T: DeserializeOwned>(json: &[u8], known: u32, what: &str) -> Result<T, Error> {
    #[derive(Deserialize)]
    struct Format {
        format: u32,
    }
    let damaged = |error: serde_json::Error| {
        invalid(format!(
            "it is not {what}, or is damaged at line {}, column {}; copy it again from its source",
            error.line(),
            error.column()
        ))
    };
    match serde_json::from_slice(json).map_err(damaged)? {
        Format { format } if format > known => Err(Error::Newer { found: format, known }),
        Format { .. } => serde_json::from_slice(json).map_err(damaged),
    }
}
