//! Tokens behind a PKCS#11 module.
//!
//! ```text
//! Token (a Device) --> Link (login, recovery) --> Open (a session) --> Module (the library)
//! ```

mod encoding;
mod gcm;
mod generate;
mod import;
mod key;
mod lifecycle;
mod link;
pub(crate) mod module;
pub(crate) mod objects;
pub(crate) mod record;
mod remnants;
mod templates;
pub(crate) mod trouble;
mod vendor;

use std::{collections::BTreeMap, path::Path, time::Instant};

use cryptoki::{
    object::ObjectHandle,
    slot::{Slot, TokenInfo},
};
use keywright_keys::{
    Algorithm, Backend, KeySpec, Problem, Reason,
    ledger::{Blueprint, Loss, Made},
};
use keywright_providers::{Error, Sealed};
use zeroize::Zeroizing;

use self::{
    key::Key,
    lifecycle::Accepted,
    link::{Link, Open},
    module::Module,
    objects::{Name, own_id},
    record::Record,
    trouble::{Trouble, stall},
};
use crate::{Access, Device, Driver, Fault, Health, Held, Identity, Login, Use};

/// The driver for one module, which KeyProviders know by `name`.
pub fn driver(name: &str, path: &Path) -> Result<Box<dyn Driver>, Problem> {
    Ok(Box::new(Tokens { name: name.into(), module: Module::load(path)? }))
}

struct Tokens {
    name: String,
    module: &'static Module,
}

impl Driver for Tokens {
    fn discover(&mut self, known: &[String]) -> Result<Vec<Box<dyn Device>>, Error> {
        let mut known = known.to_vec();
        self.module.survey(|slot, info| {
            let id = format!("pkcs11-{}", link::mark(info));
            if known.contains(&id) {
                return None;
            }
            known.push(id.clone());
            let mut token = Token::new(self.module, slot, info, id)?;
            token.identity.module = Some(self.name.clone());
            Some(Box::new(token) as Box<dyn Device>)
        })
    }
}

pub(crate) struct Token {
    pub identity: Identity,
    pub link: Link,
    /// When each key was first missed.
    missed: BTreeMap<Name, Instant>,
}

impl Token {
    pub fn new(module: &'static Module, slot: Slot, info: &TokenInfo, id: String) -> Option<Self> {
        let (maker, model, firmware) =
            (info.manufacturer_id(), info.model(), info.firmware_version());
        let link = Link::new(module, info);
        let mut algorithms = templates::algorithms(&module.context, slot)?;
        algorithms.retain(|it| !link.vendor.lacks.contains(it));
        let identity = Identity {
            backend: Backend::Pkcs11,
            id,
            serial: Some(info.serial_number().to_owned()).filter(|serial| !serial.is_empty()),
            module: None,
            label: Some(info.label().into()),
            // Some pad with zeros.
            model: format!("{maker} {model} {firmware}").replace('\0', ""),
            algorithms,
        };
        Some(Self { identity, link, missed: BTreeMap::new() })
    }

    fn offers(&self, spec: KeySpec) -> Result<(), Error> {
        let available = &self.identity.algorithms;
        let is_offered = available.contains(&spec.algorithm);
        is_offered.then_some(()).ok_or_else(|| Error::lacks(spec.algorithm, available))
    }

    fn made(&self, Accepted { mut record, public_key, is_local }: Accepted) -> Made {
        let device = Some(self.identity.id.clone());
        record.home = device.clone().filter(|_| is_local && record.adopted.is_none());
        Made { handle: record.handle(), public_key, device }
    }

    /// Sees to it that a search for this key can be believed if it finds none. That may take a
    /// restart of the module, and so a new login, after which the caller asks again.
    fn prove_absence(&mut self, name: &Name, algorithm: Algorithm) -> Result<(), Fault> {
        if self.link.vendor.reads_afresh {
            return Ok(());
        }
        if self.link.look(|open| open.key(name, algorithm))?.is_some() {
            self.missed.remove(name);
            return Ok(());
        }
        if self.missed.len() >= MOST_MISSED {
            self.missed.clear();
        }
        let since = *self.missed.entry(name.clone()).or_insert_with(Instant::now);
        if !self.link.is_newer_than(since) {
            self.link.refresh();
        }
        Ok(())
    }

    /// Runs `work` on a key that another agent may be making. So each call proves its absence anew.
    fn with_new_key<T>(
        &mut self,
        key: &Blueprint,
        work: impl FnOnce(&Open) -> Result<T, Trouble>,
    ) -> Result<T, Fault> {
        let name = Name::Own(own_id(key));
        self.prove_absence(&name, key.spec.algorithm)?;
        let result = self.link.run(work);
        if !matches!(result, Err(Fault::LoggedOut)) {
            self.missed.remove(&name);
        }
        result
    }

    /// The key of this blueprint. `make` is called only if the token has none.
    fn ensure(
        &mut self,
        key: &Blueprint,
        make: impl FnOnce(&Open) -> Result<Vec<ObjectHandle>, Trouble>,
    ) -> Result<Accepted, Fault> {
        self.offers(key.spec)?;
        let _slow = self.link.module.count_slow_call();
        let ensure = |open: &Open| open.ensure(key, || make(open));
        // A restart for each new key is too dear where nothing is known to call for it.
        match self.link.vendor.keeps_ids_apart {
            true => self.with_new_key(key, ensure),
            false => self.link.run(ensure),
        }
    }

