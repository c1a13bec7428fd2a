//! How a profile derives the kid of a version. [`crate::names`] lists all names that a version has.

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use crate::{PublicKey, names::Names};

/// How a profile names the keys that it publishes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum KidRule {
    /// SHA-256 of the SPKI, a colon and the profile's id.
    #[default]
    ProfileHash,
    /// RFC 7638 with SHA-256.
    Thumbprint,
    /// The version's Key ID.
    KeyID,
    /// SHA-256 of the SPKI, as Kubernetes names service account keys.
    SPKIHash,
}

/// What a version's kids are derived from.
#[derive(Clone, Copy, Debug)]
pub struct Identity<'a> {
    /// The version's random id.
    pub id: &'a str,
    /// The version's Key ID.
    pub key_id: &'a str,
    /// A symmetric key has none.
    pub public_key: Option<&'a PublicKey>,
    /// The kid that an imported key came with.
    pub own_kid: Option<&'a str>,
}

impl Identity<'_> {
    /// The kid in a profile with this rule and id.
    pub fn kid(self, rule: KidRule, profile_id: &str) -> String {
        self.own_kid.map_or_else(|| self.derived_kid(rule, profile_id), str::to_owned)
    }

    /// The same, had it come with no kid of its own.
    pub fn derived_kid(self, rule: KidRule, profile_id: &str) -> String {
        let Some(key) = self.public_key else {
            return self.id.to_owned();
        };
        let digest = match rule {
            KidRule::KeyID => return self.key_id.to_owned(),
            KidRule::ProfileHash => {
                Sha256::digest([key.spki(), b":", profile_id.as_bytes()].concat())
            }
            KidRule::Thumbprint => return key.thumbprint(),
            KidRule::SPKIHash => Sha256::digest(key.spki()),
        };
        URL_SAFE_NO_PAD.encode(digest)
    }

    /// The key's fingerprint if `kid` is its Key ID, which does not tell which key it is.
    pub(crate) fn fingerprint_behind(self, kid: &str) -> Option<String> {
        self.public_key.filter(|_| kid == self.key_id).map(PublicKey::fingerprint)
    }

    /// [`Names::derived`], as a list.
    pub fn aliases(self, profile_ids: &[&str]) -> Vec<String> {
        Names::derived(self, profile_ids).iter().map(str::to_owned).collect()
    }
}
