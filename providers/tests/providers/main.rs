//! The conformance suite, and a module for each backend that runs it.

#![allow(clippy::expect_used, clippy::panic, clippy::unwrap_used)]

mod openssl;
#[cfg(feature = "default")]
mod remote;
mod sealing;
mod software;
mod suite;
mod uses;
