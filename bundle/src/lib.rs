//! The files that leave a cluster. Nothing here does I/O or reads a clock.
//!
//! ```text
//! Backup (then) + Backup (now) --restore::plan--> steps
//! Kit + trusted keys + Memory + now --Kit::check--> a verdict, and the next Memory
//! ```

pub mod backup;
pub mod kit;
pub mod restore;

use keywright_keys::{FormatError, read_versioned};
use serde::de::DeserializeOwned;

/// Why a file cannot be read. It never quotes the file, which may hold keys.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    /// A later release wrote it, as with [`FormatError::Newer`].
    #[error("{}", FormatError::Newer { found: *found, known: *known })]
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

/// Reads JSON that has a `format` of at most `reads`. `what` names the kind of file in an error.
fn parse<T: DeserializeOwned>(json: &[u8], reads: u32, what: &str) -> Result<T, Error> {
    read_versioned(json, reads).map_err(|error| match error {
        FormatError::Newer { found, known } => Error::Newer { found, known },
        FormatError::Damaged { line, column } => invalid(format!(
            "it is not {what}, or is damaged at line {line}, column {column}; copy it again from \
             its source"
        )),
    })
}
