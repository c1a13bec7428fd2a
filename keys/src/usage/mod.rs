//! Which version of a ring may be used for what.
//!
//! Only the active version signs or encrypts. Retained versions still verify and decrypt.

mod listing;
mod overlap;

use std::{cmp::Reverse, collections::BTreeSet, sync::OnceLock};

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use jiff::Timestamp;

pub use self::{
    listing::{OTHERS_TRIED, by_hint},
    overlap::Overlap,
};
use crate::{
    Algorithm, Family, Margins, Usage,
    ledger::{Blueprint, Ledger, State, Version},
    names::Names,
    quoted,
};

/// A ledger, ready to choose versions from.
pub struct Ring {
    ledger: Ledger,
    in_spec: BTreeSet<String>,
    profile_ids: Vec<String>,
    /// One for each version, in the ledger's order. They take hashing, so they are made on demand.
    names: Vec<OnceLock<Names>>,
}

impl Ring {
    /// `in_spec` are the names of the keys in the KeyObject's spec. `profile_ids` are those of the
    /// profiles that use it.
    pub fn new(ledger: Ledger, in_spec: BTreeSet<String>, profile_ids: Vec<String>) -> Self {
        let names = vec![OnceLock::new(); ledger.versions.len()];
        Self { ledger, in_spec, profile_ids, names }
    }

    /// The ledger that it chooses from.
    pub fn ledger(&self) -> &Ledger {
        &self.ledger
    }

    /// The versions that fit, in every state.
    pub fn fitting(&self, choice: &Choice<'_>) -> Vec<&Version> {
        self.ledger.versions.iter().filter(|version| choice.takes(&version.key)).collect()
    }

    /// The one active version that fits: the one that signs or encrypts.
    pub fn active(&self, choice: &Choice<'_>, now: Timestamp) -> Result<&Version, Unusable> {
        let mut active = self.fitting(choice);
        active.retain(|version| self.ledger.is_active(version, now));
        // A key that replaces another must not make requests ambiguous while both are active.
        if active.iter().any(|version| self.in_spec.contains(&version.key.name)) {
            active.retain(|version| self.in_spec.contains(&version.key.name));
        }
        match active[..] {
            [one] => Ok(one),
            [] => Err(self.why_none_is_active(choice, now)),
            _ => Err(Unusable::Ambiguous(active.iter().map(|it| it.key.name.clone()).collect())),
        }
    }

    fn why_none_is_active(&self, choice: &Choice<'_>, now: Timestamp) -> Unusable {
        let fitting = self.fitting(choice);
        let mut intents = self.ledger.intents.iter().filter(|intent| !intent.abandoned);
        if choice.version.is_none() && intents.any(|intent| choice.takes(&intent.key)) {
            Unusable::BeingMade
        } else if fitting.is_empty() {
            Unusable::NoneFits { name: choice.name.map(str::to_owned), purpose: choice.purpose }
        } else if choice.version.is_some() {
            Unusable::NotActive
        } else if fitting.iter().any(|version| version.state == State::Valid)
            || self.ledger.ends_at.is_none_or(|end| now < end)
        {
            Unusable::NoneActive
        } else {
            Unusable::Expired
        }
    }

    /// The versions that may have made a bare signature, newest first. `key_id` came with the
    /// signature, and is a version's or the KeyObject's.
    pub fn verifiers(&self, choice: &Choice<'_>, key_id: Option<&str>) -> Vec<&Version> {
        let key_id = key_id.filter(|key_id| self.ledger.key_id.as_deref() != Some(*key_id));
        let mut versions = self.fitting(choice);
        versions.retain(|version| {
            version.state <= State::Retained && key_id.is_none_or(|id| id == version.key.key_id)
        });
        versions.sort_by_key(|version| Reverse(version.valid_from));
        versions
    }

    /// The versions that a JWE with this `kid` and `alg` may be for, and whether the kid named
    /// them. Named ones may be expired or revoked, so that the caller can say so.
    pub fn recipients(
        &self,
        choice: &Choice<'_>,
        kid: Option<&str>,
        alg: &str,
    ) -> (Vec<&Version>, bool) {
        let (mut named, mut others) = (Vec::new(), Vec::new());
        for (version, names) in self.ledger.versions.iter().zip(&self.names) {
            if !choice.takes(&version.key) {
                continue;
            }
            match self.answers_to(version, names, kid) {
                true => named.push(version),
                false => others.push(version),
            }
        }
        if !named.is_empty() || !kid.is_some_and(is_sha256) {
            return (named, true);
        }
        // The kid may be a hash with the id of a deleted profile, which no record has any more.
        others.retain(|version| {
            version.algorithm().name() == alg
                && version.public_key.is_some()
                && version.needs_private_part()
        });
        others.sort_by_key(|version| Reverse(version.valid_from));
        (others, false)
    }

    fn answers_to(&self, version: &Version, names: &OnceLock<Names>, kid: Option<&str>) -> bool {
        let Some(kid) = kid else { return may_lack_kid(version) };
        names.get_or_init(|| Names::of_version(version, &self.profile_ids)).contains(kid)
            || version.state <= State::Retained && self.ledger.key_id.as_deref() == Some(kid)
    }

