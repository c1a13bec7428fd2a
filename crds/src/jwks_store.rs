// Clippy takes the columns of `#[kube]` for repeated attributes.
#![allow(clippy::duplicated_attributes)]

use k8s_openapi::apimachinery::pkg::apis::meta::v1::LabelSelector;
use kube::{CustomResource, KubeSchema};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{AwsAuth, AzureAuth, Conditions, GcpAuth, schema};

/// A bucket that gets the JWKS of the profiles that name it.
#[derive(CustomResource, Clone, Debug, PartialEq, Serialize, Deserialize, KubeSchema)]
#[kube(
    group = "keywright.dev",
    version = "v1",
    kind = "JWKSStore",
    root = "JwksStore",
    doc = "A JWKSStore publishes key sets to a bucket, and shares an issuer among clusters.",
    shortname = "kwj",
    category = "keywright",
    status = "JwksStoreStatus",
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
    printcolumn(name = "URL", type_ = "string", json_path = ".spec.publicURL"),
    printcolumn(name = "Age", type_ = "date", json_path = ".metadata.creationTimestamp"),
    printcolumn(name = "Identity", type_ = "string", json_path = ".status.identity", priority = 1)
)]
#[x_kube(
    validation = Rule::new("[has(self.s3), has(self.gcs), has(self.azureBlob)].filter(it, it).size() == 1")
        .message("give exactly one of s3, gcs and azureBlob"),
    validation = Rule::new("has(self.cluster) || !has(self.peers) || size(self.peers) == 0")
        .message("with peers, give this cluster's own name in cluster")
)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct JwksStoreSpec {
    /// A bucket of Amazon S3, or of a server with its API.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub s3: Option<S3Settings>,
    /// A bucket of Google Cloud Storage.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub gcs: Option<GcsSettings>,
    /// A container of Azure Blob Storage.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub azure_blob: Option<AzureBlobSettings>,
    /// Where verifiers read the bucket. A profile's issuer is this, its namespace and its name.
    #[serde(rename = "publicURL")]
    #[schemars(length(max = 512), pattern(schema::URL))]
    pub public_url: String,
    /// The max-age of Cache-Control, up to 1d. It adds to publishAhead. Default: 5m.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(schema_with = "schema::duration")]
    pub max_age: Option<String>,
    /// The namespaces whose profiles may publish here. Empty means every namespace.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub namespace_selector: Option<LabelSelector>,
    /// This cluster's name among its peers.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 63), pattern(schema::LABEL))]
    pub cluster: Option<String>,
    /// The other clusters that publish here. Their profiles and ours of the same name are one issuer.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 16))]
    pub peers: Vec<PeerSpec>,
}

/// Another cluster that publishes to a JWKSStore of the same name.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct PeerSpec {
    /// Its spec.cluster.
    #[schemars(length(max = 63), pattern(schema::LABEL))]
    pub name: String,
    /// Its status.identity.
    #[schemars(length(min = 1, max = 128))]
    pub identity: String,
    /// The namespaces in which it is trusted, or *.
    #[schemars(
        length(min = 1, max = 1024),
        inner(length(max = 63), pattern(schema::LABEL_OR_STAR))
    )]
    pub namespaces: Vec<String>,
}

/// A bucket of Amazon S3.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct S3Settings {
    /// The bucket's name. It must exist.
    #[schemars(length(min = 3, max = 222), pattern(BUCKET))]
    pub bucket: String,
    /// The region, such as eu-west-1.
    #[schemars(length(max = 63), pattern(schema::LABEL))]
    pub region: String,
    /// The URL of the server, in place of the region's. The bucket's name is put after it.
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
    /// How to log in. Give exactly one way.
    pub auth: AwsAuth,
}

/// A bucket of Google Cloud Storage.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct GcsSettings {
    /// The bucket's name. It must exist.
    #[schemars(length(min = 3, max = 222), pattern(BUCKET))]
    pub bucket: String,
    /// The URL of the service. Default: `https://storage.googleapis.com`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 512), pattern(schema::URL))]
    pub endpoint: Option<String>,
    /// The certificate authorities to trust in place of the system's, as PEM or its base64.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 262_144))]
    pub ca_bundle: Option<String>,
    /// How to log in. Give exactly one way.
    pub auth: GcpAuth,
}

/// A container of Azure Blob Storage.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct AzureBlobSettings {
    /// The storage account's name.
    #[schemars(pattern("^[a-z0-9]{3,24}$"))]
    pub account: String,
    /// The container's name, such as keys or $web. It must exist.
    #[schemars(length(min = 3, max = 63), pattern("^[$a-z0-9][-a-z0-9]*$"))]
    pub container: String,
    /// The account's URL. Default: `https://ACCOUNT.blob.core.windows.net`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 512), pattern(schema::URL))]
    pub endpoint: Option<String>,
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
}

/// Whether the bucket can be written, and who this cluster is to its peers.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct JwksStoreStatus {
    #[serde(flatten)]
    #[allow(missing_docs)]
    pub health: Conditions,
    /// The public key that signs what this cluster writes. Peers list it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub identity: Option<String>,
    /// The identities that still sign too, until every peer lists the present one.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub former_identities: Vec<String>,
}

/// A JWKSStore that a profile publishes to.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct StoreRef {
    /// Its name.
    #[schemars(length(max = 253), pattern(schema::NAME))]
    pub name: String,
}

/// What a JWKSStore has of a profile, as it was read back.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct ProfileStore {
    /// The JWKSStore.
    pub name: String,
    /// Where verifiers find jwks.json and .well-known/openid-configuration.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub url: Option<String>,
    /// Published, Publishing, Leaving, or the reason why it cannot be written.
    pub state: String,
    /// The peers that have this profile too.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub peers: Vec<String>,
    /// Each revoked kid that the store or a peer still has, up to 20.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub still_has: Vec<RevokedKeyInStore>,
}

/// A revoked key that is still published.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct RevokedKeyInStore {
    /// Its kid.
    pub kid: String,
    /// The peer that has it. With none, it is the store's jwks.json.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub peer: Option<String>,
}

const BUCKET: &str = "^[a-z0-9][-_.a-z0-9]*[a-z0-9]$";
