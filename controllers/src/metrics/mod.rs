//! The operator's metrics. No label names a namespaced object, so their number is bounded.

mod data;
mod fleet;

use std::{collections::BTreeMap, fmt, sync::Arc, time::Duration};

use keywright_crds::Conditions;
use keywright_keys::{
    Margins,
    ledger::{ChangeKind, State},
};
use keywright_store::{Error, World};
use prometheus_client::{
    collector::Collector,
    encoding::{DescriptorEncoder, EncodeMetric},
    metrics::{
        MetricType,
        counter::Counter,
        family::Family,
        gauge::{ConstGauge, Gauge},
        histogram::{Histogram, exponential_buckets},
    },
    registry::Registry,
};

type Labels = Vec<(&'static str, String)>;

/// Counts the controllers' work.
#[derive(Clone)]
pub struct Metrics {
    leader: Gauge,
    clock_is_far: Gauge,
    passes: Family<Labels, Counter>,
    durations: Family<Labels, Histogram, fn() -> Histogram>,
    changes: Family<Labels, Counter>,
}

impl Metrics {
    /// Registers them, with the gauges that are read off the caches at each scrape.
    pub fn register(registry: &mut Registry, world: Arc<World>, margins: Margins) -> Self {
        let metrics = Self {
            leader: Gauge::default(),
            clock_is_far: Gauge::default(),
            passes: Family::default(),
            durations: Family::new_with_constructor(|| {
                Histogram::new(exponential_buckets(0.001, 4.0, 8))
            }),
            changes: Family::default(),
        };
        registry.register(
            "keywright_leader",
            "Whether this replica runs the controllers",
            metrics.leader.clone(),
        );
        registry.register(
            "keywright_clock_skewed",
            "Whether this process's clock is far from the API server's",
            metrics.clock_is_far.clone(),
        );
        registry.register("keywright_reconciles", "Passes over an object", metrics.passes.clone());
        registry.register(
            "keywright_reconcile_duration_seconds",
            "How long a pass takes",
            metrics.durations.clone(),
        );
        registry.register(
            "keywright_version_changes",
            "Steps in the lives of key versions",
            metrics.changes.clone(),
        );
        registry.register_collector(Box::new(Census {
            world,
            margins,
            leader: metrics.leader.clone(),
        }));
        metrics
    }

    pub(crate) fn begin_term(&self) -> Term {
        self.leader.set(1);
        Term([self.leader.clone(), self.clock_is_far.clone()])
    }

    pub(crate) fn note_clock(&self, is_far: bool) {
        self.clock_is_far.set(is_far.into());
    }

    pub(crate) fn count_pass<T>(&self, kind: &str, result: &Result<T, Error>, took: Duration) {
        let result = match result {
            Ok(_) => "ok",
            Err(Error::Conflict) => "conflict",
            Err(_) => "error",
        };
        self.passes.get_or_create(&vec![("kind", kind.into()), ("result", result.into())]).inc();
        self.durations.get_or_create(&vec![("kind", kind.into())]).observe(took.as_secs_f64());
    }

    pub(crate) fn count_changes(&self, kind: ChangeKind, count: usize) {
        self.changes.get_or_create(&vec![("change", format!("{kind:?}"))]).inc_by(count as u64);
    }
}

/// Ends the term when dropped.
pub(crate) struct Term([Gauge; 2]);

impl Drop for Term {
    fn drop(&mut self) {
        self.0.iter().for_each(|gauge| _ = gauge.set(0));
    }
}

/// Only the leader reports on objects, so that a sum counts each object once.
struct Census {
    world: Arc<World>,
    margins: Margins,
    leader: Gauge,
}

impl Collector for Census {
    fn encode(&self, mut encoder: DescriptorEncoder) -> fmt::Result {
        let help = "Records in which the store lacks what this process knows";
        let behind =
            encoder.encode_descriptor("keywright_records_behind", help, None, MetricType::Gauge)?;
        ConstGauge::new(self.world.index().records_behind() as i64).encode(behind)?;
        if self.leader.get() == 0 || self.world.current_at().is_none() {
            return Ok(());
        }
        let catalog = &self.world.catalog;
        let (providers, key_objects, profiles) =
            (catalog.providers.all(), catalog.key_objects.all(), catalog.profiles.all());
        let mut objects = Vec::new();
        objects.extend(by_state("KeyProvider", providers.iter().map(|view| &view.status.health)));
        objects.extend(by_state("KeyObject", key_objects.iter().map(|view| &view.status.health)));
        objects.extend(by_state("SigningProfile", profiles.iter().map(|view| &view.status.health)));
        let stores = catalog.stores.all();
        objects.extend(by_state("JWKSStore", stores.iter().map(|view| &view.status.health)));
        let policies = catalog.policies.all();
        objects.extend(by_state("KeyPolicy", policies.iter().map(|view| &view.status.health)));
        gauges(&mut encoder, "keywright_objects", "Resources by state", objects)?;
        fleet::encode(&mut encoder, catalog, self.world.now())?;
        data::encode(&mut encoder, &self.world)?;

        let by_store = |holds: fn(&Conditions) -> bool| {
            stores.iter().map(move |view| {
                (vec![("store", view.object.name.to_string())], holds(&view.status.health).into())
            })
        };
        gauges(
            &mut encoder,
            "keywright_store_up",
            "Whether a JWKSStore can be written",
            by_store(is_up),
        )?;
        let is_held = |health: &Conditions| has_reason(health, &["PeerSilent"]);
        let help = "Whether a peer of a JWKSStore holds rotation";
        gauges(&mut encoder, "keywright_store_peer_silent", help, by_store(is_held))?;

        let up = providers.iter().filter_map(|view| {
            let labels = vec![
                ("provider", view.object.name.to_string()),
                ("backend", view.spec.as_ref().ok()?.backend.to_string()),
            ];
            Some((labels, usize::from(is_up(&view.status.health))))
        });
        gauges(&mut encoder, "keywright_provider_up", "Whether a backend answers", up)?;

        let mut versions = BTreeMap::from(
            [State::Valid, State::Retained, State::Expired, State::Revoked].map(|state| (state, 0)),
        );
        let (mut overdue, mut without_standby, now) = (0, 0, self.world.now());
        for view in &key_objects {
            let stored = self.world.index().ledger_of(view);
            let Some(ledger) = stored.as_ref().and_then(|stored| stored.record.as_ref().ok())
            else {
                continue;
            };
            let volumes = self.world.index().volumes_of(ledger);
            (volumes.iter().flat_map(|volume| &volume.record).chain([ledger]))
                .flat_map(|part| &part.versions)
                .for_each(|version| *versions.entry(version.state).or_default() += 1);
            // A ring whose provider has gone is just as overdue.
            let Some(ring) = view
                .spec
                .as_ref()
                .ok()
                .zip(catalog.key_id(view))
                .and_then(|(spec, key_id)| spec.ring(key_id).ok())
            else {
                continue;
            };
            overdue += usize::from(ring.is_overdue(ledger, self.margins, now));
            without_standby += usize::from(ring.lacks_standby(ledger));
        }
        let versions = versions
            .into_iter()
            .map(|(state, count)| (vec![("state", format!("{state:?}"))], count));
        gauges(
            &mut encoder,
            "keywright_key_versions",
            "Versions in ledgers by state, archived ones aside",
            versions,
        )?;

        let rings_with = |reasons: &[&str]| {
            key_objects.iter().filter(|view| has_reason(&view.status.health, reasons)).count()
        };
        let unwritten = [
            "PublishFailed",
            "ConfigMapConflict",
            "CopyUnwritable",
            "HistoryMissing",
            "HistoryUnreadable",
            "ApiError",
        ];
        let stale =
            profiles.iter().filter(|view| has_reason(&view.status.health, &unwritten)).count();
        for (name, help, count) in [
            ("keywright_rings_overdue", "KeyObjects whose scheduled rotation is late", overdue),
            (
                "keywright_rings_blocked",
                "KeyObjects whose next version cannot be published",
                rings_with(&["RotationBlocked", "ExportFailed", "ExportConflict"]),
            ),
            (
                "keywright_rings_unrecorded",
                "KeyObjects whose ledger cannot be read or written",
                rings_with(&["ApiError", "LedgerMissing", "LedgerUnreadable"]),
            ),
            (
                "keywright_rings_with_device_away",
                "KeyObjects with a version on a device that does not answer",
                rings_with(&["DeviceUnreachable"]),
            ),
            (
                "keywright_rings_with_certificate_expiring",
                "KeyObjects with a certificate that ends while its key still signs",
                rings_with(&["CertificateExpiring"]),
            ),
            (
                "keywright_rings_without_standby",
                "KeyObjects that lack the standby they ask for",
                without_standby,
            ),
            (
                "keywright_profiles_stale",
                "SigningProfiles with a ConfigMap that cannot be brought up to date",
                stale,
            ),
        ] {
            ConstGauge::new(count as i64).encode(encoder.encode_descriptor(
                name,
                help,
                None,
                MetricType::Gauge,
            )?)?;
        }
        Ok(())
    }
}

impl fmt::Debug for Census {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Census")
    }
}

