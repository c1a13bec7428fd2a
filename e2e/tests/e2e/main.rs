//! Keywright as its users meet it. Each test has a control plane of its own.
#![allow(clippy::expect_used, clippy::panic, clippy::unwrap_used)]

#[macro_use]
mod lab;

mod admission;
mod backends;
mod cli;
mod edits;
mod examples;
mod faults;
mod gitops;
mod import_export;
mod interop;
mod lifecycle;
mod publishing;
mod restore;
mod signer;
mod signer_access;
mod workload;
