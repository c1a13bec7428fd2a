//! Keywright as its users meet it. Each test has a control plane of its own.
#![allow(clippy::expect_used, clippy::panic, clippy::unwrap_used)]

#[macro_use]
mod lab;

mod accounts;
mod admission;
mod application_secrets;
mod backends;
mod backup;
mod backup_sealed;
mod cli;
mod compliance;
mod devices;
mod edits;
mod examples;
mod faults;
mod floods;
mod gitops;
mod import_export;
mod interop;
mod kit;
mod lifecycle;
mod limits;
mod publishing;
mod restore;
mod sealing;
mod signer;
mod signer_access;
mod soak;
mod workload;
