//! The inventory as CycloneDX 1.6: one component for each algorithm, and one for each version.

use std::collections::BTreeSet;

use keywright_crds::rules::without_nulls;
use keywright_keys::{Algorithm, Family, Timestamp, Usage};
use serde_json::{Value, json};

use super::Item;

pub(super) fn document(items: &[Item], now: Timestamp) -> Value {
    let in_use: BTreeSet<&str> = items.iter().map(|item| item.version.algorithm.as_str()).collect();
    let components = in_use.into_iter().map(algorithm).chain(items.iter().map(key));
    let tool =
        json!({"type": "application", "name": "keywright", "version": env!("CARGO_PKG_VERSION")});
    json!({
        "bomFormat": "CycloneDX",
        "specVersion": "1.6",
        "version": 1,
        "metadata": {"timestamp": format!("{now:.0}"), "tools": {"components": [tool]}},
        "components": components.map(|it| without_nulls(&it)).collect::<Vec<_>>(),
    })
}

fn algorithm(name: &str) -> Value {
    let primitive = match name.parse::<Algorithm>() {
        Ok(known) if known.family() == Family::Hmac => "mac",
        Ok(known) if known.family() == Family::Aes => "ae",
        Ok(known) if known.is_symmetric() => "other",
        Ok(known) if known.usage() == Usage::Sig => "signature",
        Ok(_) => "pke",
        Err(_) => "unknown",
    };
    json!({
        "type": "cryptographic-asset",
        "bom-ref": format!("algorithm/{name}"),
        "name": name,
        "cryptoProperties": {"assetType": "algorithm", "algorithmProperties": {"primitive": primitive}},
    })
}

fn key(item: &Item) -> Value {
    let Item { namespace, key_object, version, .. } = item;
    let state = match item.state() {
        "Active" => "active",
        "Standby" => "pre-activation",
        "Deleted" => "suspended",
        "Revoked" if version.revocation_reason.as_deref() == Some("compromised") => "compromised",
        _ if version.state != "Retained" && version.private_part == "Destroyed" => "destroyed",
        _ => "deactivated",
    };
    let facts = [
        ("state", item.state().to_owned()),
        ("privatePart", version.private_part.clone()),
        ("provider", version.provider.clone()),
        ("imported", version.imported.to_string()),
        ("exported", item.exported.to_string()),
    ];
    let lists = [("sharedWith", &item.shared_with), ("violation", &item.violations)];
    let lists =
        lists.into_iter().flat_map(|(name, all)| all.iter().map(move |it| (name, it.clone())));
    let facts = facts
        .into_iter()
        .chain(version.thumbprint.clone().map(|it| ("thumbprint", it)))
        .chain(lists);
    let properties =
        facts.map(|(name, value)| json!({"name": format!("keywright:{name}"), "value": value}));
    json!({
        "type": "cryptographic-asset",
        "bom-ref": format!("key/{namespace}/{key_object}/{}", version.id),
        "group": format!("{namespace}/{key_object}"),
        "name": version.key_id,
        "version": version.version.to_string(),
        "cryptoProperties": {
            "assetType": "related-crypto-material",
            "relatedCryptoMaterialProperties": {
                "type": if version.thumbprint.is_some() { "private-key" } else { "secret-key" },
                "id": version.id,
                "state": state,
                "algorithmRef": format!("algorithm/{}", version.algorithm),
                "creationDate": item.created_at,
                "activationDate": version.valid_from,
                "expirationDate": version.revoked_at.as_ref().or(version.expires_at.as_ref()),
                "size": item.bits,
                "securedBy": {"mechanism": version.key_id.split(':').next()},
            },
        },
        "properties": properties.collect::<Vec<_>>(),
    })
}