fn gauges(
    encoder: &mut DescriptorEncoder,
    name: &str,
    help: &str,
    values: impl IntoIterator<Item = (Labels, usize)>,
) -> fmt::Result {
    let mut family = encoder.encode_descriptor(name, help, None, MetricType::Gauge)?;
    values.into_iter().try_for_each(|(labels, value)| {
        ConstGauge::new(value as i64).encode(family.encode_family(&labels)?)
    })
}

fn by_state<'a>(
    kind: &str,
    all: impl Iterator<Item = &'a Conditions> + Clone,
) -> [(Labels, usize); 3] {
    ["ready", "reconciling", "stalled"].map(|wanted| {
        (
            vec![("kind", kind.into()), ("state", wanted.into())],
            all.clone().filter(|health| state(health) == wanted).count(),
        )
    })
}

fn state(health: &Conditions) -> &'static str {
    match (health.get("Stalled"), health.get("Ready")) {
        (Some(_), _) => "stalled",
        (None, Some(ready)) if ready.status == "True" => "ready",
        (None, _) => "reconciling",
    }
}

/// A provider that re-seals its keys is not ready, but they all work.
fn is_up(health: &Conditions) -> bool {
    health.get("Ready").is_some_and(|ready| ready.status == "True" || ready.reason == "Resealing")
}

fn has_reason(health: &Conditions, reasons: &[&str]) -> bool {
    health.conditions.iter().any(|condition| reasons.contains(&condition.reason.as_str()))
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_provider_that_re_seals_is_up() {
        for (status, reason, expected) in [
            ("True", "Ready", true),
            ("False", "Resealing", true),
            ("False", "KekUnavailable", false),
        ] {
            let health = json!({"conditions": [{
                "type": "Ready", "status": status, "reason": reason, "message": "",
                "lastTransitionTime": "2026-01-01T00:00:00Z",
            }]});
            assert_eq!(is_up(&serde_json::from_value(health).unwrap()), expected, "{reason}");
        }
    }
}
