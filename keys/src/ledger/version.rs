//! One version of a key as a ledger records it, and the intent that is recorded before it is made.

use std::{collections::BTreeSet, fmt};

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::Handle;
use crate::{
    Algorithm, Backend, Duration, Identity, KeySpec, Margins, Period, PublicKey, Revocation,
};

/// One key, from its creation on.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Version {
    /// What was asked for.
    pub key: Blueprint,
    /// A symmetric key has none.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub public_key: Option<PublicKey>,
    /// A digest of a symmetric key that the ledger has held or adopted, so that it is known once it is gone.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub secret_digest: Option<String>,
    /// The private part.
    pub material: Material,
    /// The device that holds it, for a key bound to one node.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub device: Option<String>,
    /// What someone else has done to it in its backend.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub lost: Option<Loss>,
    /// It has been under a KEK that was revoked, and is to be replaced.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub exposed: bool,
    /// It only moves forward.
    pub state: State,
    /// When the backend made it.
    pub created_at: Timestamp,
    /// When it became active. A standby has none.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub valid_from: Option<Timestamp>,
    /// The user had it activated without waiting for `publishAhead`.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub hurried: bool,
    /// When it stopped signing.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub retained_at: Option<Timestamp>,
    /// `retainFor`, as last applied.
    pub retain_for: Period,
    /// It does not expire before this, whatever `retainFor` is lowered to.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub keep_until: Option<Timestamp>,
    /// When it stopped verifying, by expiry or revocation.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub ended_at: Option<Timestamp>,
    /// Since when it refuses to decrypt, because `spec.disable` names it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub disabled_at: Option<Timestamp>,
    /// Since when it is to decrypt again, although it has expired.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub recovered_at: Option<Timestamp>,
    /// `spec.destroy` has named it, and its backend may have been asked. Nothing takes that back.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub destroying: bool,
    /// Present in the state `Revoked`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub revocation: Option<Revocation>,
    /// What workloads that sign by themselves have been given of it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub export: Option<Exported>,
    /// When this record last changed.
    pub written_at: Timestamp,
}

impl Version {
    /// A standby.
    pub(crate) fn new(
        key: Blueprint,
        public_key: Option<PublicKey>,
        material: Material,
        now: Timestamp,
    ) -> Self {
        let is_secret =
            public_key.is_none() && (key.imported || key.backend.keeps_keys_in_ledger());
        Self {
            secret_digest: material.handle().filter(|_| is_secret).map(Handle::digest),
            key,
            public_key,
            material,
            device: None,
            lost: None,
            exposed: false,
            state: State::Valid,
            created_at: now,
            valid_from: None,
            hurried: false,
            retained_at: None,
            // It has signed nothing. The next plan applies the spec's value.
            retain_for: Period::Finite(Duration::ZERO),
            keep_until: None,
            ended_at: None,
            disabled_at: None,
            recovered_at: None,
            destroying: false,
            revocation: None,
            export: None,
            written_at: now,
        }
    }

    /// Ends its use, and keeps it for `retain_for` and the margins.
    pub(crate) fn retire(&mut self, margins: Margins, now: Timestamp) {
        (self.state, self.retained_at) = (State::Retained, Some(now));
        let due = self.retain_for.finite().map(|period| now + period + margins.for_tokens());
        self.keep_until = self.keep_until.max(due);
    }

    /// Its algorithm.
    pub fn algorithm(&self) -> Algorithm {
        self.key.spec.algorithm
    }

