//! The node agent, and the provider through which the operator and the signer call it.
//!
//! ```text
//! Devices (a Provider) --> Fleet --> Link ==TLS==> Agent --> a queue and a thread for each Device
//!          +--> the records of PIN attempts and of placements
//! ```
//!
//! The agent has no access to the API server and keeps nothing. Callers bring every handle and PIN.

#[doc(hidden)]
pub mod fuzzing;

mod client;
mod proof;
mod server;
mod tls;
mod wire;

pub use client::{follow_agents, publish_cluster_keys};
pub use server::Agent;
