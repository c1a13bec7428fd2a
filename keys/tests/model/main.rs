//! Tests of the pure model. They need no cluster: `cargo test --workspace --test model`.
//!
//! A released fixture in `tests/fixtures/` is never edited. A new format gets a new file.

#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic)]

mod build;
mod formats;
mod handover;
mod import;
mod jwks;
mod ledger;
mod limits;
mod loss;
mod names;
mod outages;
mod ownership;
mod parsing;
mod pem_files;
mod policy;
mod regressions;
mod sealing;
mod tallies;
mod usage;
mod volumes;
mod warnings;
mod windows;
