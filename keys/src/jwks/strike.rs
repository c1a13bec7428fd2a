//! Removes revoked keys from files that are already published. This is for when the files cannot be
//! rendered again, as when the history is missing.

use std::collections::BTreeMap;

use serde_json::{Value, json};

use super::{Files, JWKS, PEM, REVOCATIONS, canonical, list_item, parse_set, pem_files, set};
use crate::{PublicKey, Revocation};

/// The files of a profile's ConfigMap or of a union, without the keys that have these kids. `None`
/// if they have none of them. It never adds a key.
pub fn without(files: &Files, revoked: &BTreeMap<String, Revocation>) -> Option<Files> {
    let (mut after, mut struck) = (files.clone(), BTreeMap::new());
    for (_, text) in after.iter_mut().filter(|(name, _)| name.ends_with(JWKS)) {
        let (gone, kept): (BTreeMap<_, _>, BTreeMap<_, _>) =
            parse_set(text).into_iter().partition(|(kid, _)| revoked.contains_key(kid));
        if !gone.is_empty() {
            *text = set(kept.values());
            struck.extend(gone);
        }
    }
    if struck.is_empty() {
        return None;
    }
    let jwks: Vec<Value> = struck.values().flat_map(|jwk| serde_json::from_str(jwk)).collect();
    let is_struck = |key: PublicKey| jwks.iter().any(|jwk| is_jwk_of(jwk, &key));
    after.retain(|name, text| !(pem_files::is_one(name) && key_in(text).is_some_and(is_struck)));
    if let Some(pem) = after.get_mut(PEM) {
        let blocks = pem.split_inclusive(END_OF_BLOCK);
        *pem = blocks.filter(|block| !key_in(block).is_some_and(is_struck)).collect();
    }
    if let Some(text) = after.get_mut(REVOCATIONS) {
        let list: Value = serde_json::from_str(text).unwrap_or_default();
        let items = list["revoked"].as_array().into_iter().flatten();
        let mut items: BTreeMap<&str, Value> =
            items.filter_map(|item| Some((item["kid"].as_str()?, item.clone()))).collect();
        for (kid, revocation) in revoked.iter().filter(|(kid, _)| struck.contains_key(*kid)) {
            items.entry(kid).or_insert_with(|| list_item(kid, revocation));
        }
        *text = canonical(&json!({"revoked": items.values().collect::<Vec<_>>()}));
    }
    Some(after)
}

/// The JWKs in the files of a ConfigMap, by kid.
pub fn by_kid(files: &Files) -> BTreeMap<String, String> {
    let sets = files.iter().filter(|(name, _)| name.ends_with(JWKS));
    sets.flat_map(|(_, set)| parse_set(set)).collect()
}

fn is_jwk_of(jwk: &Value, key: &PublicKey) -> bool {
    key.jwk().iter().all(|(name, value)| jwk[*name] == **value)
}

const END_OF_BLOCK: &str = "-----END PUBLIC KEY-----\n";

fn key_in(block: &str) -> Option<PublicKey> {
    let (_, spki) = der::pem::decode_vec(block.as_bytes()).ok()?;
    PublicKey::from_spki(spki).ok()
}
