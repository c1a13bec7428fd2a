use std::sync::Arc;

use axum::{Router, extract::State, http::StatusCode, routing::get};

/// Says why the process should get no traffic, if it should not.
pub struct Health(Arc<dyn Fn() -> Result<(), &'static str> + Send + Sync>);

impl Health {
    /// `readiness` is asked on each probe.
    pub fn new(readiness: impl Fn() -> Result<(), &'static str> + Send + Sync + 'static) -> Self {
        Self(Arc::new(readiness))
    }

    /// `/healthz` and `/readyz`. An API server that is away is no reason for a restart.
    pub fn router(self) -> Router {
        let ready = |State(health): State<Arc<Self>>| async move {
            match health.0() {
                Ok(()) => (StatusCode::OK, "ok\n".to_owned()),
                Err(why) => (StatusCode::SERVICE_UNAVAILABLE, format!("{why}\n")),
            }
        };
        Router::new()
            .route("/healthz", get(async || "ok\n"))
            .route("/readyz", get(ready))
            .with_state(Arc::new(self))
    }
}
