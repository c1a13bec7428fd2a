use std::ops::RangeInclusive;

use async_trait::async_trait;
use aws_lc_rs::digest::Digest;
use keywright_keys::{
    KeySpec, Problem, PublicKey, Reason,
    ledger::{Blueprint, Handle, Loss},
};
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use super::Fault;
use crate::{Creation, Error, Sealed};

/// One service's API. It never retries, waits or limits: [`super::Remote`] does that for all.
///
/// A *reference* names one exact version of one key, in the service's own terms.
#[async_trait]
pub(crate) trait Service: Send + Sync {
    /// Asks where keys are kept: the account, key ring, vault or mount. It doubles as the probe.
    async fn place(&self) -> Result<String, Fault>;

    /// The reference of the key made for this blueprint, now or before.
    async fn create(&self, request: Creation<'_>) -> Result<String, Fault>;

    /// The reference of a key that was made for this blueprint, if there is one.
    async fn find(&self, key: &Blueprint) -> Result<Option<String>, Fault>;

    /// The reference of a key that a user names. [`Fault::NotFound`] if there is none.
    async fn resolve(&self, backend_key: &str) -> Result<String, Fault>;

    /// The numbers of a key's versions that still decrypt or verify, where `name/number` names one.
    async fn versions(&self, _name: &str) -> Result<RangeInclusive<u64>, Fault> {
        Err(crate::only_one_version().into())
    }

    /// What the service says of a key.
    async fn describe(&self, key: KeyRef<'_>) -> Result<Description, Fault>;

    /// The public part of an asymmetric key that is usable.
    async fn public_key(&self, key: KeyRef<'_>) -> Result<PublicKey, Fault>;

    /// Disables a key that is usable.
    async fn disable(&self, reference: &str) -> Result<(), Fault>;

    /// Enables a key that is disabled, and moves on an expiry date that Keywright has given it.
    async fn enable(&self, reference: &str) -> Result<(), Fault>;

    /// Moves a key's expiry date on.
    async fn renew(&self, _reference: &str) -> Result<(), Fault> {
        Ok(())
    }

    /// Destroys a key that is usable or disabled.
    async fn destroy(&self, reference: &str) -> Result<(), Fault>;

    /// Does away with all that was made for this blueprint but `kept`.
    async fn tidy(&self, _key: &Blueprint, _kept: &str) -> Result<(), Fault> {
        Ok(())
    }

    /// The signature or MAC, in JOSE's form.
    async fn sign(&self, key: KeyRef<'_>, input: Signable<'_>) -> Result<Vec<u8>, Fault>;

    /// RSA-OAEP-256 decryption. [`Fault::Invalid`] if the input does not open.
    async fn unwrap(&self, key: KeyRef<'_>, wrapped: &[u8]) -> Result<Plaintext, Fault>;

    /// AES-GCM with an IV of the service's choosing.
    async fn encrypt(&self, key: KeyRef<'_>, _text: &[u8], _aad: &[u8]) -> Result<Sealed, Fault> {
        Err(Error::wrong_use(key.spec.algorithm, "encrypt here").into())
    }

    /// The reverse of `encrypt`. [`Fault::Invalid`] if the input does not open.
    async fn decrypt(&self, key: KeyRef<'_>, _: &Sealed, _aad: &[u8]) -> Result<Plaintext, Fault> {
        Err(Error::wrong_use(key.spec.algorithm, "decrypt here").into())
    }
}

pub(crate) type Plaintext = Zeroizing<Vec<u8>>;

/// A key in a service, and what it is taken for.
#[derive(Clone, Copy)]
pub(crate) struct KeyRef<'a> {
    pub reference: &'a str,
    pub spec: KeySpec,
    pub fingerprint: Option<&'a str>,
}

/// ECDSA and RSA sign a digest, so their messages never leave the process. The rest need the whole.
#[derive(Clone, Copy)]
pub(crate) enum Signable<'a> {
    Digest(&'a Digest),
    Message(&'a [u8]),
}

impl<'a> Signable<'a> {
    pub(crate) fn bytes(self) -> &'a [u8] {
        match self {
            Self::Digest(digest) => digest.as_ref(),
            Self::Message(message) => message,
        }
    }
}

/// What a service says of a key.
pub(crate) struct Description {
    /// Why it cannot be used.
    pub loss: Option<Loss>,
    /// Whether its type, size and purpose suit the spec.
    pub fits: bool,
    /// Whether its tags or its name say that Keywright made it.
    pub managed: bool,
    /// Tells it from a later key of the same reference, where the service reuses references.
    pub fingerprint: Option<String>,
    /// Whether it is ours, and its expiry date is to be moved on.
    pub needs_renewal: bool,
}

impl Description {
    pub(crate) fn lost(loss: Loss) -> Self {
        Self {
            loss: Some(loss),
            fits: false,
            managed: false,
            fingerprint: None,
            needs_renewal: false,
        }
    }
}

/// What a handle holds: which key, and where.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Pin {
    pub place: String,
    pub reference: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub fingerprint: Option<String>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub adopted: bool,
}

impl Pin {
    pub(super) fn read(handle: &Handle) -> Result<Self, Error> {
        serde_json::from_slice(handle.expose()).map_err(|_| {
            let message = "the version's handle cannot be read; upgrade Keywright or revoke it";
            Error::Stall(Problem::new(Reason::LedgerUnreadable, message))
        })
    }

    pub(super) fn handle(&self) -> Handle {
        // Strings and a flag always serialize.
        Handle::new(serde_json::to_vec(self).unwrap_or_default())
    }

    pub(super) fn key(&self, spec: KeySpec) -> KeyRef<'_> {
        KeyRef { reference: &self.reference, spec, fingerprint: self.fingerprint.as_deref() }
    }
}

/// The tags that tell a person in a console whose key this is.
pub(crate) fn tags(request: Creation<'_>) -> [(&'static str, &str); 5] {
    [
        MANAGED_BY,
        ("keywright-namespace", &request.owner.namespace),
        ("keywright-key-object", &request.owner.name),
        ("keywright-key", &request.key.name),
        ("keywright-version-id", &request.key.id),
    ]
}

pub(crate) const MANAGED_BY: (&str, &str) = ("managed-by", "keywright");

/// Splits a user's `name` or `name/version`, and lets nothing through that could steer a URL.
pub(crate) fn name_and_version(backend_key: &str) -> Result<(&str, Option<&str>), Fault> {
    let is_word = |word: &str| {
        word.starts_with(|c: char| c.is_ascii_alphanumeric() || c == '_')
            && word.chars().all(|c| c.is_ascii_alphanumeric() || "-_.".contains(c))
    };
    match backend_key.split_once('/') {
        None if is_word(backend_key) => Ok((backend_key, None)),
        Some((name, version)) if is_word(name) && is_word(version) => Ok((name, Some(version))),
        _ => Err(Fault::stall(Reason::InvalidSpec, "write the key's name, or name/version")),
    }
}