    /// What its kids are derived from.
    pub fn identity(&self) -> Identity<'_> {
        Identity {
            id: &self.key.id,
            key_id: &self.key.key_id,
            public_key: self.public_key.as_ref(),
            own_kid: self.key.kid.as_deref(),
        }
    }

    /// The same for every version that has this key, in any ledger.
    pub fn fingerprint(&self) -> Option<String> {
        self.public_key.as_ref().map(PublicKey::fingerprint).or_else(|| self.secret_digest.clone())
    }

    /// What the fingerprint is taken of, for lookups that need no digest.
    pub fn key_mark(&self) -> Option<&[u8]> {
        self.public_key
            .as_ref()
            .map(PublicKey::spki)
            .or(self.secret_digest.as_ref().map(String::as_bytes))
    }

    /// Its revocation, if that is of this key. A version that had only the public part revokes
    /// nothing beyond itself, since anyone can import that.
    pub fn revocation_of(&self, key: &PublicKey) -> Option<&Revocation> {
        let revocation = self.revocation.as_ref()?;
        (self.public_key.as_ref() == Some(key) && !self.is_public_only()).then_some(revocation)
    }

    /// Whether it was imported without its private part, only to verify.
    pub fn is_public_only(&self) -> bool {
        self.key.imported && self.retained_at == Some(self.created_at) && self.valid_from.is_none()
    }

    /// Whether it is a symmetric key that was in its backend already. Its fingerprint is then
    /// taken of its name there, which others can guess.
    pub fn is_adopted_secret(&self) -> bool {
        !self.key.backend.keeps_keys_in_ledger()
            && self.secret_digest.is_some()
            && self.secret_digest == self.material.handle().map(Handle::digest)
    }

    /// Whether it is a shared secret that its exported Secret does not list yet.
    pub fn awaits_export(&self) -> bool {
        self.state == State::Valid
            && self.algorithm().is_symmetric()
            && self.export.as_ref().is_some_and(|export| export.in_use && export.since.is_none())
    }

    /// Whether its private part is yet to be used.
    pub fn needs_private_part(&self) -> bool {
        let verifies_or_decrypts =
            self.algorithm().is_symmetric() || self.algorithm().guards_data();
        matches!(self.material, Material::Live(_))
            && (self.state == State::Valid || self.state == State::Retained && verifies_or_decrypts)
            || self.is_recovered()
    }

    /// Whether it has expired, and decrypts again.
    pub fn is_recovered(&self) -> bool {
        self.state == State::Expired
            && self.recovered_at.is_some()
            && matches!(self.material, Material::Live(_))
    }

    /// When a retained version is due to expire.
    pub fn expires_at(&self) -> Option<Timestamp> {
        self.keep_until
            .filter(|_| self.state == State::Retained && self.retain_for != Period::Endless)
    }

    /// Whether it verifies or decrypts. A standby does not.
    pub fn verifies(&self, latest_clock: Timestamp) -> bool {
        match self.state {
            State::Valid => self.valid_from.is_some_and(|from| from <= latest_clock),
            State::Retained => true,
            State::Expired | State::Revoked => false,
        }
    }
}

/// A version's place in an exported Secret.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Exported {
    /// Since when it has stood in `keys.json`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub since: Option<Timestamp>,
    /// Whether the Secret may be offering it to sign or encrypt with.
    pub in_use: bool,
    /// The kids that it has been offered under.
    pub kids: BTreeSet<String>,
}

/// Everything about a version that is settled before its backend is asked.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Blueprint {
    /// Random, and unique across clusters.
    pub id: String,
    /// The entry of the ring that it belongs to.
    pub name: String,
    /// Counts that entry's versions from 1.
    pub number: u64,
    /// The version's own Key ID.
    pub key_id: String,
    /// Algorithm and size.
    pub spec: KeySpec,
    /// The KeyProvider's name.
    pub provider: String,
    /// The KeyProvider's backend.
    pub backend: Backend,
    /// Whether a user brought it.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub imported: bool,
    /// The kid that it came with, which it keeps in every profile.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub kid: Option<String>,
}

impl Blueprint {
    /// The key's name in its backend: at most 63 lower-case letters, digits and hyphens, which
    /// every backend accepts. The random id keeps namespaces and clusters apart.
    pub fn backend_name(&self) -> String {
        let keyname = self.key_id.rsplit(':').next().unwrap_or_default();
        let portable =
            |c: char| if c.is_ascii_alphanumeric() { c.to_ascii_lowercase() } else { '-' };
        let start: String =
            keyname.chars().map(portable).take(59usize.saturating_sub(self.id.len())).collect();
        format!("kw-{start}-{}", self.id)
    }
}

impl fmt::Display for Blueprint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} v{}", self.name, self.number)
    }
}

/// A key that its backend may have been asked for.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Intent {
    /// What is asked for.
    pub key: Blueprint,
    /// It is no longer wanted. Whatever the backend made of it is to be destroyed.
    pub abandoned: bool,
}

/// What a backend returns for a new key.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Made {
    /// How that backend finds the key again.
    pub handle: Handle,
    /// A symmetric key has none.
    pub public_key: Option<PublicKey>,
    /// The device that holds it, for a key bound to one node.
    pub device: Option<String>,
}

/// A version's place in life. In a merge, the greater wins.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum State {
    /// Standby or active.
    Valid,
    /// It verifies and decrypts, and never signs again.
    Retained,
    /// Its retention is over.
    Expired,
    /// It is not to be trusted.
    Revoked,
}

/// What has become of a version's private part.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Material {
    /// It can be used.
    Live(Handle),
    /// It is not used, and is kept because data may depend on it.
    Disabled(Handle),
    /// It is gone.
    Destroyed,
}

impl Material {
    /// The handle, unless the key is destroyed.
    pub fn handle(&self) -> Option<&Handle> {
        match self {
            Self::Live(handle) | Self::Disabled(handle) => Some(handle),
            Self::Destroyed => None,
        }
    }
}

/// What someone else has done to a key in its backend.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Loss {
    /// It is there, and refuses to work.
    Disabled,
    /// It is gone, or scheduled to go.
    Deleted,
    /// Another key has its name.
    Replaced,
}

impl fmt::Display for Loss {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&format!("{self:?}").to_ascii_lowercase())
    }
}
