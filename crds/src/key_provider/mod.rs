// Clippy takes the columns of `#[kube]` for repeated attributes.
#![allow(clippy::duplicated_attributes)]

mod remote;

use k8s_openapi::apimachinery::pkg::apis::meta::v1::LabelSelector;
use keywright_keys::Backend;
use kube::{CustomResource, KubeSchema};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

pub use self::remote::*;
use crate::{Conditions, schema};

/// Which backend holds the keys, and who may use it.
#[derive(CustomResource, Clone, Debug, PartialEq, Serialize, Deserialize, KubeSchema)]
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
#[x_kube(
    validation = Rule::new("has(self.vault) == (self.backend == 'vault')")
        .message("the block vault goes with backend: vault; give both or neither"),
    validation = Rule::new("has(self.awskms) == (self.backend == 'awskms')")
        .message("the block awskms goes with backend: awskms; give both or neither"),
    validation = Rule::new("has(self.gcpkms) == (self.backend == 'gcpkms')")
        .message("the block gcpkms goes with backend: gcpkms; give both or neither"),
    validation = Rule::new("has(self.azurekv) == (self.backend == 'azurekv')")
        .message("the block azurekv goes with backend: azurekv; give both or neither"),
    validation = Rule::new("!(self.backend in ['software', 'pkcs8', 'aes']) || !(has(self.adoptable) || has(self.limits) || has(self.checkEvery))")
        .message("adoptable, limits and checkEvery are for backends that hold keys outside the ledger; remove them")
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
    /// Keys that exist in the backend already, and the namespaces that may adopt them.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 256))]
    pub adoptable: Vec<Adoptable>,
    /// How fast each Keywright process may call the backend.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub limits: Option<Limits>,
    /// How often the backend is asked whether it answers and still has each key. Default: 2m.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(schema_with = "schema::duration")]
    pub check_every: Option<String>,
    /// The settings for Vault or OpenBao.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub vault: Option<VaultSettings>,
    /// The settings for AWS KMS.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub awskms: Option<AwsKmsSettings>,
    /// The settings for Google Cloud KMS.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub gcpkms: Option<GcpKmsSettings>,
    /// The settings for Azure Key Vault.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub azurekv: Option<AzureKvSettings>,
}

impl KeyProviderSpec {
    /// A provider of this backend with no settings.
    pub fn new(backend: Backend) -> Self {
        Self {
            backend,
            namespace_selector: None,
            adoptable: Vec::new(),
            limits: None,
            check_every: None,
            vault: None,
            awskms: None,
            gcpkms: None,
            azurekv: None,
        }
    }

    /// The name of the Secret that holds its credentials, unless it needs none.
    pub fn secret(&self) -> Option<&str> {
        Some(match self.backend {
            Backend::Vault => &self.vault.as_ref()?.auth.token_secret_ref.as_ref()?.name,
            Backend::AwsKms => &self.awskms.as_ref()?.auth.secret_ref.as_ref()?.name,
            Backend::GcpKms => &self.gcpkms.as_ref()?.auth.key_secret_ref.as_ref()?.name,
            Backend::AzureKv => {
                &self.azurekv.as_ref()?.auth.client_secret.as_ref()?.secret_ref.name
            }
            _ => return None,
        })
    }
}

/// Backend keys that one namespace may adopt.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Adoptable {
    /// The namespace.
    #[schemars(length(max = 63), pattern(schema::LABEL))]
    pub namespace: String,
    /// What its import.backendKey may be. A * at the end stands for any rest.
    #[schemars(
        length(min = 1, max = 256),
        inner(length(min = 1, max = 512), pattern("^[^*]*[*]?$"))
    )]
    pub keys: Vec<String>,
}

/// Rates of calls. The defaults are below each service's default quotas.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Limits {
    /// Signatures, encryptions and reads a second.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Option<i32>", range(min = 1, max = 100_000))]
    pub uses_per_second: Option<u32>,
    /// Keys made, disabled or destroyed a minute.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Option<i32>", range(min = 1, max = 100_000))]
    pub changes_per_minute: Option<u32>,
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
