use std::sync::Arc;

use axum::{
    Router,
    extract::State,
    http::{StatusCode, header},
    response::IntoResponse,
    routing::get,
};
use prometheus_client::{encoding::text::encode, registry::Registry};

use crate::Log;

/// What a process tells of itself.
pub struct Health {
    readiness: Box<dyn Fn() -> Result<(), &'static str> + Send + Sync>,
    registry: Registry,
}

impl Health {
    /// `readiness` says why the process should get no traffic, if it should not.
    pub fn new(
        readiness: impl Fn() -> Result<(), &'static str> + Send + Sync + 'static,
        mut registry: Registry,
    ) -> Self {
        registry.register(
            "keywright_log_lines_dropped",
            "Log lines that could not be written, audit lines included",
            Log::of_process().dropped.clone(),
        );
        Self { readiness: Box::new(readiness), registry }
    }

    /// `/healthz`, `/readyz` and `/metrics`. An API server that is away is no reason for a restart.
    pub fn router(self) -> Router {
        Router::new()
            .route("/healthz", get(async || "ok\n"))
            .route("/readyz", get(ready))
            .route("/metrics", get(metrics))
            .with_state(Arc::new(self))
    }
}

async fn ready(State(health): State<Arc<Health>>) -> (StatusCode, String) {
    match (health.readiness)() {
        Ok(()) => (StatusCode::OK, "ok\n".to_owned()),
        Err(why) => (StatusCode::SERVICE_UNAVAILABLE, format!("{why}\n")),
    }
}

async fn metrics(State(health): State<Arc<Health>>) -> Result<impl IntoResponse, StatusCode> {
    let mut text = String::new();
    encode(&mut text, &health.registry).map_err(|_| StatusCode::INTERNAL_SERVER_ERROR)?;
    Ok((
        [(header::CONTENT_TYPE, "application/openmetrics-text; version=1.0.0; charset=utf-8")],
        text,
    ))
}
