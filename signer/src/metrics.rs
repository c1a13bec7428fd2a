use std::{
    fmt,
    sync::Arc,
    time::{Duration, Instant},
};

use axum::http::StatusCode;
use keywright_store::World;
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
    pub(crate) fn register(registry: &mut Registry, world: Arc<World>) -> Self {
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
        registry.register_collector(Box::new(CacheAge { world, started: Instant::now() }));
        metrics
    }

    pub(crate) fn count(&self, route: &'static str, status: StatusCode, took: Duration) {
        self.requests.get_or_create(&Outcome { route, code: status.as_u16() }).inc();
        self.durations.get_or_create(&[("route", route)]).observe(took.as_secs_f64());
    }
}

struct CacheAge {
    world: Arc<World>,
    started: Instant,
}

impl Collector for CacheAge {
    fn encode(&self, mut encoder: DescriptorEncoder) -> fmt::Result {
        let age = ConstGauge::new(
            self.world.current_at().unwrap_or(self.started).elapsed().as_secs_f64(),
        );
        let help = "Since the API server last confirmed every watch; it does so three times within --signer-staleness";
        age.encode(encoder.encode_descriptor(
            "keywright_signer_cache_age_seconds",
            help,
            None,
            MetricType::Gauge,
        )?)
    }
}

impl fmt::Debug for CacheAge {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("CacheAge")
    }
}
