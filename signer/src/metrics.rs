//! The signer's Prometheus metrics: requests by route and code, and how fresh its caches are.

use std::{fmt, sync::Arc, time::Duration};

use axum::http::StatusCode;
use keywright_store::{Clock, World};
use prometheus_client::{
    collector::Collector,
    encoding::{DescriptorEncoder, EncodeLabelSet, EncodeMetric},
    metrics::{
        MetricType,
        counter::Counter,
        family::Family,
        gauge::ConstGauge,
        histogram::{Histogram, exponential_buckets},
    },
    registry::Registry,
};
use tokio::time::Instant;

pub(crate) struct Metrics {
    requests: Family<Outcome, Counter>,
    durations: Family<RouteLabel, Histogram, fn() -> Histogram>,
}

type RouteLabel = [(&'static str, &'static str); 1];

#[derive(Clone, Debug, PartialEq, Eq, Hash, EncodeLabelSet)]
struct Outcome {
    route: &'static str,
    code: u16,
}

impl Metrics {
    pub(crate) fn register(registry: &mut Registry, world: Arc<World>, clock: Arc<Clock>) -> Self {
        let metrics = Self {
            requests: Family::default(),
            durations: Family::new_with_constructor(|| {
                Histogram::new(exponential_buckets(0.0001, 4.0, 9))
            }),
        };
        registry.register(
            "keywright_signer_requests",
            "Requests answered",
            metrics.requests.clone(),
        );
        registry.register(
            "keywright_signer_request_duration_seconds",
            "How long an answer takes",
            metrics.durations.clone(),
        );
        registry.register_collector(Box::new(View { world, clock, started: Instant::now() }));
        metrics
    }

    pub(crate) fn count(&self, route: &'static str, status: StatusCode, took: Duration) {
        self.requests.get_or_create(&Outcome { route, code: status.as_u16() }).inc();
        self.durations.get_or_create(&[("route", route)]).observe(took.as_secs_f64());
    }
}

/// How far the signer can trust what it sees.
struct View {
    world: Arc<World>,
    clock: Arc<Clock>,
    started: Instant,
}

impl Collector for View {
    fn encode(&self, mut encoder: DescriptorEncoder) -> fmt::Result {
        [
            (
                "keywright_signer_cache_age_seconds",
                "Since etcd last confirmed every cache; it is asked three times within --signer-staleness, and counts 5 seconds late after an outage",
                self.world.trusted_at().map_or(self.started, Instant::from_std).elapsed().as_secs_f64(),
            ),
            (
                "keywright_clock_skewed",
                "Whether this process's clock is far from the API server's",
                self.clock.doubt().is_some().into(),
            ),
            (
                "keywright_records_behind",
                "Records in which the store lacks what this process knows",
                self.world.index().records_behind() as f64,
            ),
        ]
        .into_iter()
        .try_for_each(|(name, help, value)| {
            let gauge = encoder.encode_descriptor(name, help, None, MetricType::Gauge)?;
            ConstGauge::new(value).encode(gauge)
        })
    }
}

impl fmt::Debug for View {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("View")
    }
}