    /// The version whose public key is shown. `None` if the one asked for is unknown or has ended.
    pub fn public(
        &self,
        choice: &Choice<'_>,
        now: Timestamp,
    ) -> Result<Option<&Version>, Unusable> {
        if choice.version.is_some() {
            return Ok(self.fitting(choice).pop().filter(|it| it.state <= State::Retained));
        }
        match self.active(choice, now) {
            // A key that was imported without its private part is never active.
            Err(why) if why.is_temporary() => (self.fitting(choice).into_iter())
                .rfind(|version| version.is_public_only() && version.state == State::Retained)
                .map(Some)
                .ok_or(why),
            other => other.map(Some),
        }
    }

    /// The version that a device attests. A standby can be asked for, to check it before it signs.
    pub fn attested(&self, choice: &Choice<'_>, now: Timestamp) -> Result<&Version, Unusable> {
        let named = choice.version.and_then(|_| self.fitting(choice).pop());
        named.filter(|it| it.state == State::Valid).map_or_else(|| self.active(choice, now), Ok)
    }
}

/// Which keys of a ring a request is for.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Choice<'a> {
    /// What the key is needed for.
    pub purpose: Purpose,
    /// The name of one key of the ring.
    pub name: Option<&'a str>,
    /// The id of one version.
    pub version: Option<&'a str>,
}

impl<'a> Choice<'a> {
    /// `None` for `name` or `version` allows any.
    pub fn new(purpose: Purpose, name: Option<&'a str>, version: Option<&'a str>) -> Self {
        Self { purpose, name, version }
    }

    fn takes(&self, key: &Blueprint) -> bool {
        self.purpose.fits(key.spec.algorithm)
            && self.name.is_none_or(|name| key.name == name)
            && self.version.is_none_or(|id| key.id == id)
    }
}

/// What a key is needed for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Purpose {
    /// To make or check a signature, with this algorithm if one is given.
    Sign(Option<Algorithm>),
    /// To make or check a MAC, with this algorithm if one is given.
    Mac(Option<Algorithm>),
    /// To encrypt or decrypt.
    Encrypt,
    /// To show its public key.
    PublicKey,
    /// To have its device attest it.
    Attest,
    /// To list its versions.
    List,
}

impl Purpose {
    fn fits(self, algorithm: Algorithm) -> bool {
        let is_mac = algorithm.family() == Family::Hmac;
        let is = |wanted: Option<Algorithm>| wanted.is_none_or(|wanted| wanted == algorithm);
        match self {
            Self::Sign(wanted) => algorithm.usage() == Usage::Sig && !is_mac && is(wanted),
            Self::Mac(wanted) => is_mac && is(wanted),
            Self::Encrypt => {
                algorithm.family() == Family::Aes || algorithm == Algorithm::RsaOaep256
            }
            Self::PublicKey => !algorithm.is_symmetric(),
            Self::Attest | Self::List => true,
        }
    }

    /// Ends the sentence "no key of the ring …".
    fn phrase(self) -> &'static str {
        match self {
            Self::Sign(_) => "signs",
            Self::Mac(_) => "makes MACs",
            Self::Encrypt => "encrypts",
            Self::PublicKey => "has a public part",
            Self::Attest => "can be attested",
            Self::List => "exists",
        }
    }
}

/// Why a ring has no version for a request.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Unusable {
    /// A key that fits has been asked of its backend.
    #[error("the key is still being made")]
    BeingMade,
    /// No key has this name and serves this purpose.
    #[error("no key of the ring{} {}", named(.name), .purpose.phrase())]
    NoneFits {
        /// The name that was asked for.
        name: Option<String>,
        /// What it was needed for.
        purpose: Purpose,
    },
    /// The version that was asked for is a standby, or has been replaced.
    #[error("this version is not the active one; use the object's name or Key ID")]
    NotActive,
    /// A key fits, and none of its versions is active.
    #[error("the key has no active version; see the KeyObject's status")]
    NoneActive,
    /// The ring has passed its `expireAfter`.
    #[error("the KeyObject has expired")]
    Expired,
    /// The keys with these names all fit.
    #[error("several keys of the ring fit; set key to one of: {}", .0.join(", "))]
    Ambiguous(Vec<String>),
}

impl Unusable {
    /// Whether the same request may succeed later.
    pub fn is_temporary(&self) -> bool {
        matches!(self, Self::BeingMade | Self::NoneActive)
    }
}

/// Whether no replica can have used `version` yet, so that what it seems to have signed or
/// encrypted is refused. An imported key may have been in use before it came.
pub fn is_standby(version: &Version, margins: Margins, now: Timestamp) -> bool {
    version.state == State::Valid
        && !version.key.imported
        && !version.verifies(now + margins.clock_skew)
}

/// Whether a token or ciphertext with no kid may be of `version`. Keywright always writes a kid,
/// so such a one is from before its key was imported.
pub fn may_lack_kid(version: &Version) -> bool {
    version.key.imported
}

fn is_sha256(kid: &str) -> bool {
    URL_SAFE_NO_PAD.decode(kid).is_ok_and(|digest| digest.len() == 32)
}

fn named(name: &Option<String>) -> String {
    name.as_ref().map(|name| format!(" named {}", quoted(name))).unwrap_or_default()
}
