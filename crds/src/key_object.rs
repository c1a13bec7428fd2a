use keywright_keys::{Algorithm, RevocationReason};
use kube::{CustomResource, KubeSchema};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{CertificateSpec, CertificateStatus, Conditions, DestroyEntry, VersionRef, schema};

/// The keys of the ring, and how they rotate.
#[derive(CustomResource, Clone, Debug, PartialEq, Serialize, Deserialize, KubeSchema)]
#[kube(
    group = "keywright.dev",
    version = "v1",
    kind = "KeyObject",
    namespaced,
    doc = "A KeyObject is a ring of keys that rotate together.",
    shortname = "kwk",
    category = "keywright",
    status = "KeyObjectStatus",
    printcolumn(name = "Ready", type_ = "string", json_path = ".status.conditions[?(@.type=='Ready')].status"),
    printcolumn(name = "Status", type_ = "string", json_path = ".status.conditions[?(@.type=='Ready')].reason"),
    printcolumn(name = "Active", type_ = "string", json_path = ".status.active"),
    printcolumn(name = "Next rotation", type_ = "string", json_path = ".status.nextRotation"),
    printcolumn(name = "Age", type_ = "date", json_path = ".metadata.creationTimestamp"),
    printcolumn(name = "Key ID", type_ = "string", json_path = ".status.keyID", priority = 1),
    printcolumn(name = "Message", type_ = "string", json_path = ".status.conditions[?(@.type=='Ready')].message", priority = 1),
    validation = Rule::new(
        "(has(self.spec.keyID) ? self.spec.keyID.find('[^:]*$') : self.metadata.name.replace('.', '_')) == \
         (has(oldSelf.spec.keyID) ? oldSelf.spec.keyID.find('[^:]*$') : self.metadata.name.replace('.', '_'))"
    ).message("the keyname of spec.keyID is immutable; only the backend before the colon may change")
)]
#[serde(rename_all = "camelCase")]
pub struct KeyObjectSpec {
    /// backend:keyname, unique in the namespace. The keyname is immutable. Default: the provider's
    /// backend, and the object's name with dots as underscores.
    #[serde(rename = "keyID", default, skip_serializing_if = "Option::is_none")]
    #[schemars(schema_with = "schema::key_id")]
    pub key_id: Option<String>,
    /// Where new versions are made. Changing it migrates the ring. Default: the provider named
    /// after the Key ID's backend, or software.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub provider_ref: Option<ProviderRef>,
    /// The ring: 1 to 16 keys that rotate together.
    #[schemars(length(min = 1, max = 16))]
    #[x_kube(validation = Rule::new(
        // `distinct()` would be shorter, but came with Kubernetes 1.35.
        "self.all(a, self.exists_one(b, \
         (has(a.name) ? a.name : a.algorithm == 'Ed25519' ? 'eddsa' : a.algorithm.lowerAscii()) == \
         (has(b.name) ? b.name : b.algorithm == 'Ed25519' ? 'eddsa' : b.algorithm.lowerAscii())))"
    ).message("two keys have the same name, which defaults to the algorithm in lower case; give each its own"))]
    pub keys: Vec<KeyEntry>,
    /// When versions are replaced, and how long they overlap.
    #[serde(default)]
    pub rotation: RotationSpec,
    /// Versions that must no longer be trusted. Removing an item does not undo it.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 1024))]
    pub revoke: Vec<RevokeEntry>,
    /// Retained keys for data that refuse to decrypt, until their item is removed.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 1024))]
    pub disable: Vec<VersionRef>,
    /// Expired keys for data that are to decrypt again. Removing an item does not undo it.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 1024))]
    pub recover: Vec<VersionRef>,
    /// Keys for data to destroy for good, once each has been disabled for destroyWait and nobody
    /// has asked for it.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 1024))]
    pub destroy: Vec<DestroyEntry>,
    /// How long a version must have been disabled before it may be destroyed. Default: 7d.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(schema_with = "schema::duration")]
    pub destroy_wait: Option<String>,
    /// true: encrypt, decrypt, rewrap and datakey refuse a request with no aad.
    #[serde(rename = "requireAAD", default, skip_serializing_if = "std::ops::Not::not")]
    pub require_aad: bool,
    /// Takes the keys of this KeyObject of the same namespace once it is deleted, and makes none
    /// meanwhile.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 253), pattern(schema::NAME))]
    pub renamed_from: Option<Box<str>>,
    /// The whole ring stops signing this long after it was first made, and is not replaced.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(schema_with = "schema::duration")]
    pub expire_after: Option<String>,
    /// Keys that data may depend on are destroyed this long after the ring expires or, without
    /// expireAfter, after each version expires or is revoked. Unset, they are only disabled.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(schema_with = "schema::duration")]
    pub delete_after: Option<String>,
    /// The tenants whose profiles see these keys. Absent: platform-wide.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 256), inner(length(max = 63), pattern(schema::WORD)))]
    pub tenant_scope: Option<Vec<String>>,
    /// Other namespaces whose profiles may publish and verify with these keys; "*" for all.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 256), inner(length(max = 63), pattern(schema::LABEL_OR_STAR)))]
    pub share_with: Vec<String>,
    /// Other namespaces whose profiles may sign with these keys too; "*" for all.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 256), inner(length(max = 63), pattern(schema::LABEL_OR_STAR)))]
    pub share_signing_with: Vec<String>,
    /// Gives the private keys to workloads that sign by themselves. Software backends only.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub export: Option<ExportSpec>,
    /// Retain: the keys outlive this object, and the same name picks them up again. Destroy: they
    /// are destroyed with it.
    #[serde(default)]
    pub deletion_policy: DeletionPolicy,
    /// Pauses rotation, never revocation.
    #[serde(default)]
    pub suspend: bool,
}

