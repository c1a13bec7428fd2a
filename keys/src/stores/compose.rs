//! Makes the shared files from the parts. They depend on nothing else, not even the time, so every
//! cluster writes the same bytes.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::{Value, json};

use super::{FILES, Part, PartKey, PartRevocation};
use crate::{
    Header, ObjectRef, Site,
    jwks::{self, Files},
    profile::History,
};

/// `parts` are in order of their clusters' names. `absent` has the clusters that have none for sure.
pub(super) fn compose(parts: &[&Part], absent: &BTreeSet<&str>) -> Files {
    let revoked = earliest(parts.iter().flat_map(|part| &part.revoked));
    // A cluster has the last word on its own keys. For another, its peers speak.
    let is_unheard = |owner: &String| {
        !absent.contains(owner.as_str()) && parts.iter().all(|part| part.cluster != *owner)
    };
    let all = || parts.iter().flat_map(|part| &part.keys);
    let relayed = all().filter(|key| key.lingers || key.owner.as_ref().is_some_and(is_unheard));
    let mut keys: BTreeMap<&str, &PartKey> = BTreeMap::new();
    for key in all().filter(|key| key.owner.is_none()).chain(relayed) {
        if revoked.get(key.kid.as_str()).is_none_or(|it| !it.ends(key)) {
            keys.entry(&key.kid).or_insert(key);
        }
    }

    let site = Site { cluster: String::new(), namespace_uid: String::new() };
    let mut history = History::new(Header::new(String::new(), ObjectRef::default(), site));
    history.entries = keys.values().map(|key| key.entry("", None)).collect();
    history.revoked = revoked.values().map(|it| it.item("")).collect();
    if let Some(Part { settings, profile, .. }) =
        parts.iter().find(|it| it.settings.issuer.is_some())
    {
        history.issuer.clone_from(&settings.issuer);
        history.extras.token_endpoint.clone_from(&settings.token_endpoint);
        history.extras.jwks_uri = Some(format!("{}/{profile}/{}", settings.public_url, jwks::JWKS));
    }
    let mut files = jwks::render(&history, &[]);
    files.retain(|name, _| FILES.iter().any(|(file, _)| file == name));
    files
}

/// `composed` with what else `found` has, for when a peer's keys are unknown. The keys that are
/// `gone` stay out.
pub(super) fn merge(mut composed: Files, found: &Files, gone: &BTreeSet<&str>) -> Files {
    // A revocation keeps the time that its peer gave it.
    let mut revoked = items_of(composed.get(jwks::REVOCATIONS), "revoked");
    revoked.extend(items_of(found.get(jwks::REVOCATIONS), "revoked"));
    let mut keys = items_of(found.get(jwks::JWKS), "keys");
    keys.retain(|kid, _| !gone.contains(kid.as_str()));
    keys.extend(items_of(composed.get(jwks::JWKS), "keys"));
    // The part that is missing may be the only one with a revocation.
    keys.retain(|kid, _| !revoked.contains_key(kid));
    for (file, list, items) in [(jwks::JWKS, "keys", keys), (jwks::REVOCATIONS, "revoked", revoked)]
    {
        let items: Vec<&Value> = items.values().collect();
        composed.insert(file.into(), jwks::canonical(&json!({list: items})));
    }
    composed.extend(found.get_key_value(jwks::DISCOVERY).map(|(a, b)| (a.clone(), b.clone())));
    composed
}

fn items_of(text: Option<&String>, list: &str) -> BTreeMap<String, Value> {
    let file: Value = text.and_then(|text| serde_json::from_str(text).ok()).unwrap_or_default();
    let items = file[list].as_array().into_iter().flatten();
    items.filter_map(|item| Some((item["kid"].as_str()?.to_owned(), item.clone()))).collect()
}

/// One for each kid. Two clusters may have revoked it at different times.
pub(super) fn earliest<'a>(
    all: impl Iterator<Item = &'a PartRevocation>,
) -> BTreeMap<&'a str, &'a PartRevocation> {
    let mut first: BTreeMap<&str, &PartRevocation> = BTreeMap::new();
    for revocation in all {
        let known = first.entry(&revocation.kid).or_insert(revocation);
        if revocation.at < known.at {
            *known = revocation;
        }
    }
    first
}
