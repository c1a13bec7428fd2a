//! Whether a key that a user brings may come in, and what a failed import means.
//!
//! [`Ledger::import`] adds the version. The rules here are checked around that, and most of them
//! look at other ledgers too.

use crate::{
    Backend, Problem, Reason, RevocationReason,
    ledger::{Ledger, State, Version},
    lifecycle::{Import, RingKey, RingSpec},
    sha256_hex,
};

/// The refusal of a key that some ledger has revoked.
pub fn revoked() -> Problem {
    Problem::new(
        Reason::KeyRevoked,
        "this key has been revoked, which is final; import another or remove the import",
    )
}

/// The live versions that were imported. Only these can be revoked in another ledger.
pub fn live_imports(ledger: &Ledger) -> impl Iterator<Item = &Version> {
    ledger.versions.iter().filter(|it| it.key.imported && it.state <= State::Retained)
}

/// Why `other` has revoked the key that `own` has imported as `version`, if it has.
///
/// A ledger of another namespace counts only if it has had the private part. Otherwise anyone
/// could import someone else's public key and revoke it for them.
pub fn revocation_in(other: &Ledger, own: &Ledger, version: &Version) -> Option<RevocationReason> {
    let mark = version.key_mark()?;
    let is_local = other.header.owner.namespace == own.header.owner.namespace;
    let same_key = other.versions.iter().filter(|theirs| theirs.key_mark() == Some(mark));
    same_key
        .filter(|theirs| is_local || had_private_part(theirs, version))
        .find_map(|theirs| Some(theirs.revocation.as_ref()?.reason))
}

fn had_private_part(theirs: &Version, ours: &Version) -> bool {
    let backend = ours.key.backend;
    // The fingerprint of an adopted secret is a hash of its name in the backend. Anyone can import
    // that name as a secret's bytes: into another backend, or onto a device.
    match ours.is_adopted_secret() {
        true => theirs.key.backend == backend && !backend.is_device(),
        false => !theirs.is_public_only(),
    }
}

/// Whether `other` uses the key of `backend` with this fingerprint, which `own` wants to adopt.
/// Two ledgers must not have one key, since either could destroy it.
pub fn is_adopted_by(other: &Ledger, own: &Ledger, backend: Backend, fingerprint: &str) -> bool {
    let is_own = other.header.id == own.header.id || own.has_volume(&other.header.id);
    !is_own
        && other.versions.iter().any(|version| {
            version.key.backend == backend
                && version.material.handle().is_some()
                && version.fingerprint().as_deref() == Some(fingerprint)
                && (version.public_key.is_some() || version.is_adopted_secret())
        })
}

/// The id of the version that an import becomes, if it is to be put on a device. It is derived and
/// not random, so that its intent is found again after a restart, and never serves another key.
pub fn id_on_device(
    ring: &RingSpec,
    key: &RingKey,
    import: &Import,
    own: &Ledger,
) -> Option<String> {
    let is_due = ring.key_id.backend().is_device() && import.private.is_some() && !import.adopted;
    is_due.then(|| {
        let place = (&own.header.id, &key.name, &ring.provider, &import.source, &import.kid);
        sha256_hex(format!("{place:?} {}", import.fingerprint()).as_bytes())[..24].to_owned()
    })
}

/// What a failed import means for its ring.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Consequence {
    /// The key waits for its import, and no other is made in its place.
    Wait,
    /// The key came in earlier, and goes on working. The problem is shown as a warning.
    Warn,
    /// The key came in earlier, and its Secret is just gone or still being read.
    Ignore,
}

impl Consequence {
    /// For a `problem` with reading the key `name` from `source`.
    pub fn of(problem: &Problem, ledger: &Ledger, name: &str, source: &str) -> Self {
        match problem.reason {
            _ if !ledger.has_imported(name, source) => Self::Wait,
            Reason::ImportNotFound | Reason::ImportExportDisabled | Reason::Creating => {
                Self::Ignore
            }
            _ => Self::Warn,
        }
    }
}