/// A reference to a KeyProvider.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct ProviderRef {
    /// The KeyProvider's name.
    #[schemars(length(max = 253), pattern(schema::NAME))]
    pub name: String,
}

/// One key of a ring.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, KubeSchema)]
#[serde(rename_all = "camelCase")]
#[x_kube(
    validation = Rule::new("!has(self.bits) || self.algorithm.matches('^(RS|PS)')")
        .message("bits is for RSA keys; remove it"),
    validation = Rule::new("!has(self.bytes) || self.algorithm.matches('^(oct|HS)')")
        .message("bytes is for oct and HS keys; remove it"),
    validation = Rule::new("!has(self.bytes) || !self.algorithm.startsWith('HS') || self.bytes * 8 >= int(self.algorithm.substring(2))")
        .message("bytes must be at least 32 for HS256, 48 for HS384 and 64 for HS512")
)]
pub struct KeyEntry {
    /// Unique in the ring. Default: the algorithm in lower case.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 63), pattern(schema::WORD))]
    pub name: Option<String>,
    /// The JWA name, or oct for plain random bytes. Ed25519 is read as EdDSA.
    #[schemars(schema_with = "schema::algorithm")]
    pub algorithm: Algorithm,
    /// The size of an RSA key: 2048 (default), 3072 or 4096.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Option<i32>", extend("enum" = [2048, 3072, 4096]))]
    pub bits: Option<u32>,
    /// The size of an oct key (default 32) or an HS key (default: its digest's).
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Option<i32>", range(min = 16, max = 1024))]
    pub bytes: Option<u32>,
    /// Overrides rotation.retainFor. oct and keys that decrypt are kept forever unless this is set.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(schema_with = "schema::duration_or_forever")]
    pub retain_for: Option<String>,
    /// An existing key that becomes version 1. A changed import becomes the next version.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub import: Option<ImportSpec>,
    /// false: this key is replaced only by a changed import, not even after a revocation.
    #[serde(default = "yes")]
    pub rotate: bool,
    /// Gives each version an X.509 certificate. An imported key keeps the one that it came with.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub certificate: Option<Box<CertificateSpec>>,
    /// Rotates early, once a version has encrypted this many messages. Default for AES-GCM:
    /// 2147483648, half of what random nonces allow.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Option<i64>", range(min = 1))]
    pub rotate_after_messages: Option<u64>,
}

/// A key that exists already.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, KubeSchema)]
#[serde(rename_all = "camelCase")]
#[x_kube(validation = Rule::new("has(self.secretRef) != has(self.backendKey)")
    .message("give exactly one of secretRef and backendKey"))]
