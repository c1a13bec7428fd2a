//! Listeners, and the certificates that they make for themselves.
//!
//! One long-lived authority is kept in a Secret. Each replica signs its own short-lived
//! certificate with it, in memory.

mod authority;
mod certificate;
mod connection;
mod health;
mod listener;
mod log;
mod room;

pub use authority::{Authority, Root, own_certificates};
pub use certificate::{client_certificate, tls_config};
pub use health::Health;
pub use listener::Listener;
pub use log::Log;
pub use room::Seat;

use std::time::Duration;

use keywright_store::{Error, api};
use tokio::sync::Notify;

/// Calls `repair` now and after each notice, and again with backoff while it fails.
pub async fn keep<F: Future<Output = Result<(), Error>>>(
    what: &str,
    notices: &Notify,
    repair: impl Fn() -> F,
) {
    loop {
        for delay in api::backoff(Duration::from_secs(15)) {
            match repair().await {
                Ok(()) => break,
                Err(Error::Conflict) => {}
                Err(error) => tracing::warn!(what, %error, "repairing failed and is tried again"),
            }
            tokio::time::sleep(delay).await;
        }
        notices.notified().await;
    }
}
