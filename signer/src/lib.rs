//! The signer: it signs, verifies and encrypts for workloads, so that they never hold a key.
//!
//! It answers from caches of the cluster, and any replica can take any request.
//!
//! ```text
//! routes --> service --> access     who is calling, and what it may do
//! (HTTP)        |------> shares     each namespace's part of memory and processor
//!               |------> prepared   the keys
//!               '------> accounts   logins with a password
//! ```

#[doc(hidden)]
pub mod fuzzing;

mod access;
mod accounts;
mod jose;
mod meter;
mod metrics;
mod prepared;
mod refusal;
mod routes;
mod seals;
mod service;
mod shares;
mod style;

use std::{num::NonZeroU32, sync::Arc, time::Duration};

use axum::Router;
use keywright_keys::Margins;
use keywright_serve::Log;
use keywright_store::{Clock, Task, World};
use prometheus_client::registry::Registry;

pub use self::accounts::Accounts;
use self::{
    metrics::Metrics,
    refusal::{Reason, Refusal},
    service::Service,
};

/// The OpenAPI document.
pub const OPENAPI: &str = include_str!("openapi.json");
/// The target of the log line that each use leaves.
pub const AUDIT_TARGET: &str = "keywright_audit";

/// What a signer is told at the start.
#[derive(Clone, Copy, Debug)]
pub struct Settings {
    /// They must be the operator's.
    pub margins: Margins,
    /// Requests a second for each caller. `None` is no limit.
    pub rate_limit: Option<NonZeroU32>,
    /// How long the API server's answer about a caller is trusted.
    pub auth_cache: Duration,
}

/// One replica.
pub struct Signer {
    service: Service,
    metrics: Metrics,
}

impl Signer {
    /// It serves the keys and profiles that `world` holds, and follows their changes.
    pub fn new(
        world: Arc<World>,
        accounts: Arc<Accounts>,
        settings: Settings,
        registry: &mut Registry,
    ) -> Arc<Self> {
        let clock = Arc::new(Clock::new(&world, settings.margins));
        Arc::new(Self {
            metrics: Metrics::register(registry, world.clone(), clock.clone()),
            service: Service::new(world, accounts, clock, settings),
        })
    }

    /// What must run beside it. Start these in place of [`World::follow`].
    pub fn tasks(self: &Arc<Self>, usage_interval: keywright_keys::Duration) -> Vec<Task> {
        vec![
            Task::new("follows the clock", self.clone().follow_clock()),
            self.service.follow_cluster(),
            Task::new("reports usage", self.clone().report_usage(usage_interval)),
        ]
    }

    /// Whether its view is recent enough, and its clock right enough, to use keys.
    pub fn is_current(&self) -> bool {
        self.service.is_current()
    }

    /// Compares its clock with the API server's, for as long as it is polled.
    pub async fn follow_clock(self: Arc<Self>) {
        self.service.follow_clock().await;
    }

    /// Tells the operator this often how much each key for data was used, while it is polled.
    pub async fn report_usage(self: Arc<Self>, interval: keywright_keys::Duration) {
        self.service.report_usage(interval).await;
    }

    /// Whether the first of those reports is done with. It should not serve before.
    pub fn has_reported(&self) -> bool {
        self.service.meter().is_announced()
    }

    /// Sends the last, once it has stopped serving.
    pub async fn finish_reporting(&self) {
        if let Err(error) = self.service.meter().report_last().await {
            tracing::warn!(%error, "the last minute's usage is lost");
        }
    }

    /// Opens the seal of every key in use. It gives up on a provider that has been locked for
    /// `patience`, unless that would leave no key at all.
    pub async fn open_seals(&self, patience: keywright_keys::Duration) {
        self.service.open_seals(patience).await;
    }

    /// From now on, a request succeeds only once `log` has written its audit line.
    pub fn require_audit(&self, log: &'static Log) {
        self.service.require_audit(log);
    }

    /// From now on, it gives out no private key, whatever a KeyObject says.
    pub fn forbid_export(&self) {
        self.service.forbid_export();
    }

    /// Names the URLs that it is reached at. The transit API also takes a token whose audience is
    /// one of them, since Flux asks for such a one. Only the first call counts.
    pub fn answer_to(&self, urls: Vec<String>) {
        self.service.answer_to(urls);
    }

    /// Every route.
    pub fn router(self: &Arc<Self>) -> Router {
        routes::all().with_state(self.clone())
    }

    /// The routes that need no credentials and show nothing private.
    pub fn public_router(self: &Arc<Self>) -> Router {
        routes::public_only().with_state(self.clone())
    }
}
