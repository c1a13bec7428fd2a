//! The schemas of fields whose Rust type does not say enough, built from the model's own lists.

use k8s_openapi::apiextensions_apiserver::pkg::apis::apiextensions::v1::{
    CustomResourceDefinition, JSON,
};
use keywright_keys::{Algorithm, Backend, Duration, KeyId};
use schemars::{Schema, SchemaGenerator, json_schema};
use serde_json::json;

/// Makes an object without status read as in progress. kstatus would call it healthy.
pub(crate) fn finish(mut definition: CustomResourceDefinition) -> CustomResourceDefinition {
    let schemas = definition.spec.versions.iter_mut().flat_map(|version| &mut version.schema);
    let properties = schemas
        .flat_map(|schema| &mut schema.open_api_v3_schema)
        .flat_map(|root| &mut root.properties);
    for status in properties.filter_map(|properties| properties.get_mut("status")) {
        status.default = Some(JSON(json!({"observedGeneration": -1})));
    }
    definition
}

pub(crate) fn duration(_: &mut SchemaGenerator) -> Schema {
    duration_or(None)
}

pub(crate) fn duration_or_never(_: &mut SchemaGenerator) -> Schema {
    duration_or(Some("never"))
}

pub(crate) fn duration_or_forever(_: &mut SchemaGenerator) -> Schema {
    duration_or(Some("forever"))
}

/// A bare number gets past the type, so that it is refused with advice.
///
/// Before 1.34, Kubernetes ignores `maxLength` when it estimates what a rule on such a field costs,
/// and refuses `self.matches(…)` as too dear. It takes the same test written as `matches(self, …)`.
/// `maxLength` is enforced on every version, and so bounds the real cost.
fn duration_or(endless: Option<&str>) -> Schema {
    let pattern =
        endless.map(|word| format!("^ *(?i:{word}) *$|")).unwrap_or_default() + Duration::PATTERN;
    let word = endless.map(|word| format!(", or {word}")).unwrap_or_default();
    json_schema!({
        "x-kubernetes-int-or-string": true,
        "maxLength": 64,
        "x-kubernetes-validations": [{
            "rule": format!("type(self) == string && matches(self, '{pattern}')"),
            "message": format!(
                "InvalidDuration: write a number and a unit, such as 45s, 3m (minutes), 1h30m, 1.5h, \
                 2w or 90d (months and years in days: 30d, 365d){word}"
            ),
        }],
    })
}

/// Each rule holds back when an earlier one fails, so that exactly one reason is given.
pub(crate) fn key_id(_: &mut SchemaGenerator) -> Schema {
    let too_long = format!("size(self) > {}", KeyId::MAX_LENGTH);
    let part = r"[^:\s\pZ\v\x85]+";
    let backend = format!("^(?i:{}):", Backend::names("|"));
    let max_name = KeyId::MAX_NAME_LENGTH;
    json_schema!({
        "type": "string",
        "x-kubernetes-validations": [
            {
                "rule": format!("!({too_long})"),
                "message": format!("KeyIDTooLong: shorten the Key ID to {} characters", KeyId::MAX_LENGTH),
            },
            {
                "rule": format!("{too_long} || self.matches(r'^{part}:{part}$')"),
                "message": "InvalidKeyIDFormat: write backend:keyname with one colon and no white space, such as software:api",
            },
            {
                "rule": format!("{too_long} || !self.matches(r'^{part}:{part}$') || self.matches('{backend}')"),
                "message": format!("InvalidBackendType: the part before the colon must be one of {}", Backend::names(", ")),
            },
            {
                "rule": format!("{too_long} || !self.matches(r'{backend}{part}$') || self.matches(r':[\\w-]{{1,{max_name}}}$')"),
                "message": format!("InvalidKeyName: the part after the colon must be at most {max_name} letters, digits, _ and -"),
            },
        ],
    })
}

pub(crate) fn backend(_: &mut SchemaGenerator) -> Schema {
    json_schema!({
        "type": "string",
        "enum": Backend::ALL,
        "x-kubernetes-validations": [{
            "rule": "self == oldSelf",
            "message": "backend is immutable; create another KeyProvider and point KeyObjects at it",
        }],
    })
}

pub(crate) fn algorithm(_: &mut SchemaGenerator) -> Schema {
    let names: Vec<&str> =
        Algorithm::ALL.iter().map(|algorithm| algorithm.name()).chain(["Ed25519"]).collect();
    json_schema!({"type": "string", "enum": names, "maxLength": 16})
}

pub(crate) fn algorithms(generator: &mut SchemaGenerator) -> Schema {
    json_schema!({"type": "array", "maxItems": 32, "items": algorithm(generator)})
}

/// A DNS label, as namespaces and tenants are.
pub(crate) const LABEL: &str = "^[a-z0-9]([-a-z0-9]*[a-z0-9])?$";
pub(crate) const LABEL_OR_STAR: &str = "^([*]|[a-z0-9]([-a-z0-9]*[a-z0-9])?)$";
/// What may be a label's value, and part of a ConfigMap's key.
pub(crate) const WORD: &str = "^[a-zA-Z0-9]([-_a-zA-Z0-9]*[a-zA-Z0-9])?$";
/// An entry of a Secret.
pub(crate) const DATA_KEY: &str = "^[-._a-zA-Z0-9]+$";
/// A DNS subdomain, as the names of objects are.
pub(crate) const NAME: &str = "^[a-z0-9]([-a-z0-9]*[a-z0-9])?([.][a-z0-9]([-a-z0-9]*[a-z0-9])?)*$";
/// No user, password, query or fragment.
pub(crate) const URL: &str = r"^https?://[^\s/?#@]+(/[^\s?#]*)?$";
pub(crate) const TLS_URL: &str = r"^https://[^\s/?#@]+/?$";
