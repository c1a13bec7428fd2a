//! A card as a PKCS#11 token whose keys have backups.

use std::{
    path::Path,
    time::{Duration, Instant},
};

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use keywright_keys::{
    Backend, Family, KeySpec, Problem, Reason,
    ledger::{Blueprint, Loss, Made},
};
use keywright_providers::{Error, Sealed};
use serde_json::{Value, json};
use zeroize::Zeroizing;

use super::{
    backup,
    card::{Card, DEVICE_CERTIFICATES, KEY},
    dkek::Status,
    reader::{Reader, gone},
};
use crate::{
    Access, Device, Driver, Fault, Health, Held, Identity, Login, Use,
    pkcs11::{Token, module::Module, objects::own_id, record::Record, trouble::stall},
};

/// The driver, given OpenSC's module.
pub fn driver(path: &Path) -> Result<Box<dyn Driver>, Problem> {
    Ok(Box::new(Cards(Module::load(path)?)))
}

struct Cards(&'static Module);

impl Driver for Cards {
    fn discover(&mut self, known: &[String]) -> Result<Vec<Box<dyn Device>>, Error> {
        let readers = Reader::all()?;
        if readers.is_empty() {
            return Ok(Vec::new());
        }
        let mut known = known.to_vec();
        self.0.survey(|slot, info| {
            let id = format!("smartcardhsm-{}", info.serial_number());
            let slot_info = self.0.context.get_slot_info(slot).ok()?;
            let is_ours = readers.iter().any(|reader| reader.is_slot(slot_info.slot_description()));
            if !is_ours || known.contains(&id) {
                return None;
            }
            known.push(id.clone());
            let mut token = Token::new(self.0, slot, info, id)?;
            token.identity.backend = Backend::SmartCardHsm;
            // Only one agent reaches a card, and this driver has it read anew after each change.
            token.link.vendor.reads_afresh = true;
            let algorithms = &mut token.identity.algorithms;
            algorithms.retain(|algorithm| matches!(algorithm.family(), Family::Ec | Family::Rsa));
            Some(Box::new(Hsm { token, unproved: None, dkek: None }) as Box<dyn Device>)
        })
    }
}

struct Hsm {
    token: Token,
    /// The CKA_ID of a key that was unwrapped here and has not been used yet.
    unproved: Option<Vec<u8>>,
    /// For `health`, which is asked often and takes the card's time from signing.
    dkek: Option<(Status, Instant)>,
}

impl Hsm {
    fn card<T>(&mut self, work: impl Fn(&Card<'_>) -> Result<T, Fault>) -> Result<T, Fault> {
        let slot = self.token.link.slot_description()?;
        let serial = self.token.identity.serial.as_deref().unwrap_or_default();
        for reader in Reader::all()?.iter().filter(|reader| reader.is_slot(&slot)) {
            if let Some(value) = reader.with_serial(serial, &work)? {
                return Ok(value);
            }
        }
        Err(gone())
    }

    /// The module reads the card once, and misses what is written behind its back. Having it read
    /// again ends the login.
    fn reread<T>(&mut self) -> Result<T, Fault> {
        self.token.link.refresh();
        Err(Fault::LoggedOut)
    }

    /// To be called where the module has no such key.
    fn confirm_absence(&mut self, key: &Blueprint) -> Result<(), Fault> {
        match self.card(|card| card.key(&own_id(key)))? {
            Some(_) => self.reread(),
            None => Ok(()),
        }
    }

    /// OpenSC leaves a deleted key's other files, which would fill the card in time.
    fn remove(
        &mut self,
        key: &Blueprint,
        delete: impl FnOnce(&mut Token) -> Result<(), Fault>,
    ) -> Result<(), Fault> {
        let references = self.card(|card| card.references(&card.files()?, &own_id(key)))?;
        delete(&mut self.token)?;
        self.card(|card| {
            let files = card.files()?;
            let mut unused = references.iter().filter(|number| !files.contains(&[KEY, **number]));
            unused.try_for_each(|reference| card.clear(*reference))
        })
    }

    fn with_backup(&mut self, key: &Blueprint, made: Made) -> Result<Made, Fault> {
        let files = self.card(|card| backup::take(card, &own_id(key)))?;
        let mut record = Record::read(&made.handle)?;
        (record.home, record.card) = (made.device.clone(), Some(files));
        Ok(Made { handle: record.handle(), ..made })
    }

    /// Whether the module has the key, and it works.
    fn proves(&mut self, access: Access<'_>, held: Held<'_>) -> Result<bool, Fault> {
        let proof = match self.token.find(access, held.key) {
            Ok(None) => return Ok(false),
            Ok(Some(found)) if found.public_key.as_ref() == held.public_key => Ok(true),
            Ok(Some(_)) => {
                let message = format!("the card has another key for {} than the ledger", held.key);
                Err(stall(Reason::KeyMismatch, message))
            }
            Err(Fault::Other(error @ Error::Stall(_))) => Err(error),
            Err(fault) => return Err(fault),
        };
        if self.unproved.take_if(|id| *id == own_id(held.key)).is_some() && proof.is_err() {
            self.remove(held.key, |token| token.abandon(access, held.key))?;
        }
        Ok(proof?)
    }
}

impl Device for Hsm {
    fn identity(&self) -> &Identity {
        &self.token.identity
    }

    fn health(&mut self) -> Result<Health, Fault> {
        let mut health = self.token.health()?;
        let is_current = |(status, read_at): &(Status, Instant)| {
            !matches!(status, Status::Incomplete { .. })
                && read_at.elapsed() < Duration::from_secs(30)
        };
        let known = match self.dkek.take().filter(is_current) {
            Some(known) => known,
            None => (self.card(|card| card.dkek())?, Instant::now()),
        };
        let (dkek, check_value) = match self.dkek.insert(known).0.clone() {
            Status::None => ("None".into(), None),
            Status::Incomplete { shares, missing } => {
                (format!("Incomplete: {missing} of {shares} shares missing"), None)
            }
            Status::Complete { check_value, .. } => ("Complete".into(), Some(check_value)),
        };
        health.details.insert("dkek".into(), dkek);
        health.details.extend(check_value.map(|value| ("dkekCheckValue".into(), value)));
        Ok(health)
    }

    fn login_state(&mut self) -> Result<Login, Fault> {
        Ok(match self.token.login_state()? {
            Login::Needed { tries } => {
                Login::Needed { tries: self.card(|card| card.tries())?.or(tries) }
            }
            open => open,
        })
    }

    fn login(&mut self, pin: &[u8]) -> Result<(), Fault> {
        self.token.login(pin)
    }

    fn create(&mut self, access: Access<'_>, key: &Blueprint) -> Result<Made, Fault> {
        if let Status::Incomplete { missing, .. } = self.card(|card| card.dkek())? {
            let message = format!(
                "the card's DKEK lacks {missing} of its shares; run keywright dkek import at the card"
            );
            return Err(stall(Reason::BackendRefused, message).into());
        }
        if let Some(made) = self.find(access, key)? {
            return Ok(made);
        }
        let made = self.token.create(access, key)?;
        self.with_backup(key, made)
    }

    fn find(&mut self, access: Access<'_>, key: &Blueprint) -> Result<Option<Made>, Fault> {
        match self.token.find(access, key)? {
            Some(made) => self.with_backup(key, made).map(Some),
            None => self.confirm_absence(key).map(|()| None),
        }
    }

    fn abandon(&mut self, access: Access<'_>, key: &Blueprint) -> Result<(), Fault> {
        self.remove(key, |token| token.abandon(access, key))?;
        self.confirm_absence(key)
    }

    fn adopt(&mut self, access: Access<'_>, spec: KeySpec, name: &str) -> Result<Made, Fault> {
        self.token.adopt(access, spec, name)
    }

    fn import(&mut self, _: Access<'_>, _: &Blueprint, _: &Made) -> Result<Made, Fault> {
        let message = "a SmartCard-HSM takes in only backups under its DKEK; let it make the key, \
                       or adopt one with import.backendKey";
        Err(stall(Reason::InvalidSpec, message).into())
    }

    /// After writing the key it gives [`Fault::LoggedOut`], and the next call proves it.
    fn restore(&mut self, access: Access<'_>, held: Held<'_>) -> Result<bool, Fault> {
        let Some(files) = Record::read(held.handle)?.card else { return Ok(false) };
        if self.proves(access, held)? {
            return Ok(true);
        }
        let id = own_id(held.key);
        if !self.card(|card| backup::put(card, &id, &files))? {
            return Ok(false);
        }
        self.unproved = Some(id);
        self.reread()
    }

    fn apply(
        &mut self,
        access: Access<'_>,
        held: Held<'_>,
        what: Use<'_>,
    ) -> Result<Zeroizing<Vec<u8>>, Fault> {
        self.token.apply(access, held, what)
    }

    fn encrypt(
        &mut self,
        access: Access<'_>,
        held: Held<'_>,
        plaintext: &[u8],
        aad: &[u8],
    ) -> Result<Sealed, Fault> {
        self.token.encrypt(access, held, plaintext, aad)
    }

    fn inspect(&mut self, access: Access<'_>, held: Held<'_>) -> Result<Option<Loss>, Fault> {
        let loss = self.token.inspect(access, held)?;
        if loss == Some(Loss::Deleted) {
            self.confirm_absence(held.key)?;
        }
        Ok(loss)
    }

    fn destroy(&mut self, access: Access<'_>, held: Held<'_>) -> Result<(), Fault> {
        self.remove(held.key, |token| token.destroy(access, held))?;
        match self.token.find(access, held.key)? {
            Some(_another) => Ok(()),
            None => self.confirm_absence(held.key),
        }
    }

    /// The card signed the request when it made the key, so no nonce is in it.
    fn attest(&mut self, _: Access<'_>, held: Held<'_>, _: &[u8]) -> Result<Value, Fault> {
        let record = Record::read(held.handle)?;
        let is_home = record.home.as_ref() == Some(&self.token.identity.id);
        let Some(files) = record.card.filter(|_| is_home) else {
            return Err(Error::Rejected("only the card that made a key attests it".into()).into());
        };
        let certificates = self.card(|card| card.read(DEVICE_CERTIFICATES))?;
        Ok(json!({
            "format": "smartcardhsm-request",
            "request": URL_SAFE_NO_PAD.encode(files.request.expose()),
            "deviceCertificates": URL_SAFE_NO_PAD.encode(certificates),
        }))
    }
}
