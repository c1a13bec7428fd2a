//! Renders a profile's history as the files that verifiers read, such as `jwks.json`. The same keys
//! always give the same bytes.

mod pem_files;
mod search;
mod strike;
mod union;

use std::collections::{BTreeMap, BTreeSet};

use serde::Serialize;
use serde_json::{Value, json};

pub(crate) use search::has_with_a_certificate;
use search::kids_in;
pub use search::set_has;
pub use strike::{by_kid, without};
pub use union::{Share, Union, union_file};

use crate::{
    Revocation, Timestamp, Usage,
    profile::{Entry, Extras, History, Selection},
    token::{CLIENT_CREDENTIALS, TOKEN_EXCHANGE},
};

/// The data of a ConfigMap.
pub type Files = BTreeMap<String, String>;

/// The key set.
pub const JWKS: &str = "jwks.json";
/// The revocation list.
pub const REVOCATIONS: &str = "revocations.json";
/// The public keys as PEM.
pub const PEM: &str = "keys.pem";
/// The OIDC discovery document.
pub const DISCOVERY: &str = "openid-configuration";
/// The ConfigMap that has the keys of all of a namespace's profiles.
pub const UNION_CONFIG_MAP: &str = "keywright-jwks";

/// The files of a profile's ConfigMap. `keys.pem` starts with the kids in `first`, in that order.
pub fn render(history: &History, first: &[&str]) -> Files {
    let by_kid: BTreeMap<&str, &Entry> = (history.entries.iter())
        .filter(|entry| entry.public_key.is_some())
        .map(|entry| (entry.kid.as_str(), entry))
        .collect();
    let mut entries: Vec<&Entry> = by_kid.into_values().collect();
    let keys: Vec<String> = entries.iter().filter_map(|entry| entry.published()).collect();
    let mut files =
        Files::from([(JWKS.into(), set(keys.iter())), (REVOCATIONS.into(), revocations(history))]);
    if let Some(issuer) = &history.issuer {
        files.insert(DISCOVERY.into(), discovery(issuer, &history.extras, &entries));
    }
    if history.extras.pem_files {
        pem_files::add(&mut files, &entries);
    }
    entries
        .sort_by_key(|entry| first.iter().position(|kid| *kid == entry.kid).unwrap_or(usize::MAX));
    files.insert(
        PEM.into(),
        entries.iter().flat_map(|entry| &entry.public_key).map(|key| key.pem()).collect(),
    );
    files
}

/// The kids of a profile's active keys, in order of precedence.
pub fn active_kids<'a>(selection: &'a Selection<'_>, now: Timestamp) -> Vec<&'a str> {
    let active = selection
        .candidates
        .iter()
        .filter(|candidate| candidate.ledger.is_active(candidate.version, now));
    active.map(|candidate| candidate.kid.as_str()).collect()
}

/// RFC 8785 canonical JSON.
pub fn canonical(value: &impl Serialize) -> String {
    // Only maps with keys that are not strings, and floats that are not finite, fail.
    serde_json_canonicalizer::to_string(value).unwrap_or_default()
}

/// The keys of a set by kid, each as canonical JSON. What is not a set has none.
pub fn parse_set(text: &str) -> BTreeMap<String, String> {
    let set: Value = serde_json::from_str(text).unwrap_or_default();
    let keys = set["keys"].as_array().into_iter().flatten();
    keys.filter_map(|key| Some((key["kid"].as_str()?.to_owned(), canonical(key)))).collect()
}

/// A set of keys that are canonical and in order already.
fn set(keys: impl Iterator<Item = impl AsRef<str>>) -> String {
    let mut set = String::from(r#"{"keys":["#);
    for (index, key) in keys.enumerate() {
        set.extend((index > 0).then_some(','));
        set.push_str(key.as_ref());
    }
    set + "]}"
}

fn revocations(history: &History) -> String {
    let items = history.revoked.iter().map(|item| list_item(&item.kid, &item.revocation));
    canonical(&json!({"revoked": items.collect::<Vec<_>>()}))
}

fn list_item(kid: &str, revocation: &Revocation) -> Value {
    let revoked_at = revocation.at.strftime("%Y-%m-%dT%H:%M:%SZ").to_string();
    json!({"kid": kid, "reason": revocation.reason, "revokedAt": revoked_at})
}

fn discovery(issuer: &str, extras: &Extras, entries: &[&Entry]) -> String {
    let beside_issuer = || format!("{}/{JWKS}", issuer.trim_end_matches('/'));
    let signing = entries.iter().filter(|entry| entry.algorithm.usage() == Usage::Sig);
    let mut document = json!({
        "issuer": issuer,
        "jwks_uri": extras.jwks_uri.clone().unwrap_or_else(beside_issuer),
        "response_types_supported": ["id_token"],
        "subject_types_supported": ["public"],
        "id_token_signing_alg_values_supported": signing.map(|entry| entry.algorithm.name()).collect::<BTreeSet<_>>(),
    });
    if let Some(endpoint) = &extras.token_endpoint {
        document["token_endpoint"] = json!(endpoint);
        document["grant_types_supported"] = json!([CLIENT_CREDENTIALS, TOKEN_EXCHANGE]);
        document["token_endpoint_auth_methods_supported"] =
            json!(["client_secret_basic", "client_secret_post"]);
    }
    canonical(&document)
}
