//! The settings of the backends that are reached over the network.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::schema;

/// A transit engine in Vault or OpenBao.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct VaultSettings {
    /// The server's URL, such as `https://vault.example.com:8200`.
    #[schemars(length(max = 512), pattern(schema::URL))]
    pub address: String,
    /// Where the transit engine is mounted. Default: transit.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 256), pattern(PATH))]
    pub mount: Option<String>,
    /// The Vault namespace of the engine and of the login.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 256), pattern(PATH))]
    pub namespace: Option<String>,
    /// The certificate authorities to trust in place of the system's, as PEM or its base64.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 262_144))]
    pub ca_bundle: Option<String>,
    /// How to log in. Give exactly one way.
    pub auth: VaultAuth,
    /// How the signers log in, with fewer rights than the operator. Default: as auth.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub signer_auth: Option<VaultAuth>,
}

/// A way to log in to Vault.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[schemars(extend("minProperties" = 1, "maxProperties" = 1))]
pub struct VaultAuth {
    /// A Vault token. It is renewed if it can be.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub token_secret_ref: Option<CredentialRef>,
    /// Vault's Kubernetes auth method.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub kubernetes: Option<VaultKubernetesAuth>,
}

/// A login with the pod's ServiceAccount token.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct VaultKubernetesAuth {
    /// The role to log in as.
    #[schemars(length(min = 1, max = 512))]
    pub role: String,
    /// Where the auth method is mounted. Default: kubernetes.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 256), pattern(PATH))]
    pub mount: Option<String>,
    /// The file with the token. Default: the pod's own ServiceAccount token.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 512))]
    pub token_file: Option<String>,
}

/// AWS KMS in one region of one account.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct AwsKmsSettings {
    /// The region, such as eu-west-1.
    #[schemars(length(max = 63), pattern(schema::LABEL))]
    pub region: String,
    /// The URL of KMS, in place of the region's.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 512), pattern(schema::URL))]
    pub endpoint: Option<String>,
    /// The URL of STS, in place of the region's.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 512), pattern(schema::URL))]
    pub sts_endpoint: Option<String>,
    /// The certificate authorities to trust in place of the system's, as PEM or its base64.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 262_144))]
    pub ca_bundle: Option<String>,
    /// How long AWS keeps a destroyed key before deleting it. Default: 30.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 7, max = 30))]
    pub deletion_window_days: Option<i32>,
    /// The key policy of new keys, as JSON. Default: AWS's own, which leaves access to IAM.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 32_768))]
    pub key_policy: Option<String>,
    /// How to log in. Give exactly one way.
    pub auth: AwsAuth,
    /// How the signers log in, with fewer rights than the operator. Default: as auth.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub signer_auth: Option<AwsAuth>,
}

/// A way to log in to AWS.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[schemars(extend("minProperties" = 1, "maxProperties" = 1))]
pub struct AwsAuth {
    /// A Secret with AWS_ACCESS_KEY_ID, AWS_SECRET_ACCESS_KEY and, if there is one,
    /// AWS_SESSION_TOKEN.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub secret_ref: Option<CredentialsRef>,
    /// IAM roles for service accounts (IRSA).
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub web_identity: Option<AwsWebIdentity>,
    /// EKS Pod Identity.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub pod_identity: Option<Ambient>,
}

/// A role that is assumed with a ServiceAccount token.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct AwsWebIdentity {
    /// The role. Default: the pod's AWS_ROLE_ARN.
    #[serde(default, skip_serializing_if = "Option::is_none", rename = "roleARN")]
    #[schemars(length(min = 1, max = 512))]
    pub role_arn: Option<String>,
    /// The file with the token. Default: the pod's AWS_WEB_IDENTITY_TOKEN_FILE.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 512))]
    pub token_file: Option<String>,
}

/// One key ring in Google Cloud KMS.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct GcpKmsSettings {
    /// The key ring, as projects/PROJECT/locations/LOCATION/keyRings/NAME. It must exist.
    #[schemars(length(max = 256), pattern(KEY_RING))]
    pub key_ring: String,
    /// Whether new keys have the protection level HSM.
    #[serde(default)]
    pub hsm: bool,
    /// How long Google keeps a destroyed key before deleting it. Default: Google's own, 30.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1, max = 120))]
    pub deletion_window_days: Option<i32>,
    /// The URL of the service. Default: `https://cloudkms.googleapis.com`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 512), pattern(schema::URL))]
    pub endpoint: Option<String>,
    /// The certificate authorities to trust in place of the system's, as PEM or its base64.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 262_144))]
    pub ca_bundle: Option<String>,
    /// How to log in. Give exactly one way.
    pub auth: GcpAuth,
    /// How the signers log in, with fewer rights than the operator. Default: as auth.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub signer_auth: Option<GcpAuth>,
}

