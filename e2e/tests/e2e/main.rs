//! Keywright as its users meet it. Each test has a control plane to itself while it runs.
#![allow(clippy::expect_used, clippy::panic, clippy::unwrap_used)]

#[macro_use]
mod lab;

mod accounts;
mod admission;
mod application_secrets;
mod authority;
mod backends;
mod backup;
mod backup_sealed;
mod blocked_logs;
mod certificates;
mod cli;
mod clients;
mod compliance;
mod consumers;
mod data;
mod devices;
mod edits;
mod environments;
mod examples;
mod export_route;
mod faults;
mod files;
mod fleet;
mod floods;
mod flux;
mod gitops;
mod import_export;
mod interop;
mod kit;
mod leftovers;
mod lifecycle;
mod limits;
mod manual;
mod meddling;
mod memory_api;
mod oauth;
mod publishing;
mod restore;
mod rollout;
mod sealing;
mod signer;
mod signer_access;
mod signer_shares;
mod soak;
mod stores;
mod token_file;
mod transit;
mod tunnel;
mod upgrade;
mod users_files;
mod waits;
mod workload;
