//! Whether a provider's keys are to be stored plain or sealed, and which are not stored so yet.

use std::sync::Arc;

use super::{Keyring, Seal};
use crate::ledger::{Ledger, Version};

/// The form in which a provider's private parts are to be stored now.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Target {
    /// Not sealed.
    Plain,
    /// Under this seal.
    Sealed(Arc<Seal>),
    /// None: the provider has sealed keys and now lists no KEKs, which may be a mistake.
    KeksRemoved,
    /// None: the provider lists KEKs, but has no seal yet, or only one that a revoked KEK opens.
    AwaitingSeal,
}

impl Target {
    /// For a provider that lists KEKs. `keyring` is the one that this cluster keeps for it.
    pub fn with_keks(keyring: Option<&Keyring>) -> Self {
        let sound =
            |keyring: &Keyring| keyring.current.clone().filter(|it| !keyring.is_compromised(it));
        keyring.and_then(sound).map_or(Self::AwaitingSeal, Self::Sealed)
    }

    /// For a provider that lists none. `keyrings` are all of its keyrings, restored ones too. Once
    /// it has sealed, keys are stored plain only if an administrator `asks_to_unseal`.
    pub fn without_keks<'a>(
        provider: &str,
        ledger: &Ledger,
        mut keyrings: impl Iterator<Item = &'a Keyring>,
        asks_to_unseal: bool,
    ) -> Self {
        let has_sealed = ledger.seals.iter().any(|seal| seal.provider == provider)
            || keyrings.any(|keyring| keyring.current.is_some());
        if has_sealed && !asks_to_unseal { Self::KeksRemoved } else { Self::Plain }
    }
}

/// The versions of `provider` that must be rewritten to be under `seal`, or with `None` to be plain.
pub fn to_reseal<'a>(
    ledger: &'a Ledger,
    provider: &'a str,
    seal: Option<&'a Seal>,
) -> impl Iterator<Item = &'a Version> {
    ledger.held_by(provider).filter(move |version| match (ledger.seal_of(version), seal) {
        // A former leader may not know of the newest seal, and must not move a key back.
        (Some(own), Some(seal)) => {
            let is_renamed = version.sealed_by().is_some_and(|by| by.name.is_some());
            (own.id != seal.id || is_renamed) && !own.follows(seal)
        }
        (own, seal) => own.is_some() != seal.is_some(),
    })
}

/// Whether writing `ledger` over `stored` would add a key of `provider` that is not sealed.
pub fn adds_plain_key(ledger: &Ledger, stored: &Ledger, provider: &str) -> bool {
    let mut plain = ledger.held_by(provider).filter(|version| version.sealed_by().is_none());
    plain.any(|version| stored.version(&version.key.id).is_none())
}
