//! The fleet at a glance: how old its keys are, when they rotate, what holds them, and who breaks a
//! policy. It goes by status, as `keywright status` does.

use std::fmt;

use keywright_keys::{Duration, Timestamp};
use keywright_store::{Catalog, KeyObjectView};
use prometheus_client::encoding::DescriptorEncoder;

use super::{Labels, gauges};

pub(super) fn encode(
    encoder: &mut DescriptorEncoder,
    catalog: &Catalog,
    now: Timestamp,
) -> fmt::Result {
    let rings = catalog.key_objects.all();
    let time = |text: &Option<String>| text.as_ref()?.parse::<Timestamp>().ok();
    let active_since = |view: &KeyObjectView| {
        let active = view.status.versions.iter().filter(|version| version.active);
        active.filter_map(|version| time(&version.valid_from)).min()
    };
    let ages = rings.iter().filter_map(|it| active_since(it));
    let help = "KeyObjects by the age of their oldest active version";
    let by_age = buckets("age", ages.map(|since| Some((since, now))));
    gauges(encoder, "keywright_rings_by_age", help, by_age.into_iter().take(BOUNDS.len() + 1))?;
    let waits = rings.iter().map(|it| Some((now, time(&it.status.next_rotation)?)));
    let help = "KeyObjects by the time until their next rotation";
    gauges(encoder, "keywright_rings_by_next_rotation", help, buckets("within", waits))?;

    let held = HOLDS.map(|reason| {
        let ready = rings.iter().filter_map(|view| view.status.health.get("Ready"));
        (vec![("reason", reason.to_owned())], ready.filter(|it| it.reason == reason).count())
    });
    gauges(
        encoder,
        "keywright_rings_held",
        "KeyObjects whose rotation waits, by the reason",
        held,
    )?;
    let violations = catalog.policies.all().into_iter().map(|view| {
        (vec![("policy", view.object.name.to_string())], view.status.violations as usize)
    });
    gauges(encoder, "keywright_policy_violations", "Objects that break a KeyPolicy", violations)
}

/// Counts spans of time. Each is in one bucket, and one with no end in the last.
fn buckets(
    label: &'static str,
    spans: impl Iterator<Item = Option<(Timestamp, Timestamp)>>,
) -> Vec<(Labels, usize)> {
    let bounds = BOUNDS.iter().map(|days| format!("{days}d"));
    let names = bounds.chain(["longer".to_owned(), "none".to_owned()]);
    let mut counts: Vec<_> = names.map(|name| (vec![(label, name)], 0)).collect();
    for span in spans {
        let place = span.map_or(BOUNDS.len() + 1, |(start, end)| {
            BOUNDS.iter().filter(|days| start + Duration::days(**days) < end).count()
        });
        counts[place].1 += 1;
    }
    counts
}

/// In days.
const BOUNDS: [u64; 5] = [1, 7, 30, 90, 365];
const HOLDS: [&str; 5] =
    ["AwaitingApproval", "AwaitingWindow", "RotationBlocked", "RotationPending", "Suspended"];
