//! Whether the objects are well, and verifiers see what the ledgers say.

use keywright_crds::Conditions;
use keywright_keys::{
    Duration, Margins, ObjectRef, jwks,
    profile::{self, Copy, History, Input, Observed, Role, Wish},
};
use keywright_store::{Cache, Custom, Published, Spec, Watch, World, api};
use kube::Api;

use super::{Finding, Findings};
use crate::objects::readiness;

pub(super) fn providers(world: &World) -> Vec<Finding> {
    let providers = world.catalog.providers.all();
    if providers.is_empty() {
        return vec![Finding::new(
            "there is no KeyProvider",
            "restart the operator with --default-provider, or apply one with backend: software",
        )];
    }
    providers.iter().filter_map(|view| unwell(view, &view.status.health)).collect()
}

pub(super) fn objects(world: &World) -> Vec<Finding> {
    let (key_objects, profiles) = (world.catalog.key_objects.all(), world.catalog.profiles.all());
    let key_objects = key_objects.iter().filter_map(|view| unwell(view, &view.status.health));
    key_objects
        .chain(profiles.iter().filter_map(|view| unwell(view, &view.status.health)))
        .collect()
}

/// A condition's message says its own fix.
fn unwell<S: Spec>(view: &Custom<S>, health: &Conditions) -> Option<Finding> {
    let [ready, reason, message] = readiness(health);
    let what = format!("{} {}", S::resource().kind, view.object);
    match health.observed_generation == view.generation {
        true => (ready != "True" || reason == "RotationBlocked")
            .then(|| Finding::new(format!("{what} is {reason}"), message)),
        false => Some(Finding::new(
            format!("{what} has a change that no operator has looked at"),
            "see the operator's log",
        )),
    }
}

/// Plans each profile from the ledgers, as the operator would, and compares the ConfigMaps.
pub(super) async fn sets(world: &World) -> Findings {
    let maps = Cache::<Published>::default();
    maps.load(&Api::all(world.client.clone()), &Watch::of_kinds("jwks,union")).await?;
    let mut findings = Vec::new();
    for view in world.catalog.profiles.all() {
        let Some(spec) = world.catalog.usable_profile(&view) else { continue };
        let stored = world.history_of(&view.object);
        let Some(history) = stored.as_ref().and_then(|stored| stored.record.as_ref().ok()) else {
            continue;
        };
        let sources = world.sources(&view.object.namespace, view.spec.as_ref().ok(), Some(history));
        let copy_to: Vec<String> = history
            .copies
            .iter()
            .map(|copy| copy.config_map.namespace.to_string())
            .filter(|name| *name != view.object.namespace)
            .collect();
        // Margins only decide how long a leaving key stays, and until then it is there either way.
        let margin = Duration::seconds(60);
        let input = Input {
            wish: Wish::Publish(&spec, &sources.select(&spec)),
            owners: &sources.owners(),
            revoke: &view.revoke,
            neighbours: &[],
            copy_to: &copy_to,
            at_home: true,
            observed: &Observed::new(),
            margins: Margins { clock_skew: margin, signer_staleness: margin, mount_lag: margin },
            now: api::now(),
        };
        let planned = profile::plan(history, input).history;
        for copy in planned.copies.iter().filter(|_| planned.publishes) {
            let files = maps.get(&copy.config_map).map(|map| map.files.clone());
            findings.extend(
                difference(&planned, copy, files.as_deref())
                    .map(|what| finding(&view.object, copy, &what)),
            );
        }
    }
    Ok(findings)
}

fn difference(planned: &History, copy: &Copy, files: Option<&jwks::Files>) -> Option<String> {
    let Some(files) = files else { return Some("is missing, or is not Keywright's".into()) };
    let wanted = jwks::render(planned, &[]);
    let keys = |files: &jwks::Files, file: &str| {
        files.get(file).map(|set| jwks::parse_set(set)).unwrap_or_default()
    };
    let present = match copy.role {
        Role::Union => files.values().flat_map(|set| jwks::parse_set(set)).collect(),
        Role::Own | Role::Other => keys(files, jwks::JWKS),
    };
    let wanted_keys = keys(&wanted, jwks::JWKS);
    if let Some(revoked) = planned.revoked.iter().find(|revoked| {
        present.contains_key(&revoked.kid) && (revoked.by_owner || copy.role != Role::Union)
    }) {
        Some(format!("still has the revoked key {}", revoked.kid))
    } else if let Some((kid, _)) =
        wanted_keys.iter().find(|(kid, jwk)| present.get(*kid) != Some(jwk))
    {
        Some(format!("lacks the key {kid}, or has it altered"))
    } else if copy.role == Role::Union {
        None
    } else if let Some(kid) = present.keys().find(|kid| !wanted_keys.contains_key(*kid)) {
        Some(format!("has the key {kid}, which no ledger accounts for"))
    } else {
        (files.get(jwks::JWKS) != wanted.get(jwks::JWKS)).then(|| "is not in canonical form".into())
    }
}

fn finding(profile: &ObjectRef, copy: &Copy, what: &str) -> Finding {
    let fix = match &copy.failure {
        Some(failure) => format!("let the operator write it: {}", failure.message),
        None => format!(
            "a running operator repairs it at once; see: keywright status {} -n {}",
            profile.name, profile.namespace
        ),
    };
    Finding::new(format!("the ConfigMap {} {what}", copy.config_map), fix)
}
