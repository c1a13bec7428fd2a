//! Whether the objects are well, and verifiers see what the ledgers say.

use std::collections::BTreeMap;

use keywright_crds::Conditions;
use keywright_keys::{
    Duration, Margins, ObjectRef, jwks,
    profile::{self, Copy, Desired, Entry, History, Input, Observed, Role},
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
    let findings = providers.iter().filter_map(|view| {
        // While one KEK works the provider is ready, and one loss away from losing its keys.
        let lost = view.status.sealing.keks.iter().find(|kek| kek.state == "Unavailable");
        unwell(view, &view.status.health).or(lost.map(|kek| {
            Finding::new(
                format!("the KEK {} of the KeyProvider {} does not work", kek.name, view.object),
                kek.message.clone().unwrap_or_default(),
            )
        }))
    });
    findings.collect()
}

pub(super) fn objects(world: &World) -> Vec<Finding> {
    let (key_objects, profiles) = (world.catalog.key_objects.all(), world.catalog.profiles.all());
    let key_objects = key_objects.iter().filter_map(|view| unwell(view, &view.status.health));
    key_objects
        .chain(profiles.iter().filter_map(|view| unwell(view, &view.status.health)))
        .collect()
}

/// A condition's message says its own fix.
pub(super) fn unwell<S: Spec>(view: &Custom<S>, health: &Conditions) -> Option<Finding> {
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

/// The keys that are published for their last tokens, though an object of theirs is deleted.
pub(super) fn leftovers(world: &World) -> Vec<String> {
    let mut notes = Vec::new();
    for history in world.histories.all().iter().flat_map(|stored| &stored.record) {
        let profile = &history.header.owner;
        let is_deleted = world.catalog.profiles.get(profile).is_none_or(|view| view.deleting);
        let own = history.entries.iter().filter(|entry| entry.peer().is_none());
        for Entry { kid, key_object, keep_until, .. } in own {
            let whose = match (is_deleted, world.catalog.key_objects.get(key_object)) {
                (true, _) => format!("the deleted SigningProfile {profile} verifies with {kid}"),
                (_, None) => {
                    format!("{profile} verifies with {kid} of the deleted KeyObject {key_object}")
                }
                _ => continue,
            };
            let until = keep_until.map(|at| format!(" until {at:.0}")).unwrap_or_default();
            notes.push(format!("{whose}{until}; `keywright revoke` ends that"));
        }
    }
    notes
}

/// Plans each history from the ledgers, as the operator would, and compares the ConfigMaps.
pub(super) async fn sets(world: &World) -> Findings {
    let maps = Cache::<Published>::default();
    maps.load(&Api::all(world.client.clone()), &Watch::of_kinds("jwks,union")).await?;
    let mut findings = Vec::new();
    // Every profile of a namespace has a share in its union, which is parsed once.
    let mut parsed: BTreeMap<ObjectRef, Keys> = BTreeMap::new();
    for stored in world.histories.all() {
        let (Ok(history), profile) = (&stored.record, &stored.owner) else { continue };
        if world.index().history_of(profile).is_none_or(|present| present.secret != stored.secret) {
            continue;
        }
        let view = world.catalog.profiles.get(profile).filter(|view| !view.deleting);
        let spec = view.as_ref().and_then(|view| world.catalog.usable_profile(view));
        let written = view.as_ref().filter(|_| spec.is_some()).and_then(|it| it.spec.as_ref().ok());
        let sources = world.index().sources(&profile.namespace, written, Some(history));
        let selection = spec.as_ref().map(|spec| sources.select(spec)).unwrap_or_default();
        let copy_to: Vec<String> = history
            .copies
            .iter()
            .map(|copy| copy.config_map.namespace.to_string())
            .filter(|name| *name != profile.namespace)
            .collect();
        // Margins only decide how long a leaving key stays, and until then it is there either way.
        let margin = Duration::seconds(60);
        let input = Input {
            wish: match (&view, &spec) {
                (_, Some(spec)) => Desired::Publish(spec, &selection),
                (Some(_), None) => Desired::Unknown,
                (None, None) => Desired::Deleted,
            },
            owners: &sources.owners(),
            revoke: view.as_ref().map_or(&[], |view| &view.revoke),
            neighbours: &[],
            copy_to: &copy_to,
            at_home: true,
            observed: &Observed::new(),
            margins: Margins { clock_skew: margin, signer_staleness: margin, mount_lag: margin },
            now: api::now(),
        };
        let planned = profile::plan(history, input).history;
        // A ConfigMap that is about to go must not keep a revoked key either.
        let is_ending = planned.copies.is_empty();
        let copies = if is_ending { &history.copies } else { &planned.copies };
        for copy in copies.iter().filter(|_| planned.publishes || is_ending) {
            let Some(map) = maps.get(&copy.config_map) else {
                let missing = finding(profile, copy, "is missing, or is not Keywright's");
                findings.extend((!is_ending).then_some(missing));
                continue;
            };
            let present = parsed.entry(map.object.clone()).or_insert_with(|| {
                let sets = map
                    .files
                    .iter()
                    .filter(|(name, _)| copy.role == Role::Union || *name == jwks::JWKS);
                sets.flat_map(|(_, set)| jwks::parse_set(set)).collect()
            });
            let difference = difference(&planned, copy, &map.files, present);
            findings.extend(difference.map(|what| finding(profile, copy, &what)));
        }
    }
    Ok(findings)
}

/// Canonical JWKs by kid.
type Keys = BTreeMap<String, String>;

fn difference(
    planned: &History,
    copy: &Copy,
    files: &jwks::Files,
    present: &Keys,
) -> Option<String> {
    let wanted = jwks::render(planned, &[]);
    let wanted_keys = wanted.get(jwks::JWKS).map(|set| jwks::parse_set(set)).unwrap_or_default();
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
    } else if files.get(jwks::JWKS) != wanted.get(jwks::JWKS) {
        Some("is not in canonical form".into())
    } else {
        (files.get(jwks::REVOCATIONS) != wanted.get(jwks::REVOCATIONS))
            .then(|| format!("has another {} than the records give", jwks::REVOCATIONS))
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