    fn with_key<T>(
        &mut self,
        held: Held<'_>,
        work: impl FnOnce(Key<'_>) -> Result<T, Trouble>,
    ) -> Result<T, Fault> {
        let (name, spec) = (Record::read(held.handle)?.name(held), held.key.spec);
        self.prove_absence(&name, spec.algorithm)?;
        self.link.run(|open| {
            let lost = || stall(Reason::KeyLost, format!("the token has no key with {name}"));
            let object = open.key(&name, spec.algorithm)?.ok_or_else(lost)?;
            work(Key { open, object, spec, public_key: held.public_key })
        })
    }
}

impl Device for Token {
    fn identity(&self) -> &Identity {
        &self.identity
    }

    fn health(&mut self) -> Result<Health, Fault> {
        if self.link.status()?.0.error_state() {
            return Err(Error::Retry("the token has failed its self-test".into()).into());
        }
        Ok(Health::default())
    }

    fn login_state(&mut self) -> Result<Login, Fault> {
        Ok(self.link.status()?.1)
    }

    fn login(&mut self, pin: &[u8]) -> Result<(), Fault> {
        self.link.login(pin)
    }

    fn counts_tries(&self) -> bool {
        self.link.vendor.counts_tries
    }

    fn create(&mut self, _: Access<'_>, key: &Blueprint) -> Result<Made, Fault> {
        let accepted = self.ensure(key, |open| open.generate(key))?;
        Ok(self.made(Accepted { is_local: true, ..accepted }))
    }

    fn find(&mut self, _: Access<'_>, key: &Blueprint) -> Result<Option<Made>, Fault> {
        Ok(self.link.run(|open| open.find(key))?.map(|accepted| self.made(accepted)))
    }

    fn abandon(&mut self, _: Access<'_>, key: &Blueprint) -> Result<(), Fault> {
        self.with_new_key(key, |open| {
            open.remove(&Name::Own(own_id(key)), key.spec.algorithm)?;
            open.remove_remnants(key)
        })
    }

    fn adopt(&mut self, _: Access<'_>, spec: KeySpec, name: &str) -> Result<Made, Fault> {
        self.offers(spec)?;
        let accepted = self.link.run(|open| open.adopt(spec, name))?;
        Ok(self.made(accepted))
    }

    fn import(&mut self, _: Access<'_>, key: &Blueprint, material: &Made) -> Result<Made, Fault> {
        self.offers(key.spec)?;
        let (expected, context) =
            (import::fingerprint(key.spec.algorithm, material)?, &self.link.module.context);
        let found = self.ensure(key, |open| open.put(context, key, material))?;
        if found.record.fingerprint.as_ref().is_some_and(|found| *found != expected) {
            let message = format!("the token has another key for {key} than the one to import");
            return Err(stall(Reason::KeyMismatch, message).into());
        }
        Ok(self.made(Accepted { record: Record::new(Some(expected)), is_local: false, ..found }))
    }

    fn apply(
        &mut self,
        _: Access<'_>,
        held: Held<'_>,
        what: Use<'_>,
    ) -> Result<Zeroizing<Vec<u8>>, Fault> {
        self.with_key(held, |key| key.apply(what))
    }

    fn encrypt(
        &mut self,
        _: Access<'_>,
        held: Held<'_>,
        plaintext: &[u8],
        aad: &[u8],
    ) -> Result<Sealed, Fault> {
        self.with_key(held, |key| key.encrypt(plaintext, aad))
    }

    fn inspect(&mut self, _: Access<'_>, held: Held<'_>) -> Result<Option<Loss>, Fault> {
        let record = Record::read(held.handle)?;
        self.prove_absence(&record.name(held), held.key.spec.algorithm)?;
        match (self.link.run(|open| open.loss(held, &record))?, record.home) {
            (Some(Loss::Deleted), Some(home)) if home != self.identity.id => {
                let message = format!("the key was made on {home}, and is not on this token");
                Err(stall(Reason::WrongAccount, message).into())
            }
            (loss, _) => Ok(loss),
        }
    }

    fn destroy(&mut self, _: Access<'_>, held: Held<'_>) -> Result<(), Fault> {
        let record = Record::read(held.handle)?;
        if record.adopted.is_some() {
            return Ok(());
        }
        self.prove_absence(&record.name(held), held.key.spec.algorithm)?;
        self.link.run(|open| match open.loss(held, &record)? {
            // What has taken its name is someone else's.
            Some(Loss::Replaced) => Ok(()),
            _ => open.remove(&record.name(held), held.key.spec.algorithm),
        })
    }

    fn attest(&mut self, _: Access<'_>, _: Held<'_>, _: &[u8]) -> Result<serde_json::Value, Fault> {
        Err(Error::Rejected("PKCS#11 has no attestation; use the vendor's tool".into()).into())
    }
}

const MOST_MISSED: usize = 4096;
