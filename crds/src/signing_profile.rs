use std::collections::BTreeMap;

use k8s_openapi::apimachinery::pkg::apis::meta::v1::LabelSelector;
use keywright_keys::{Algorithm, KidRule, profile::Compliance};
use kube::{CustomResource, KubeSchema};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{CertificatesSpec, Conditions, ProfileStore, StoreRef, schema};

/// Which key signs, and what verifiers see.
#[derive(CustomResource, Clone, Debug, PartialEq, Serialize, Deserialize, KubeSchema)]
#[kube(
    group = "keywright.dev",
    version = "v1",
    kind = "SigningProfile",
    namespaced,
    doc = "A SigningProfile chooses the key that signs and publishes a JWKS ConfigMap.",
    shortname = "kws",
    category = "keywright",
    status = "SigningProfileStatus",
    printcolumn(name = "Ready", type_ = "string", json_path = ".status.conditions[?(@.type=='Ready')].status"),
    printcolumn(name = "Status", type_ = "string", json_path = ".status.conditions[?(@.type=='Ready')].reason"),
    printcolumn(name = "Signs with", type_ = "string", json_path = ".status.signingKey.keyID"),
    printcolumn(name = "ConfigMap", type_ = "string", json_path = ".status.configMap"),
    printcolumn(name = "Age", type_ = "date", json_path = ".metadata.creationTimestamp"),
    printcolumn(name = "Kid", type_ = "string", json_path = ".status.signingKey.kid", priority = 1),
    printcolumn(name = "Message", type_ = "string", json_path = ".status.conditions[?(@.type=='Ready')].message", priority = 1),
    validation = Rule::new(
        "(has(self.spec.profileID) ? self.spec.profileID : self.metadata.name) == \
         (has(oldSelf.spec.profileID) ? oldSelf.spec.profileID : self.metadata.name)"
    ).message("spec.profileID is immutable, since kids derive from it; create another profile"),
    validation = Rule::new(
        "has(self.spec.publish) && has(self.spec.publish.configMapName) \
         ? !(self.spec.publish.configMapName in ['keywright-jwks', 'keywright-ca']) \
         : self.metadata.name != 'keywright' && size(self.metadata.name) <= 248"
    ).message("set spec.publish.configMapName to at most 253 characters, other than keywright-jwks and keywright-ca")
)]
#[serde(rename_all = "camelCase")]
pub struct SigningProfileSpec {
    /// The KeyObjects whose keys it takes, in order of precedence.
    #[schemars(length(min = 1, max = 64))]
    pub key_objects: Vec<KeyObjectRef>,
    /// The allowed algorithms, in order of precedence. Empty: ES256/384/512, RS*, PS* and EdDSA.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(schema_with = "schema::algorithms")]
    pub algorithms: Vec<Algorithm>,
    /// The allowed KeyProviders, in order of precedence. Empty: any.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 32), inner(length(max = 253), pattern(schema::NAME)))]
    pub providers: Vec<String>,
    /// Narrows the algorithms. fips: the algorithms and sizes that NIST approves. pq: ML-DSA.
    /// sm: SM2. gost: GOST R 34.10-2012. The last two need a build with that feature.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Option<String>", extend("enum" = ["fips", "pq", "sm", "gost"]))]
    pub compliance: Option<Compliance>,
    /// It sees platform-wide keys and those scoped to this tenant. Absent: platform-wide only.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 63), pattern(schema::WORD))]
    pub tenant: Option<String>,
    /// What ProfileHash kids derive from. Default: the profile's name. Immutable.
    #[serde(rename = "profileID", default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 253))]
    pub profile_id: Option<String>,
    /// How keys are named. ProfileHash: SHA-256 of the SPKI and the profileID. Thumbprint: RFC 7638.
    /// KeyID: the version's Key ID. SPKIHash: SHA-256 of the SPKI. Immutable.
    #[serde(default)]
    #[schemars(with = "String", extend("enum" = ["ProfileHash", "Thumbprint", "KeyID", "SPKIHash"]))]
    #[x_kube(validation = Rule::new("self == oldSelf").message("kid is immutable, since tokens carry it; create another profile"))]
    pub kid: KidRule,
    /// The tokens that it signs.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub token: Option<TokenSpec>,
    /// Where the JWKS goes.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub publish: Option<PublishSpec>,
    /// What verifiers see of the keys' certificates.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub certificates: Option<CertificatesSpec>,
}

