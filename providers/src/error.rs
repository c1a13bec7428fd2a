use std::time::Duration;

use keywright_keys::{Algorithm, Problem, Reason};

/// A backend's failure, classed by what the caller does next. It never holds key material.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    /// It may pass: try again with backoff.
    #[error("{0}")]
    Retry(String),
    /// Nothing is wrong: come back after the delay.
    #[error("{why}")]
    Wait {
        /// When to ask again.
        after: Duration,
        /// What the backend is doing.
        why: String,
    },
    /// It lasts until a person changes something.
    #[error("{}", .0.message)]
    Stall(Problem),
    /// The input is at fault: a ciphertext that does not open, or the wrong use of a key.
    #[error("{0}")]
    Rejected(String),
}

impl Error {
    /// For an algorithm that is not among those available.
    pub fn lacks(algorithm: Algorithm, available: &[Algorithm]) -> Self {
        Self::Stall(crate::offer::lacks(algorithm, available))
    }

    /// For a key that is asked to do what it is not for.
    pub fn wrong_use(algorithm: Algorithm, verb: &str) -> Self {
        Self::Rejected(format!("a key for {algorithm} does not {verb}"))
    }

    pub(crate) fn library() -> Self {
        Self::Retry("the cryptographic library failed".into())
    }

    pub(crate) fn unusable(why: impl std::fmt::Display) -> Self {
        let message = format!("the stored key is unusable ({why}); revoke this version");
        Self::Stall(Problem::new(Reason::LedgerUnreadable, message))
    }

    /// One answer for every cause, so that it is no oracle.
    pub fn undecryptable() -> Self {
        Self::Rejected("the ciphertext does not open with this key".into())
    }
}

impl From<aws_lc_rs::error::Unspecified> for Error {
    fn from(_: aws_lc_rs::error::Unspecified) -> Self {
        Self::library()
    }
}

impl From<aws_lc_rs::error::KeyRejected> for Error {
    fn from(rejected: aws_lc_rs::error::KeyRejected) -> Self {
        Self::unusable(rejected)
    }
}
