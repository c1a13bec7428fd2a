//! The names that a version answers to, in a revocation or in the `kid` of a ciphertext.
//!
//! | Name | Who has seen it |
//! |---|---|
//! | its id, Key ID and thumbprint | a reader of the KeyObject's status |
//! | the hash of its public key, alone or with a profile's id | a reader of a JWKS |
//! | the kid that it was imported with | its earlier users |
//! | each kid that it was published or exported under | verifiers and pods, even after the profile is gone |

use crate::{
    Identity, KidRule,
    ledger::{Ledger, Version},
    profile::Entry,
};

/// The names of one version. Start with the constructor for the fullest record at hand.
#[derive(Clone, Debug)]
pub struct Names(Vec<String>);

impl Names {
    /// From a ledger. `profile_ids` are those of the profiles that use the KeyObject.
    pub fn of_version(version: &Version, profile_ids: &[impl AsRef<str>]) -> Self {
        Self::derived(version.identity(), profile_ids).and(recorded_exports(version))
    }

    /// From a profile's history, which may outlive the ledger.
    pub fn of_entry(entry: &Entry) -> Self {
        Self::derived(entry.identity(), NO_PROFILES).and([entry.kid.as_str()])
    }

    /// From a KeyObject's status, which does not have the public key.
    pub fn in_status(id: &str, key_id: &str, thumbprint: Option<&str>) -> Self {
        Self(Vec::new()).and([id, key_id]).and(thumbprint)
    }

    /// Those that can be computed from the key, under every rule for kids.
    pub fn derived(identity: Identity<'_>, profile_ids: &[impl AsRef<str>]) -> Self {
        let thumbprint = identity.derived_kid(KidRule::Thumbprint, "");
        let Self(mut names) = Self::in_status(identity.id, identity.key_id, Some(&thumbprint));
        names.push(identity.derived_kid(KidRule::SPKIHash, ""));
        let ids = profile_ids.iter().map(AsRef::as_ref);
        names.extend(ids.map(|id| identity.derived_kid(KidRule::ProfileHash, id)));
        Self(names).and(identity.own_kid)
    }

    /// Adds kids that some record has for the version.
    pub fn and<'a>(mut self, kids: impl IntoIterator<Item = &'a str>) -> Self {
        self.0.extend(kids.into_iter().map(str::to_owned));
        self
    }

    /// Whether the version answers to `name`.
    pub fn contains(&self, name: &str) -> bool {
        self.iter().any(|own| own == name)
    }

    /// Each name, some more than once.
    pub fn iter(&self) -> impl Iterator<Item = &str> {
        self.0.iter().map(String::as_str)
    }
}

/// Each kid that the exported Secret may have `version` under.
///
/// These are fewer than its [`Names`], because a key is removed from the Secret by its kid alone,
/// and a restored ledger can give a Key ID to a second key.
pub fn exported_kids(ledger: &Ledger, version: &Version) -> Vec<String> {
    let (identity, names) = (version.identity(), ledger.export_names.get(&version.key.name));
    let namings = names.into_iter().flat_map(|names| names.current.iter().chain(&names.next));
    namings
        .map(|naming| identity.kid(naming.rule, &naming.profile_id))
        .chain([identity.kid(KidRule::Thumbprint, "")])
        .chain(recorded_exports(version).map(str::to_owned))
        .collect()
}

fn recorded_exports(version: &Version) -> impl Iterator<Item = &str> {
    version.export.iter().flat_map(|export| &export.kids).map(String::as_str)
}

/// For a caller that knows of no profile.
pub const NO_PROFILES: &[&str] = &[];
