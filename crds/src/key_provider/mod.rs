// Clippy takes the columns of `#[kube]` for repeated attributes.
#![allow(clippy::duplicated_attributes)]

mod devices;
mod remote;
mod sealing;

use std::collections::BTreeMap;

use k8s_openapi::apimachinery::pkg::apis::meta::v1::LabelSelector;
use keywright_keys::Backend;
use kube::{CustomResource, KubeSchema};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

pub use self::{devices::*, remote::*, sealing::*};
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
    validation = Rule::new("!has(self.keks) || self.backend in ['software', 'pkcs8', 'aes']")
        .message("keks is for the backends software, pkcs8 and aes, which keep keys in the ledger; remove it"),
    validation = Rule::new("has(self.vault) == (self.backend == 'vault')")
        .message("the block vault goes with backend: vault; give both or neither"),
    validation = Rule::new("has(self.awskms) == (self.backend == 'awskms')")
        .message("the block awskms goes with backend: awskms; give both or neither"),
    validation = Rule::new("has(self.gcpkms) == (self.backend == 'gcpkms')")
        .message("the block gcpkms goes with backend: gcpkms; give both or neither"),
    validation = Rule::new("has(self.azurekv) == (self.backend == 'azurekv')")
        .message("the block azurekv goes with backend: azurekv; give both or neither"),
    validation = Rule::new("has(self.pkcs11) == (self.backend == 'pkcs11')")
        .message("the block pkcs11 goes with backend: pkcs11; give both or neither"),
    validation = Rule::new("has(self.smartcardhsm) == (self.backend == 'smartcardhsm')")
        .message("the block smartcardhsm goes with backend: smartcardhsm; give both or neither"),
    validation = Rule::new("has(self.yubikey) == (self.backend == 'yubikey')")
        .message("the block yubikey goes with backend: yubikey; give both or neither"),
    validation = Rule::new("!has(self.tpm2) || self.backend == 'tpm2'")
        .message("the block tpm2 goes with backend: tpm2; remove it"),
    validation = Rule::new("self.backend in ['pkcs11', 'smartcardhsm', 'yubikey', 'tpm2'] || !(has(self.nodeSelector) || has(self.lostDevices))")
        .message("nodeSelector and lostDevices are for pkcs11, smartcardhsm, yubikey and tpm2; remove them"),
    validation = Rule::new("!(self.backend in ['pkcs11', 'smartcardhsm', 'yubikey', 'tpm2']) || !has(self.limits)")
        .message("a device works at its own pace; remove limits"),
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
    /// Key encryption keys, which seal the keys in the ledger. Any one of them opens them.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 8))]
    pub keks: Vec<KekSpec>,
    /// The nodes whose devices are used, and whose agents get the PIN. Empty means
    /// every node that has an agent.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub node_selector: Option<LabelSelector>,
    /// The ids of devices that are gone for good. They are not used, and their keys count as deleted.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 256), inner(length(min = 1, max = 256)))]
    pub lost_devices: Vec<String>,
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
    /// The settings for a PKCS#11 HSM.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub pkcs11: Option<Pkcs11Settings>,
    /// The settings for SmartCard-HSMs.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub smartcardhsm: Option<SmartCardHsmSettings>,
    /// The settings for YubiKeys.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub yubikey: Option<YubiKeySettings>,
    /// The settings for TPMs.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub tpm2: Option<Tpm2Settings>,
}

impl KeyProviderSpec {
    /// A provider of this backend with no settings.
    pub fn new(backend: Backend) -> Self {
        Self {
            backend,
            namespace_selector: None,
            keks: Vec::new(),
            node_selector: None,
            lost_devices: Vec::new(),
            adoptable: Vec::new(),
            limits: None,
            check_every: None,
            vault: None,
            awskms: None,
            gcpkms: None,
            azurekv: None,
            pkcs11: None,
            smartcardhsm: None,
            yubikey: None,
            tpm2: None,
        }
    }

    /// The spec as a signer uses it: with `signerAuth`, if it has that, in the place of `auth`.
    pub fn for_signer(mut self) -> Self {
        fn prefer<T>(auth: &mut T, signer_auth: &mut Option<T>) {
            signer_auth.take().into_iter().for_each(|own| *auth = own);
        }
        self.vault.iter_mut().for_each(|it| prefer(&mut it.auth, &mut it.signer_auth));
        self.awskms.iter_mut().for_each(|it| prefer(&mut it.auth, &mut it.signer_auth));
        self.gcpkms.iter_mut().for_each(|it| prefer(&mut it.auth, &mut it.signer_auth));
        self.azurekv.iter_mut().for_each(|it| prefer(&mut it.auth, &mut it.signer_auth));
        self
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
            Backend::Tpm2 => &self.tpm2.as_ref()?.owner_password_secret_ref.as_ref()?.name,
            _ => &self.pin()?.name,
        })
    }

    /// Where its devices' PIN is, if they have one.
    pub fn pin(&self) -> Option<&CredentialRef> {
        Some(match self.backend {
            Backend::Pkcs11 => &self.pkcs11.as_ref()?.pin_secret_ref,
            Backend::SmartCardHsm => &self.smartcardhsm.as_ref()?.pin_secret_ref,
            Backend::YubiKey => &self.yubikey.as_ref()?.pin_secret_ref,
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

/// Rates of calls. Each backend has defaults of its own.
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
    #[serde(flatten)]
    #[allow(missing_docs)]
    pub sealing: SealingStatus,
    /// The algorithms that the backend has.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub algorithms: Vec<String>,
    /// The devices that agents offer for it, at most 256. Those in trouble come first.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub devices: Vec<DeviceStatus>,
}

/// One device, as one node reaches it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct DeviceStatus {
    /// What versions and spec.lostDevices name it by.
    pub id: String,
    /// The node whose agent offers it.
    pub node: String,
    /// Maker, model and firmware.
    pub model: String,
    /// Whether it answers and is open.
    pub ready: bool,
    /// Why it is not ready.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub message: Option<String>,
    /// The algorithms that it has.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub algorithms: Vec<String>,
    /// What else it says of itself.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub details: BTreeMap<String, String>,
}