/// A way to log in to Google Cloud.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[schemars(extend("minProperties" = 1, "maxProperties" = 1))]
pub struct GcpAuth {
    /// A service account's JSON key.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub key_secret_ref: Option<CredentialRef>,
    /// Workload Identity Federation for GKE.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub gke: Option<Ambient>,
    /// Workload Identity Federation from any other cluster.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub federation: Option<GcpFederation>,
}

/// A ServiceAccount token that is exchanged for Google's.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct GcpFederation {
    /// The pool's provider, as //iam.googleapis.com/projects/NUMBER/locations/global/workloadIdenti
    /// tyPools/POOL/providers/NAME.
    #[schemars(length(min = 1, max = 512))]
    pub audience: String,
    /// The file with a projected token for that audience.
    #[schemars(length(min = 1, max = 512))]
    pub token_file: String,
    /// Where it is exchanged. Default: `https://sts.googleapis.com/v1/token`.
    #[serde(default, skip_serializing_if = "Option::is_none", rename = "tokenURL")]
    #[schemars(length(max = 512), pattern(schema::URL))]
    pub token_url: Option<String>,
}

/// One Azure key vault or managed HSM.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct AzureKvSettings {
    /// The vault's URL, such as `https://example.vault.azure.net`.
    #[serde(rename = "vaultURL")]
    #[schemars(length(max = 512), pattern(schema::TLS_URL))]
    pub vault_url: String,
    /// Whether new keys are made in an HSM, which needs a Premium vault or a managed HSM.
    #[serde(default)]
    pub hsm: bool,
    /// Gives keys an expiry date this far ahead, which is moved on while they are needed.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 7, max = 3650))]
    pub expiry_days: Option<i32>,
    /// How long a key may be unknown to another region. Default: 6m for a managed HSM, else 0s.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(schema_with = "schema::duration")]
    pub replication_lag: Option<String>,
    /// The URL of Microsoft Entra. Default: the pod's AZURE_AUTHORITY_HOST, or else that of the
    /// public cloud.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 512), pattern(schema::TLS_URL))]
    pub authority_host: Option<String>,
    /// The certificate authorities to trust in place of the system's, as PEM or its base64.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 262_144))]
    pub ca_bundle: Option<String>,
    /// How to log in. Give exactly one way.
    pub auth: AzureAuth,
    /// How the signers log in, with fewer rights than the operator. Default: as auth.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub signer_auth: Option<AzureAuth>,
}

/// A way to log in to Azure.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[schemars(extend("minProperties" = 1, "maxProperties" = 1))]
pub struct AzureAuth {
    /// An application's secret.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub client_secret: Option<AzureClientSecret>,
    /// Microsoft Entra Workload ID.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub workload_identity: Option<AzureWorkloadIdentity>,
}

/// An application and its secret.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct AzureClientSecret {
    /// The directory.
    #[serde(rename = "tenantID")]
    #[schemars(length(min = 1, max = 512))]
    pub tenant_id: String,
    /// The application.
    #[serde(rename = "clientID")]
    #[schemars(length(min = 1, max = 512))]
    pub client_id: String,
    /// Its secret.
    pub secret_ref: CredentialRef,
}

/// An identity that trusts a ServiceAccount token.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct AzureWorkloadIdentity {
    /// The directory. Default: the pod's AZURE_TENANT_ID.
    #[serde(default, skip_serializing_if = "Option::is_none", rename = "tenantID")]
    #[schemars(length(min = 1, max = 512))]
    pub tenant_id: Option<String>,
    /// The identity. Default: the pod's AZURE_CLIENT_ID.
    #[serde(default, skip_serializing_if = "Option::is_none", rename = "clientID")]
    #[schemars(length(min = 1, max = 512))]
    pub client_id: Option<String>,
    /// The file with the token. Default: the pod's AZURE_FEDERATED_TOKEN_FILE.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 512))]
    pub token_file: Option<String>,
}

/// One entry of an Opaque Secret in the operator's namespace.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct CredentialRef {
    /// The Secret's name.
    #[schemars(length(max = 253), pattern(schema::NAME))]
    pub name: String,
    /// The entry's key.
    #[schemars(length(min = 1, max = 253))]
    pub key: String,
}

/// An Opaque Secret in the operator's namespace.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct CredentialsRef {
    /// The Secret's name.
    #[schemars(length(max = 253), pattern(schema::NAME))]
    pub name: String,
}

/// The identity that the platform gives the pod. It has no settings: write {}.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Ambient {}

/// No part begins with a dot, so none leads out of its folder.
const PATH: &str = r"^/?[\w-][\w.-]*(/[\w-][\w.-]*)*/?$";
const KEY_RING: &str = r"^projects/[a-z0-9][a-z0-9.:-]*/locations/[a-z0-9-]+/keyRings/[\w-]{1,63}$";