pub struct ImportSpec {
    /// A Secret in this namespace with the label keywright.dev/import: "true". It may be deleted
    /// once the key is imported.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub secret_ref: Option<ImportSecretRef>,
    /// A key in the provider's backend, which the provider's adoptable must offer to this
    /// namespace. It is used where it is, and never disabled or destroyed. In Vault, NAME/*
    /// takes all versions of a key.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 512), pattern(r"^[\w][\w./:-]*(/\*)?$"))]
    pub backend_key: Option<String>,
    /// The kid that its tokens carry, which it keeps. It also picks the key from a JWK set.
    /// Default: a JWK's own kid, or what each profile's rule gives.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 512))]
    pub kid: Option<String>,
}

/// Where a key to import is.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct ImportSecretRef {
    /// The Secret's name.
    #[schemars(length(max = 253), pattern(schema::NAME))]
    pub name: String,
    /// The entry that holds the key. Default: the only one beside the password, or tls.key.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 253), pattern(schema::DATA_KEY))]
    pub key: Option<String>,
    /// The entry that holds the password of an encrypted key.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 253), pattern(schema::DATA_KEY))]
    pub password_key: Option<String>,
}

/// Where private keys are exported.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, KubeSchema)]
#[serde(rename_all = "camelCase")]
#[x_kube(validation = Rule::new("has(self.secretName) || has(self.api) && self.api")
    .message("give secretName, or api: true, or both"))]
pub struct ExportSpec {
    /// The Secret, in this namespace. It has NAME.key and NAME.kid for each key, and keys.json.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    #[schemars(length(max = 253), pattern(schema::NAME))]
    pub secret_name: String,
    /// true: the signer gives the same entries to callers that may create keyobjects/export.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub api: bool,
    /// How NAME.key spells a symmetric key. With any but raw, NAME.keys lists every version that
    /// is in use, one a line, the active one first. text: base64url, but what was imported as text
    /// stays as it came.
    #[serde(default)]
    pub encoding: ExportEncoding,
}

/// How an exported symmetric key is spelled.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
#[allow(missing_docs)]
pub enum ExportEncoding {
    #[default]
    Raw,
    Hex,
    Base64,
    Base64Url,
    Text,
}

/// When versions are replaced, and how long they overlap.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct RotationSpec {
    /// How long a version is active, at least 1s; or never.
    #[schemars(schema_with = "schema::duration_or_never")]
    pub every: String,
    /// How long a version stands in every JWKS before it signs. Make it longer than the slowest
    /// verifier's cache plus two minutes for ConfigMap mounts.
    #[schemars(schema_with = "schema::duration")]
    pub publish_ahead: String,
    /// How long a signing key goes on verifying after it is replaced; or forever.
    #[schemars(schema_with = "schema::duration_or_forever")]
    pub retain_for: String,
    /// true: the next version is published at all times. false: it is made only publishAhead
    /// before it is due.
    pub standby: bool,
    /// Any change rotates once.
    #[schemars(length(max = 256))]
    pub trigger: String,
    /// A scheduled rotation waits until this is open.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub window: Option<Box<WindowSpec>>,
    /// Rotates once at this time, such as 2027-03-01T00:00:00Z, even outside the window.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 64))]
    pub at: Option<String>,
    /// Manual: a scheduled rotation waits for keywright approve. Default: Automatic.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Option<String>", extend("enum" = ["Automatic", "Manual"]))]
    pub approval: Option<Approval>,
}

/// A time that recurs.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct WindowSpec {
    /// When it opens: minute, hour, day of the month, month and weekday, such as 0 2 * * SAT.
    #[schemars(length(max = 256))]
    pub cron: String,
    /// How long it stays open.
    #[schemars(schema_with = "schema::duration")]
    pub duration: String,
    /// The zone whose clock cron goes by, such as Europe/Berlin. Default: UTC.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 64))]
    pub time_zone: Option<String>,
}

/// Who lets a scheduled rotation go ahead.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[allow(missing_docs)]
#[non_exhaustive]
pub enum Approval {
    Automatic,
    Manual,
}