/// A KeyObject by name, or several by label.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, KubeSchema)]
#[x_kube(validation = Rule::new("has(self.name) != has(self.selector)").message("give either name or selector"))]
pub struct KeyObjectRef {
    /// The KeyObject's name.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 253), pattern(schema::NAME))]
    pub name: Option<String>,
    /// Takes the KeyObjects with these labels, in order of name.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub selector: Option<LabelSelector>,
    /// Where to look. Default: the profile's namespace. Elsewhere, the KeyObject must share with it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 63), pattern(schema::LABEL))]
    pub namespace: Option<String>,
}

/// The tokens that a profile signs.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct TokenSpec {
    /// The iss claim. It adds openid-configuration to the ConfigMap.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 2048))]
    pub issuer: Option<String>,
    /// The aud claim. A caller may narrow it. Empty: the caller's choice.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 64), inner(length(min = 1, max = 2048)))]
    pub audiences: Vec<String>,
    /// Any: the caller chooses sub. Caller: sub is the caller's Kubernetes user name.
    #[serde(default)]
    pub subject: Subject,
    /// The longest life of a token, at least 1s. A key whose retainFor is shorter is refused.
    /// Default: the lesser of 1h and retainFor.
    #[serde(rename = "maxTTL", default, skip_serializing_if = "Option::is_none")]
    #[schemars(schema_with = "schema::duration")]
    pub max_ttl: Option<String>,
    /// What the scope claim may have. Empty: none at the token endpoint, and any elsewhere.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 256), inner(length(min = 1, max = 256)))]
    pub scopes: Vec<String>,
    /// The public URL of the signer's OAuth 2 route for this profile, to list in openid-configuration.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 2048))]
    pub endpoint: Option<String>,
    /// The jwks_uri of openid-configuration. Default: the issuer and /jwks.json.
    #[serde(rename = "jwksURI", default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 2048))]
    pub jwks_uri: Option<String>,
    /// Moves iat back by up to 1h, for verifiers whose clocks are behind. It does not move exp.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(schema_with = "schema::duration")]
    pub backdate: Option<String>,
    /// Up to 16 more members for each token's header. Those that JOSE registers are refused.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    #[schemars(extend("maxProperties" = 16))]
    pub headers: BTreeMap<String, String>,
}

/// Who chooses a token's sub.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[allow(missing_docs)]
pub enum Subject {
    #[default]
    Any,
    Caller,
}

/// Where a profile's JWKS goes.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct PublishSpec {
    /// The ConfigMap's name. Default: the profile's name and -jwks.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 253), pattern(schema::NAME))]
    pub config_map_name: Option<String>,
    /// Namespaces that get a copy, if their keywright.dev/accept-from annotation lists this one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub namespace_selector: Option<LabelSelector>,
    /// true: the ConfigMap also has KID.pem for each key, for verifiers that read one key from a file.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub pem_files: bool,
    /// The JWKSStores that get the set too. A key signs only once it has stood in each.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 8))]
    pub stores: Vec<StoreRef>,
}

/// What the profile signs with and publishes.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct SigningProfileStatus {
    #[serde(flatten)]
    #[allow(missing_docs)]
    pub health: Conditions,
    /// The key that signs now. A profile that only verifies has none.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub signing_key: Option<ProfileKey>,
    /// The ConfigMap that holds the JWKS.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub config_map: Option<String>,
    /// The SHA-256 of jwks.json as it is in that ConfigMap, in hexadecimal.
    #[serde(rename = "jwksSHA256", default, skip_serializing_if = "Option::is_none")]
    pub jwks_sha256: Option<String>,
    /// With compliance: fips, whether the running operator was built on AWS-LC's FIPS module.
    /// It is no certification.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub fips_module: Option<bool>,
    /// The keys that it verifies with, up to 200.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub keys: Vec<ProfileKey>,
    /// What each JWKSStore has.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub stores: Vec<ProfileStore>,
}

/// A key of a profile.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct ProfileKey {
    /// The kid that tokens carry.
    pub kid: String,
    /// The JWA name.
    pub algorithm: String,
    /// The KeyObject's name, after its namespace and a slash if that is another. Empty for a peer's.
    pub key_object: String,
    /// The version's Key ID.
    #[serde(rename = "keyID")]
    pub key_id: String,
    /// The cluster that has its private part, if no KeyObject here does.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub peer: Option<String>,
}
