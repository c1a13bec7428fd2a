use k8s_openapi::apimachinery::pkg::apis::meta::v1::LabelSelector;
use keywright_keys::Backend;
use kube::CustomResource;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{Conditions, schema};

/// Which backend holds the keys, and who may use it.
#[derive(CustomResource, Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[kube(
    group = "keywright.dev",
    version = "v1",
    kind = "KeyProvider",
    doc = "A KeyProvider is a place where keys live.",
    shortname = "kwp",
    category = "keywright",
    status = "KeyProviderStatus",
    printcolumn(name = "Backend", type_ = "string", json_path = ".spec.backend"),
    printcolumn(
        name = "Ready",
        type_ = "string",
        json_path = ".status.conditions[?(@.type=='Ready')].status"
    ),
    printcolumn(
        name = "Status",
        type_ = "string",
        json_path = ".status.conditions[?(@.type=='Ready')].reason"
    ),
    printcolumn(name = "Age", type_ = "date", json_path = ".metadata.creationTimestamp")
)]
#[serde(rename_all = "camelCase")]
pub struct KeyProviderSpec {
    /// The kind of backend. software holds any key, pkcs8 only asymmetric ones and aes only
    /// symmetric ones, all three in the ledger. Immutable.
    #[schemars(schema_with = "schema::backend")]
    pub backend: Backend,
    /// The namespaces whose KeyObjects may make keys here. Empty means every namespace.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub namespace_selector: Option<LabelSelector>,
}

impl KeyProviderSpec {
    /// A provider of this backend with no settings.
    pub fn new(backend: Backend) -> Self {
        Self { backend, namespace_selector: None }
    }
}

/// Whether the backend answers, and what it has.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct KeyProviderStatus {
    #[serde(flatten)]
    #[allow(missing_docs)]
    pub health: Conditions,
    /// The algorithms that the backend has.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub algorithms: Vec<String>,
}