impl Default for RotationSpec {
    fn default() -> Self {
        Self {
            every: "90d".into(),
            publish_ahead: "1h".into(),
            retain_for: "7d".into(),
            standby: true,
            trigger: String::new(),
            window: None,
            at: None,
            approval: None,
        }
    }
}

/// A version that must no longer be trusted.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct RevokeEntry {
    /// The version's id, or any kid that it is published under.
    #[schemars(length(min = 1, max = 512))]
    pub kid: String,
    /// Why, for the revocation list.
    #[serde(default)]
    #[schemars(with = "String", extend("enum" = ["compromised", "superseded", "unspecified"]))]
    pub reason: RevocationReason,
}

/// What becomes of the keys when their KeyObject is deleted.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[allow(missing_docs)]
pub enum DeletionPolicy {
    #[default]
    Retain,
    Destroy,
}

/// A view of the ledger. Nothing is lost with it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct KeyObjectStatus {
    #[serde(flatten)]
    #[allow(missing_docs)]
    pub health: Conditions,
    /// The Key ID, normalised.
    #[serde(rename = "keyID", default, skip_serializing_if = "Option::is_none")]
    pub key_id: Option<String>,
    /// The versions that sign or encrypt now.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub active: Option<String>,
    /// When the next rotation is expected. Absent if none is planned or it is blocked.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(extend("format" = "date-time"))]
    pub next_rotation: Option<String>,
    /// Present while another provider than the spec's still holds versions.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub migration: Option<MigrationStatus>,
    /// Every valid version, the 100 newest retained ones and the 8 that ended last.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub versions: Vec<VersionStatus>,
    /// While a KeyPolicy denies here: the last spec that was allowed, as JSON. It is the one that
    /// is acted on. null if none has been.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub allowed_spec: Option<String>,
}

/// How far the keys have come on their way to another provider.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct MigrationStatus {
    /// Preparing: new versions are being made. Publishing: they wait to become active. Draining:
    /// they are active, and the old ones live out their time.
    pub phase: String,
    /// The providers that the keys are leaving.
    pub from: Vec<String>,
    /// The provider that they are moving to.
    pub to: String,
    /// How many versions the old providers still hold.
    pub remaining: i64,
    /// What a person must do next, if anything.
    #[serde(rename = "nextStep", default, skip_serializing_if = "Option::is_none")]
    pub next_step: Option<String>,
}

/// One version of one key.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct VersionStatus {
    /// The entry of the ring.
    pub name: String,
    /// Counts the entry's versions from 1.
    pub version: i64,
    /// The random id that annotations and revocations name.
    pub id: String,
    /// The version's own Key ID.
    #[serde(rename = "keyID")]
    pub key_id: String,
    /// The JWA name.
    pub algorithm: String,
    /// sig or enc.
    pub usage: String,
    /// The KeyProvider that holds it.
    pub provider: String,
    /// The id of the device that it was put on.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub device: Option<String>,
    /// Valid, Retained, Expired or Revoked.
    pub state: String,
    /// Whether it signs or encrypts now. A valid version that does not is a standby.
    pub active: bool,
    /// Kept, Disabled or Destroyed.
    pub private_part: String,
    /// Disabled, Deleted or Replaced, if someone else has done that to it in its backend.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub lost: Option<String>,
    /// Whether a user brought it.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub imported: bool,
    /// The RFC 7638 thumbprint of its public key. A revocation by this name holds for a new import too.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub thumbprint: Option<String>,
    /// When it became active.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub valid_from: Option<String>,
    /// When it stopped signing.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub retained_at: Option<String>,
    /// When a retained version is due to expire, or when it did.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub expires_at: Option<String>,
    /// Since when it refuses to decrypt, because it is disabled.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub disabled_at: Option<String>,
    /// Since when it decrypts again, although it has expired.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub recovered_at: Option<String>,
    /// When it was revoked.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub revoked_at: Option<String>,
    /// Why it was revoked.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub revocation_reason: Option<String>,
    /// The certificate of a valid version.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub certificate: Option<Box<CertificateStatus>>,
    /// A certificate request as PEM, while keywright.dev/request-certificate names this version.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub certificate_request: Option<String>,
}

fn yes() -> bool {
    true
}
