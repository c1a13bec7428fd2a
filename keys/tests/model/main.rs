//! Tests of the pure model. `docs/testing-the-model.md` says how to run and read them.

#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic)]

mod build;
mod formats;
mod handover;
mod jwks;
mod ledger;
mod limits;
mod loss;
mod outages;
mod parsing;
mod promises;
mod regressions;
mod sealing;
mod sim;
mod volumes;
mod warnings;
