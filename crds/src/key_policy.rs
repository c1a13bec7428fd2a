// Clippy takes the columns of `#[kube]` for repeated attributes.
#![allow(clippy::duplicated_attributes)]

use k8s_openapi::apimachinery::pkg::apis::meta::v1::LabelSelector;
use keywright_keys::Algorithm;
use kube::CustomResource;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{Conditions, schema};

/// Limits on the KeyObjects and SigningProfiles of some namespaces.
#[derive(CustomResource, Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[kube(
    group = "keywright.dev",
    version = "v1",
    kind = "KeyPolicy",
    plural = "keypolicies",
    doc = "A KeyPolicy forbids weak settings. Every policy that selects a namespace applies.",
    shortname = "kwpol",
    category = "keywright",
    status = "KeyPolicyStatus",
    printcolumn(
        name = "Ready",
        type_ = "string",
        json_path = ".status.conditions[?(@.type=='Ready')].status"
    ),
    printcolumn(name = "Action", type_ = "string", json_path = ".spec.action"),
    printcolumn(name = "Violations", type_ = "integer", json_path = ".status.violations"),
    printcolumn(name = "Age", type_ = "date", json_path = ".metadata.creationTimestamp")
)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct KeyPolicySpec {
    /// The namespaces that it applies to. Empty means every namespace.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub namespace_selector: Option<LabelSelector>,
    /// Deny refuses a new violation. Warn only reports it.
    #[serde(default)]
    pub action: PolicyAction,
    /// The algorithms that keys may have, those that encrypt included. Empty allows any.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(schema_with = "schema::algorithms")]
    pub algorithms: Vec<Algorithm>,
    /// The least size of an RSA key.
    #[serde(rename = "minRSABits", default, skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Option<i32>", range(min = 2048, max = 4096))]
    pub min_rsa_bits: Option<u32>,
    /// The KeyProviders that may make keys. Empty allows any.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 64), inner(length(max = 253), pattern(schema::NAME)))]
    pub providers: Vec<String>,
    /// The longest that a version may stay active. It also forbids whatever can delay a rotation
    /// for longer, such as suspend.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(schema_with = "schema::duration")]
    pub max_rotation_period: Option<String>,
    /// The most that a profile's token.maxTTL may be.
    #[serde(rename = "maxTTL", default, skip_serializing_if = "Option::is_none")]
    #[schemars(schema_with = "schema::duration")]
    pub max_ttl: Option<String>,
    /// false forbids export.
    #[serde(default = "yes")]
    pub allow_export: bool,
    /// false forbids importing and adopting keys.
    #[serde(default = "yes")]
    pub allow_import: bool,
    /// false forbids shareWith and shareSigningWith.
    #[serde(default = "yes")]
    pub allow_sharing: bool,
    /// The most KeyObjects in each namespace.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Option<i32>", range(min = 0))]
    pub max_key_objects: Option<u32>,
}

/// What a violation leads to.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[allow(missing_docs)]
#[non_exhaustive]
pub enum PolicyAction {
    #[default]
    Deny,
    Warn,
}

/// Who breaks it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct KeyPolicyStatus {
    #[serde(flatten)]
    #[allow(missing_docs)]
    pub health: Conditions,
    /// How many KeyObjects and SigningProfiles break it.
    #[serde(default)]
    pub violations: i64,
    /// The first 20 of them.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub violators: Vec<String>,
}

fn yes() -> bool {
    true
}
