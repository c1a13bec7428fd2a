//! The key encryption keys of a provider that keeps its keys in the ledger.

use k8s_openapi::apimachinery::pkg::apis::meta::v1::ObjectMeta;
use keywright_keys::{
    ObjectRef, Period, Problem, Reason,
    sealing::{Derivation, KekRevocation},
};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{CredentialRef, KeyProviderSpec};
use crate::{names, rules, schema};

/// A key encryption key. Give either passphrase or keyObject.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = [{
    "rule": "has(self.passphrase) != has(self.keyObject)",
    "message": "give either passphrase or keyObject",
}]))]
pub struct KekSpec {
    /// What status and the CLI call it.
    #[schemars(length(max = 63), pattern(schema::LABEL))]
    pub name: String,
    /// Derives it from a passphrase, by PBKDF2-HMAC-SHA256.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub passphrase: Option<PassphraseKek>,
    /// Takes the active version of an encryption KeyObject of another provider.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub key_object: Option<KeyObjectKek>,
}

/// A KEK that is derived from a passphrase.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct PassphraseKek {
    /// The passphrase, of at least 12 bytes, in the operator's namespace. Beside a keyObject, the
    /// Secret may be deleted once this KEK is Active.
    pub secret_ref: CredentialRef,
    /// PBKDF2's iterations. Default: 600000.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(
        with = "Option<i32>",
        range(min = Derivation::MIN_ITERATIONS, max = Derivation::MAX_ITERATIONS)
    )]
    pub iterations: Option<u32>,
    /// How often it is derived with a new salt and every key is sealed anew, or never. Default: 90d.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(schema_with = "schema::duration_or_never")]
    pub rotate_every: Option<String>,
}

impl PassphraseKek {
    /// The iterations, with their default.
    pub fn iterations(&self) -> u32 {
        self.iterations.unwrap_or(Derivation::DEFAULT_ITERATIONS)
    }

    /// How long one derivation is used. `field` is where a problem is said to be.
    pub fn rotate_every(&self, field: &str) -> Result<Period, Problem> {
        rules::period(self.rotate_every.as_deref().unwrap_or("90d"), "never", field)
    }
}

/// A KEK that is a KeyObject, and rotates when that does.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct KeyObjectKek {
    /// Its namespace, whose administrators can revoke it.
    #[schemars(length(max = 63), pattern(schema::LABEL))]
    pub namespace: String,
    /// Its name.
    #[schemars(length(max = 253), pattern(schema::NAME))]
    pub name: String,
    /// The key of its ring, where several encrypt.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 63))]
    pub key: Option<String>,
}

impl KeyObjectKek {
    /// The KeyObject.
    pub fn object(&self) -> ObjectRef {
        ObjectRef::new(&self.namespace, &self.name)
    }
}

impl KeyProviderSpec {
    /// The KeyObjects among its KEKs.
    pub fn kek_objects(&self) -> impl Iterator<Item = ObjectRef> {
        self.keks.iter().flat_map(|kek| &kek.key_object).map(KeyObjectKek::object)
    }

    pub(crate) fn check_keks(&self) -> Result<(), Problem> {
        for (index, kek) in self.keks.iter().enumerate() {
            let field = format!("spec.keks[{index}]");
            if kek.passphrase.is_some() == kek.key_object.is_some() {
                let message = "give either passphrase or keyObject";
                return Err(Problem::new(Reason::InvalidSpec, message).at(field));
            }
            if !self.backend.keeps_keys_in_ledger() {
                let message = "keks is for the backends software, pkcs8 and aes; remove it";
                return Err(Problem::new(Reason::InvalidSpec, message).at(field));
            }
            let earlier = &self.keks[..index];
            let is_its_twin = |other: &KekSpec| {
                other.name == kek.name
                    || kek.key_object.is_some() && other.key_object == kek.key_object
            };
            if earlier.iter().any(is_its_twin) {
                let message = "an earlier entry has this name or this keyObject; remove one";
                return Err(Problem::new(Reason::InvalidSpec, message).at(field));
            }
            if let Some(passphrase) = &kek.passphrase {
                passphrase.rotate_every(&format!("{field}.passphrase.rotateEvery"))?;
            }
        }
        Ok(())
    }
}

/// What a KeyProvider's annotations ask of its sealing.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct SealingRequests {
    /// From `keywright.dev/revoke-keks`.
    pub revoke: Vec<KekRevocation>,
    /// What is wrong with that annotation.
    pub fault: Option<Problem>,
    /// Whether `keywright.dev/unseal` is `true`.
    pub unseal: bool,
}

impl SealingRequests {
    /// `None` for an object that asks nothing. A faulty item does not hold back the others.
    pub fn read(meta: &ObjectMeta) -> Option<Box<Self>> {
        let unseal = rules::annotation(meta, names::UNSEAL) == Some("true");
        let Some(text) = rules::annotation(meta, names::REVOKE_KEKS) else {
            return unseal.then(|| Box::new(Self { unseal, ..Self::default() }));
        };
        let items = serde_json::from_str::<Vec<serde_json::Value>>(text).ok();
        let revoke: Vec<KekRevocation> = items
            .iter()
            .flatten()
            .filter_map(|item| KekRevocation::deserialize(item).ok())
            .collect();
        let message = format!(
            r#"the annotation {} must be JSON like [{{"id":"…","rotateKeys":true,"note":"…"}}]"#,
            names::REVOKE_KEKS
        );
        let is_faulty = items.is_none_or(|items| items.len() != revoke.len());
        let fault = is_faulty.then(|| Problem::new(Reason::InvalidAnnotation, message));
        Some(Box::new(Self { revoke, fault, unseal }))
    }
}

/// How a provider's keys are sealed.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct SealingStatus {
    /// The KEKs in use, and the last that were retired or revoked.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub keks: Vec<KekStatus>,
    /// How many private keys are not sealed.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub unsealed: Option<i64>,
    /// The last emergency rotations.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub incidents: Vec<IncidentStatus>,
}

/// One version of a KEK.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct KekStatus {
    /// Its entry in spec.keks.
    pub name: String,
    /// Its id. That of a KeyObject's version is the version's.
    pub id: String,
    /// Active, Unavailable, PendingRotation, Retired or Revoked.
    pub state: String,
    /// How many private keys it opens.
    pub seals: i64,
    /// The namespace and name of its KeyObject. One from a passphrase has none.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub key_object: Option<String>,
    /// When it was derived or made.
    pub created_at: String,
    /// When it is to be replaced, if it is in use and has a schedule.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub due_at: Option<String>,
    /// What else there is to know.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub message: Option<String>,
}

/// An emergency rotation.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct IncidentStatus {
    /// The name of the revoked KEK.
    pub kek: String,
    /// Its id.
    pub id: String,
    /// When it was revoked.
    pub at: String,
    /// What was said of it.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub note: String,
    /// How many private keys it sealed then.
    pub keys: i64,
    /// When the last of them was sealed anew.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub resealed_at: Option<String>,
    /// If their rotation was asked for: how many are still active or standby.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub keys_to_rotate: Option<i64>,
}
