//! The API for workloads. It keeps no state of its own, and answers from memory.
//!
//! ```text
//! request --> who is calling --> within its rate --> may it --> body --> its turn --> keys --> audit
//! ```

#[doc(hidden)]
pub mod fuzzing;

mod access;
mod accounts;
mod audit;
mod body;
mod gate;
mod jose;
mod metrics;
mod prepared;
mod refusal;
mod routes;
mod seals;
mod shares;

use std::{
    num::NonZeroU32,
    sync::{Arc, OnceLock},
    time::Duration,
};

use axum::{
    Router,
    http::{StatusCode, header},
    routing::{get, post},
};
use keywright_keys::Margins;
use keywright_serve::Log;
use keywright_store::{Clock, World};
use prometheus_client::registry::Registry;
use tokio::time::Instant;

pub use self::accounts::Accounts;
use self::{access::Access, metrics::Metrics, prepared::Keys, refusal::Refusal};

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
    /// How long the API server's word on a caller is taken to hold.
    pub auth_cache: Duration,
}

/// One replica.
pub struct Signer {
    world: Arc<World>,
    margins: Margins,
    clock: Arc<Clock>,
    access: Arc<Access>,
    accounts: Arc<Accounts>,
    keys: Arc<Keys>,
    metrics: Metrics,
    /// The log that must have written a request's audit line before it succeeds.
    required_log: OnceLock<&'static Log>,
}

impl Signer {
    /// It follows `world`, which must have no other listener.
    pub fn new(
        world: Arc<World>,
        accounts: Arc<Accounts>,
        settings: Settings,
        registry: &mut Registry,
    ) -> Arc<Self> {
        let clock = Arc::new(Clock::new(&world, settings.margins));
        Arc::new(Self {
            margins: settings.margins,
            access: Access::new(world.clone(), accounts.clone(), settings).into(),
            accounts,
            keys: Keys::new(world.clone(), settings.margins),
            metrics: Metrics::register(registry, world.clone(), clock.clone()),
            clock,
            required_log: OnceLock::new(),
            world,
        })
    }

    /// Whether its view is recent enough, and its clock right enough, to use keys.
    pub fn is_current(&self) -> bool {
        let staleness = Duration::from(self.margins.signer_staleness);
        self.world.current_at().is_some_and(|at| Instant::from_std(at).elapsed() < staleness)
            && self.clock.doubt().is_none()
    }

    /// Compares its clock with the API server's, for as long as it is polled.
    pub async fn follow_clock(self: Arc<Self>) {
        self.clock.follow(|_| {}).await;
    }

    /// Every route.
    pub fn router(self: &Arc<Self>) -> Router {
        let api = Router::new()
            .route("/v1/namespaces/{namespace}/{resource}/{name}/{verb}", post(gate::post))
            .route("/v1/namespaces/{namespace}/keyobjects/{name}", get(gate::public_key))
            .route("/v1/random", get(gate::random))
            .route(
                "/openapi.json",
                get(async || ([(header::CONTENT_TYPE, "application/json")], OPENAPI)),
            );
        self.finish(api.merge(accounts::login::router()).merge(routes::public::router()))
    }

    /// The routes that need no credentials and show nothing private.
    pub fn public_router(self: &Arc<Self>) -> Router {
        self.finish(routes::public::router())
    }

    fn finish(self: &Arc<Self>, router: Router<Arc<Self>>) -> Router {
        router
            .fallback(async || Refusal::no_route())
            .method_not_allowed_fallback(async || {
                Refusal::new(
                    StatusCode::METHOD_NOT_ALLOWED,
                    "MethodNotAllowed",
                    "this route takes another method",
                )
            })
            .with_state(self.clone())
    }
}
