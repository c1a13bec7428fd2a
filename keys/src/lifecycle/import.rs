//! Adds an imported or adopted key to a ledger, and activates it once verifiers have it. The rules
//! that involve other ledgers are in [`crate::import`].

use jiff::Timestamp;

use super::{
    Cause, Hold, Planner, Publication, RingKey, RingSpec, Rotation, rotation::surely_stored_at,
};
use crate::{
    Backend, KeySpec, Margins, Problem, PublicKey, Reason,
    ledger::{Blueprint, Handle, Ledger, Made, Material, State, Version},
    quoted,
};

/// A key as it was read.
#[derive(Clone, Debug)]
pub struct Import {
    /// Where it was read.
    pub source: String,
    /// Its algorithm and its real size.
    pub spec: KeySpec,
    /// A symmetric key has none.
    pub public_key: Option<PublicKey>,
    /// A public key alone has none.
    pub private: Option<Handle>,
    /// Whether `private` is the handle of a key in the ring's backend, and not the key itself.
    pub adopted: bool,
    /// The kid that its tokens carry.
    pub kid: Option<String>,
}

impl Import {
    /// As [`Version::fingerprint`].
    pub fn fingerprint(&self) -> String {
        let of_public = self.public_key.as_ref().map(PublicKey::fingerprint);
        of_public.or_else(|| self.private.as_ref().map(Handle::digest)).unwrap_or_default()
    }

    fn completes(&self, version: &Version) -> bool {
        self.private.is_some() && version.is_public_only() && version.public_key == self.public_key
    }

    /// A kid goes into logs, terminals and revocations as it is.
    pub fn check_kid(kid: &str) -> Result<(), Problem> {
        if (1..=512).contains(&kid.len()) && kid.trim() == kid && !kid.contains(char::is_control) {
            return Ok(());
        }
        let message = format!(
            "the kid {} must be 1 to 512 bytes, with no control characters and no white space \
             at its ends",
            quoted(kid)
        );
        Err(Problem::new(Reason::InvalidSpec, message))
    }
}

impl Ledger {
    /// Whether the key `name` has read a key from `source`, which need not exist any more.
    pub fn has_imported(&self, name: &str, source: &str) -> bool {
        self.imports.get(name).is_some_and(|imports| imports.sources.contains(source))
    }

    /// Whether this key came in from the same source with no kid of its own. Release 0.1.0 passed
    /// over a kid that stood beside a key, and an upgrade must not rename that key.
    pub fn took_without_kid(&self, name: &str, import: &Import) -> bool {
        self.has_imported(name, &import.source)
            && self.versions.iter().any(|version| {
                (&*version.key.name, &version.key.kid) == (name, &None)
                    && version.fingerprint() == Some(import.fingerprint())
            })
    }

    /// Whether it records this key as revoked.
    pub fn has_revoked(&self, import: &Import) -> bool {
        let mut revoked = self.versions.iter().filter(|version| version.state == State::Revoked);
        revoked.any(|version| version.fingerprint() == Some(import.fingerprint()))
    }

    /// Whether [`Ledger::import`] would add a version. A key comes in once, and again only to
    /// correct the kid or the algorithm of a version that is still valid.
    pub fn lacks(&self, name: &str, import: &Import) -> bool {
        let fingerprint = import.fingerprint();
        if self.imports.get(name).is_none_or(|imports| !imports.fingerprints.contains(&fingerprint))
        {
            return true;
        }
        let same_key = || {
            self.versions.iter().filter(|version| {
                version.key.name == name && version.fingerprint().as_ref() == Some(&fingerprint)
            })
        };
        let is_as_asked = |version: &Version| {
            version.key.kid == import.kid && version.algorithm() == import.spec.algorithm
        };
        let is_completed = import.private.is_some()
            && same_key().next().is_some()
            && same_key().all(Version::is_public_only);
        is_completed
            || same_key().any(|version| version.state == State::Valid)
                && !same_key().any(is_as_asked)
    }

    /// The warning for an import that has been undone by a later one, and is asked for again.
    pub fn superseded_import(&self, name: &str, import: &Import) -> Option<Problem> {
        let imported =
            self.versions.iter().filter(|version| version.key.name == name && version.key.imported);
        let newest = imported
            .max_by_key(|version| version.key.number)
            .filter(|newest| newest.fingerprint() != Some(import.fingerprint()))?;
        let message = format!(
            "this key was imported before {} was, and a key never signs a second time; import a \
             new one, or name the later one again",
            newest.key
        );
        Some(Problem::new(Reason::ImportIgnored, message))
    }

    /// Passes over the Key IDs that profiles have for other keys, as they may after a restore. One
    /// that was revoked as this very key is not passed over, so the revocation still names it.
    pub fn make_way(
        &mut self,
        spec: &RingSpec,
        name: &str,
        import: &Import,
        publication: &Publication<'_>,
    ) {
        let fingerprint = import.fingerprint();
        let is_taken = |number: u64| {
            let key_id = spec.key_id.of_version(name, number);
            publication
                .entries()
                .any(|entry| entry.kid == key_id && entry.public_key != import.public_key)
                || publication.revoked().any(|revoked| {
                    revoked.kid == key_id
                        && revoked.fingerprint.as_ref().is_some_and(|it| *it != fingerprint)
                })
        };
        let number = self.numbers.entry(name.into()).or_default();
        while is_taken(number.wrapping_add(1)) {
            *number = number.wrapping_add(1);
        }
    }

