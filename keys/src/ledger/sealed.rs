//! Keeps track of which seal each handle in a ledger is under. The encryption itself is in the
//! `providers` crate.

use std::sync::Arc;

use super::{Handle, Ledger, Material, Version, volume::main_id};
use crate::{ObjectRef, Problem, Reason, sealing::Seal};

/// What a sealed handle says of itself.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SealedBy {
    /// The id of its seal.
    pub seal: String,
    /// The id of the ledger that it was sealed in, which a merge may have absorbed since.
    pub ledger: String,
    /// The name that its KeyObject had then, if it has been renamed since.
    pub name: Option<String>,
}

/// A sealed private part, with all that opening it takes beside a KEK.
#[derive(Clone, Debug)]
pub struct SealedKey {
    /// Its data key.
    pub seal: Arc<Seal>,
    /// The data that its encryption authenticates.
    pub binding: Vec<u8>,
    /// The ciphertext.
    pub handle: Handle,
}

impl Version {
    /// What its private part is sealed by, if it is.
    pub fn sealed_by(&self) -> Option<&SealedBy> {
        self.material.handle()?.sealed_by()
    }
}

impl Ledger {
    /// The versions of a provider whose private part is in the ledger, sealed or not.
    pub fn held_by<'a>(&'a self, provider: &'a str) -> impl Iterator<Item = &'a Version> {
        self.held().filter(move |version| version.key.provider == provider)
    }

    /// The versions whose private part is in the ledger.
    pub fn held(&self) -> impl Iterator<Item = &Version> {
        self.versions.iter().filter(|version| {
            version.key.backend.keeps_keys_in_ledger() && version.material.handle().is_some()
        })
    }

    /// The seal that a version is under.
    pub fn seal_of(&self, version: &Version) -> Option<&Arc<Seal>> {
        self.seal_on(version.material.handle()?)
    }

    /// A version's private part, if it is sealed.
    pub fn sealed_key(&self, version: &Version) -> Option<Result<SealedKey, Problem>> {
        let handle = version.material.handle()?;
        let by = handle.sealed_by()?;
        let seal = self.seal_on(handle).filter(|_| self.header.answers_to(main_id(&by.ledger)));
        let key = seal.map(|seal| SealedKey {
            seal: seal.clone(),
            binding: self.binding(by, version),
            handle: handle.clone(),
        });
        Some(key.ok_or_else(|| SealedKey::misplaced().at(&version.key)))
    }

    /// Puts the version `id` under a seal. `encrypt` is given what to bind the ciphertext to.
    pub fn seal<E>(
        &mut self,
        id: &str,
        seal: &Arc<Seal>,
        encrypt: impl FnOnce(&[u8]) -> Result<Vec<u8>, E>,
    ) -> Result<(), E> {
        let Some(version) = self.version(id) else { return Ok(()) };
        // A volume's id may be forgotten, and release 0.1.0 opens only what is bound to a known id.
        let ledger = main_id(&self.header.id);
        let by = SealedBy { seal: seal.id.clone(), ledger: ledger.to_owned(), name: None };
        let ciphertext = encrypt(&self.binding(&by, version))?;
        self.add_seal(seal);
        self.replace_handle(id, Handle::sealed(ciphertext, by));
        Ok(())
    }

    /// Gives it to another KeyObject of its namespace. That needs no KEK: each sealed key notes the
    /// name that it is bound to, until it is sealed anew.
    pub fn rename(&mut self, name: &str) {
        let former = std::mem::replace(&mut self.header.owner.name, name.into()).to_string();
        for version in &mut self.versions {
            if let Material::Live(handle) | Material::Disabled(handle) = &mut version.material
                && let Some(by) = handle.sealed_by()
            {
                let bound_to = by.name.clone().or(Some(former.clone())).filter(|it| it != name);
                let by = SealedBy { name: bound_to, ..by.clone() };
                *handle = Handle::sealed(handle.expose().to_vec(), by);
            }
        }
    }

    /// Stores the same private part in another form. That is no event in a version's life, so it
    /// does not count as a write in a merge.
    pub fn replace_handle(&mut self, id: &str, new: Handle) {
        if let Some(Material::Live(handle) | Material::Disabled(handle)) =
            self.version_mut(id).map(|version| &mut version.material)
        {
            *handle = new;
        }
        self.drop_unused_seals();
    }

    /// Of two forms of one private part, the one under the newer seal. Plain is the oldest.
    pub(super) fn better_sealed(&self, a: &Version, b: &Version) -> Option<Handle> {
        let rank = |handle: &&Handle| {
            let seal = self.seal_on(handle)?;
            Some((seal.created_at, seal.number, handle.expose().to_vec()))
        };
        let handles = [a, b].into_iter().filter_map(|version| version.material.handle());
        handles.filter(|handle| self.seal_on(handle).is_some()).max_by_key(rank).cloned()
    }

    pub(super) fn add_seal(&mut self, seal: &Arc<Seal>) {
        if let Err(position) = self.seals.binary_search_by(|known| known.id.cmp(&seal.id)) {
            self.seals.insert(position, seal.clone());
        }
    }

    pub(crate) fn drop_unused_seals(&mut self) {
        let used = || self.versions.iter().filter_map(Version::sealed_by);
        self.seals.retain(|seal| used().any(|by| by.seal == seal.id));
    }

    fn seal_on(&self, handle: &Handle) -> Option<&Arc<Seal>> {
        let by = handle.sealed_by()?;
        self.seals.iter().find(|seal| seal.id == by.seal)
    }

    /// No part but the last can hold a line break, and no JWE has such authenticated data.
    fn binding(&self, by: &SealedBy, version: &Version) -> Vec<u8> {
        let ObjectRef { namespace, name } = &self.header.owner;
        let owner = ObjectRef::new(namespace, by.name.as_deref().unwrap_or(name));
        let (ledger, key) = (&by.ledger, &version.key);
        let (id, algorithm, name) = (&key.id, key.spec.algorithm, &key.name);
        format!("keywright sealed key 1\n{owner}\n{ledger}\n{id}\n{algorithm}\n{name}").into_bytes()
    }
}

impl SealedKey {
    /// What is said of one that does not open with its own data key.
    pub fn misplaced() -> Problem {
        let message = "its sealed private part is damaged, or belongs to another ledger or \
                       version; restore the ledger from a backup, or revoke this version";
        Problem::new(Reason::LedgerUnreadable, message)
    }
}