    /// Adds an import as a standby, or as retained if it has no private part.
    pub fn import(
        &mut self,
        spec: &RingSpec,
        key: &RingKey,
        import: &Import,
        id: String,
        margins: Margins,
        now: Timestamp,
    ) -> Result<(), Problem> {
        let is_new = self.lacks(&key.name, import);
        if is_new || !self.has_imported(&key.name, &import.source) {
            self.check_room()?;
        }
        if is_new {
            self.check(spec, import)?;
            // The whole key takes the place of its public half.
            for half in self
                .versions
                .iter_mut()
                .filter(|version| version.state == State::Retained && import.completes(version))
            {
                (half.state, half.ended_at, half.written_at) = (State::Expired, Some(now), now);
            }
            let number = self.numbers.entry(key.name.clone()).or_default();
            *number = number.wrapping_add(1);
            let blueprint = Blueprint {
                id,
                name: key.name.clone(),
                number: *number,
                key_id: spec.key_id.of_version(&key.name, *number),
                spec: import.spec,
                provider: spec.provider.clone(),
                backend: spec.key_id.backend(),
                imported: true,
                kid: import.kid.clone(),
            };
            let material = import.private.clone().map_or(Material::Destroyed, Material::Live);
            let mut version = Version::new(blueprint, import.public_key.clone(), material, now);
            // It may have signed until this moment.
            version.retain_for = key.retain_for;
            if import.private.is_none() {
                version.retire(margins, now);
            }
            self.versions.push(version);
            self.sort();
        }
        let imports = self.imports.entry(key.name.clone()).or_default();
        imports.sources.insert(import.source.clone());
        imports.fingerprints.insert(import.fingerprint());
        Ok(())
    }

    /// Has the next version of the key `name` get this number, unless that is used up. An adopted
    /// version so keeps the number that its old ciphertexts and signatures are labelled with.
    pub fn skip_to_number(&mut self, name: &str, number: u64) {
        let last = self.numbers.entry(name.into()).or_default();
        *last = number.saturating_sub(1).max(*last);
    }

    /// Retains an import that is not yet stored, because its backend has replaced it already.
    pub fn retain_import(&mut self, id: &str, margins: Margins, now: Timestamp) {
        if let Some(version) = self.version_mut(id).filter(|it| it.state == State::Valid) {
            version.valid_from = Some(now);
            version.retire(margins, now);
        }
    }

    /// Swaps the material of an import that is not yet stored for its handle on a device.
    pub fn transferred(&mut self, id: &str, made: Made) {
        self.intents.retain(|intent| intent.key.id != id);
        if let Some(version) = self.version_mut(id) {
            (version.material, version.device) = (Material::Live(made.handle), made.device);
        }
    }

    fn check(&self, spec: &RingSpec, import: &Import) -> Result<(), Problem> {
        let backend = spec.key_id.backend();
        let takes_keys = backend.keeps_keys_in_ledger() || backend == Backend::Pkcs11;
        if import.private.is_some() && !import.adopted && !takes_keys {
            let message = format!(
                "a key cannot be put into {backend}; import it on a software provider, and then \
                 change the provider"
            );
            return Err(Problem::new(Reason::InvalidSpec, message));
        }
        if import.private.is_none() && import.spec.algorithm.guards_data() {
            return Err(Problem::new(
                Reason::KeyMismatch,
                "a public key alone cannot decrypt; import the private key",
            ));
        }
        import.kid.iter().try_for_each(|kid| Import::check_kid(kid))?;
        let is_same_key = |version: &Version| {
            version.public_key.is_some() && version.public_key == import.public_key
        };
        let has_its_kid = |version: &&Version| {
            version.key.kid == import.kid && (import.kid.is_some() || is_same_key(version))
        };
        let mut holders = self
            .versions
            .iter()
            .filter(|version| version.state != State::Expired && !import.completes(version));
        let message = match holders.find(has_its_kid) {
            None => return Ok(()),
            Some(holder) if is_same_key(holder) => format!(
                "{} is this key already, and one kid cannot stand for both; undo the change of \
                 name or algorithm, or add a new import.kid",
                holder.key
            ),
            Some(holder) => {
                format!("{} has this kid already; give the new key another import.kid", holder.key)
            }
        };
        Err(Problem::new(Reason::DuplicateKid, message))
    }
}

impl Planner<'_> {
    /// Activates each key's newest import once verifiers have it, whether or not the key rotates.
    pub(super) fn hand_over_to_imports(&mut self, spec: &RingSpec) -> Option<Rotation> {
        let mut longest: Option<Hold> = None;
        let (mut is_done, mut is_preparing) = (false, false);
        for key in &spec.keys {
            let mut waiting: Vec<Version> = self
                .ledger
                .standbys(&key.name)
                .filter(|version| version.key.imported)
                .cloned()
                .collect();
            waiting.sort_by_key(|version| (version.created_at, version.key.number));
            let newest = waiting.pop();
            waiting.iter().for_each(|passed_over| self.retire(&passed_over.key.id));
            let Some((newest, active)) = newest
                .zip(self.ledger.active(&key.name, self.input.now).cloned())
                .filter(|_| !spec.suspend)
            else {
                continue;
            };
            let hurried = self.input.requests.rotate_now.as_ref() == Some(&active.key.id);
            match self.hold(&newest, Some(&active)) {
                Some(hold) if !hurried && !hold.is_over(&mut self.wake) => {
                    longest = longest.max(Some(hold));
                }
                None if !hurried && !self.wake.reached(surely_stored_at(spec, &newest)) => {
                    is_preparing = true;
                }
                _ => {
                    self.retire(&active.key.id);
                    self.activate(&newest.key.id, hurried);
                    is_done = true;
                }
            }
        }
        is_done
            .then_some(Rotation::Done(Cause::Imported))
            .or(longest.map(|hold| Rotation::Held(Cause::Imported, hold)))
            .or(is_preparing.then_some(Rotation::Preparing(Cause::Imported)))
    }
}
