//! TPM 2.0. A key is a blob in its handle that only one chip can load, so nothing is stored there.

mod chip;
mod failure;
mod key;
mod persistent;
mod templates;

use std::collections::BTreeSet;

use keywright_keys::{
    Algorithm, Backend, KeySpec, Reason, Usage,
    ledger::{Blueprint, Loss, Made},
    quoted,
};
use keywright_providers::{Error, Sealed, Verifier, wrap_key};
use tss_esapi::{
    Tcti,
    constants::{PropertyTag, Tss2ResponseCodeKind as Kind},
};
use zeroize::Zeroizing;

use self::{
    chip::{Chip, Saved},
    key::Blob,
    persistent::Persistent,
};
use crate::{
    Access, Device, Driver, Fault, Health, Held, Identity, Login, Use,
    raw::{self, stall},
};

/// The driver for the TPMs at these TCTIs, such as `device:/dev/tpmrm0`.
pub fn driver(tctis: &[String]) -> Box<dyn Driver> {
    Box::new(Tpms(tctis.iter().map(|tcti| (tcti.clone(), None)).collect()))
}

/// Each TCTI, with the id that was last found there.
struct Tpms(Vec<(String, Option<String>)>);

impl Driver for Tpms {
    fn discover(&mut self, known: &[String]) -> Result<Vec<Box<dyn Device>>, Error> {
        let (mut found, mut trouble) = (Vec::<Box<dyn Device>>::new(), None);
        for (tcti, last_id) in &mut self.0 {
            if last_id.as_ref().is_some_and(|id| known.contains(id)) {
                continue;
            }
            match Tpm::open(tcti) {
                Ok(tpm) => {
                    let id = last_id.insert(tpm.identity.id.clone());
                    if !known.contains(id) && found.iter().all(|other| other.identity().id != *id) {
                        found.push(Box::new(tpm));
                    }
                }
                Err(fault) => trouble = Some(fault.into()),
            }
        }
        // A TPM in trouble hides no other, and is reported by the next call.
        trouble.filter(|_| found.is_empty()).map_or(Ok(found), Err)
    }
}

struct Tpm {
    identity: Identity,
    address: String,
    tcti: Tcti,
    saved: Saved,
    /// The Names of the persistent keys that turned out to have a password.
    guarded: BTreeSet<String>,
}

impl Tpm {
    fn open(address: &str) -> Result<Self, Fault> {
        // Given no more than its kind, the library would pick a TPM by itself.
        let is_whole = address.split_once(':').is_some_and(|(_, place)| !place.is_empty());
        let tcti = address.parse().ok().filter(|_| is_whole).ok_or_else(|| {
            let message = format!("{} names no TPM; write device:/dev/tpmrm0", quoted(address));
            stall(Reason::InvalidSpec, message)
        })?;
        let mut saved = Saved::new();
        let identity = Chip::talk(&tcti, &mut saved, &[], identify)
            .map_err(|failure| failure.into_fault(address))?;
        Ok(Self { identity, address: address.to_owned(), tcti, saved, guarded: BTreeSet::new() })
    }

    fn talk<T>(
        &mut self,
        access: Option<Access<'_>>,
        work: impl Fn(&mut Chip<'_>) -> chip::Result<T>,
    ) -> Result<T, Fault> {
        let owner_password = access.and_then(|access| access.management_secret).unwrap_or_default();
        Chip::talk(&self.tcti, &mut self.saved, owner_password, work)
            .map_err(|failure| failure.into_fault(&self.address))
    }

    /// The blob in a handle, and its name among the saved objects.
    fn blob(&self, held: Held<'_>) -> Result<(Blob, String), Fault> {
        let blob: Blob = raw::read_handle(held.handle)?;
        raw::expect_device(&self.identity, &blob.device)?;
        Ok((blob, held.handle.digest()))
    }

    /// The persistent key that a handle names, if it names one.
    fn persistent(&self, held: Held<'_>) -> Result<Option<Persistent>, Fault> {
        let key = raw::read_handle::<Persistent>(held.handle).ok();
        key.iter().try_for_each(|key| raw::expect_device(&self.identity, &key.device))?;
        Ok(key)
    }

    fn apply_persistent(
        &mut self,
        key: &Persistent,
        spec: KeySpec,
        what: Use<'_>,
    ) -> Result<Zeroizing<Vec<u8>>, Fault> {
        let guarded =
            || stall(Reason::NotAdoptable, "the TPM's key has a password; adopt one that has none");
        if self.guarded.contains(&key.name) {
            return Err(guarded());
        }
        let result = self.talk(None, |chip| {
            let lost = |loss| stall(Reason::KeyLost, format!("the TPM's key has been {loss}"));
            let loaded = key.load(chip)?.map_err(lost)?;
            match key::apply(chip, loaded, spec, what) {
                Err(failure) if matches!(failure.kind(), Some(Kind::AuthFail | Kind::BadAuth)) => {
                    Ok(None)
                }
                other => other.map(Some),
            }
        })?;
        self.guarded.extend(result.is_none().then(|| key.name.clone()));
        result.ok_or_else(guarded)
    }

    /// Only a signature shows a chip that lacks TPM2_HMAC, or whose PSS salt is not JOSE's.
    fn prove(&mut self, access: Access<'_>, key: &Blueprint, made: &Made) -> Result<(), Fault> {
        let algorithm = key.spec.algorithm;
        if algorithm.usage() != Usage::Sig {
            return Ok(());
        }
        let held = Held { key, handle: &made.handle, public_key: made.public_key.as_ref() };
        let signature = self.apply(access, held, Use::Sign(PROOF))?;
        let Some(public_key) = held.public_key else { return Ok(()) };
        if Verifier::new(algorithm, public_key)?.verifies(PROOF, &signature) {
            return Ok(());
        }
        let message = format!("this TPM's {algorithm} is not JOSE's; use ES256 or RS256");
        Err(stall(Reason::UnsupportedAlgorithm, message))
    }
}

impl Device for Tpm {
    fn keeps_keys(&self) -> bool {
        false
    }

    fn identity(&self) -> &Identity {
        &self.identity
    }

    fn health(&mut self) -> Result<Health, Fault> {
        let id = self.identity.id.clone();
        self.talk(None, |chip| {
            expect_chip(chip, &id)?;
            let failures = chip.property(PropertyTag::LockoutCounter)?;
            let most = chip.property(PropertyTag::MaxAuthFail)?;
            Ok(Health { details: [("lockoutCounter".into(), format!("{failures}/{most}"))].into() })
        })
    }

    fn login_state(&mut self) -> Result<Login, Fault> {
        Ok(Login::NotNeeded)
    }

    fn login(&mut self, _pin: &[u8]) -> Result<(), Fault> {
        Ok(())
    }

    fn create(&mut self, access: Access<'_>, key: &Blueprint) -> Result<Made, Fault> {
        raw::offered(&self.identity, key.spec)?;
        let id = self.identity.id.clone();
        let made = self.talk(Some(access), |chip| {
            if !chip.has(key.spec)? {
                let field = if key.spec.bits.is_some() { "bits" } else { "bytes" };
                let message =
                    format!("this TPM has no {} of that size; remove {field}", key.spec.algorithm);
                return Err(stall(Reason::UnsupportedAlgorithm, message).into());
            }
            expect_chip(chip, &id)?;
            Blob::create(chip, &id, key.spec)
        })?;
        self.prove(access, key, &made)?;
        Ok(made)
    }

    fn find(&mut self, _: Access<'_>, _: &Blueprint) -> Result<Option<Made>, Fault> {
        Ok(None)
    }

    fn abandon(&mut self, _: Access<'_>, _: &Blueprint) -> Result<(), Fault> {
        Ok(())
    }

    fn adopt(&mut self, _: Access<'_>, spec: KeySpec, place: &str) -> Result<Made, Fault> {
        raw::offered(&self.identity, spec)?;
        let id = self.identity.id.clone();
        let (key, made) = self.talk(None, |chip| {
            expect_chip(chip, &id)?;
            Persistent::find(chip, &id, spec, place)
        })?;
        let works = match (spec.algorithm.usage(), &made.public_key) {
            (Usage::Enc, Some(public)) => {
                *self.apply_persistent(&key, spec, Use::Unwrap(&wrap_key(public, PROOF)?))? == PROOF
            }
            (_, public) => {
                let signature = self.apply_persistent(&key, spec, Use::Sign(PROOF))?;
                let verifier =
                    public.as_ref().map(|it| Verifier::new(spec.algorithm, it)).transpose()?;
                verifier.is_none_or(|it| it.verifies(PROOF, &signature))
            }
        };
        let message =
            format!("what the TPM's key does is not {}; correct the algorithm", spec.algorithm);
        works.then_some(made).ok_or_else(|| stall(Reason::KeyMismatch, message))
    }

    fn import(&mut self, _: Access<'_>, _: &Blueprint, _: &Made) -> Result<Made, Fault> {
        let message = "a TPM holds only keys that it made; import into a software provider";
        Err(stall(Reason::InvalidSpec, message))
    }

    fn apply(
        &mut self,
        access: Access<'_>,
        held: Held<'_>,
        what: Use<'_>,
    ) -> Result<Zeroizing<Vec<u8>>, Fault> {
        if let Some(key) = self.persistent(held)? {
            return self.apply_persistent(&key, held.key.spec, what);
        }
        let (blob, name) = self.blob(held)?;
        self.talk(Some(access), |chip| {
            let key = blob.load(chip, &name)?;
            key::apply(chip, key, held.key.spec, what)
        })
    }

    fn encrypt(
        &mut self,
        _: Access<'_>,
        held: Held<'_>,
        _: &[u8],
        _: &[u8],
    ) -> Result<Sealed, Fault> {
        Err(raw::wrong_use(held.key.spec.algorithm))
    }

    fn inspect(&mut self, access: Access<'_>, held: Held<'_>) -> Result<Option<Loss>, Fault> {
        if let Some(key) = self.persistent(held)? {
            return Ok(self.talk(None, |chip| key.load(chip))?.err());
        }
        let (blob, name) = self.blob(held)?;
        match self.talk(Some(access), |chip| blob.load(chip, &name)) {
            Err(Fault::Other(Error::Stall(problem))) if problem.reason == Reason::KeyLost => {
                Ok(Some(Loss::Deleted))
            }
            other => other.map(|_| None),
        }
    }

    /// The key ends with the last copy of its handle, which the ledger drops.
    fn destroy(&mut self, _: Access<'_>, held: Held<'_>) -> Result<(), Fault> {
        self.saved.remove(&held.handle.digest());
        Ok(())
    }

    fn attest(
        &mut self,
        access: Access<'_>,
        held: Held<'_>,
        nonce: &[u8],
    ) -> Result<serde_json::Value, Fault> {
        if self.persistent(held)?.is_some() {
            return Err(raw::rejected(
                "an adopted key is not attested; use tpm2_certify on its node",
            ));
        }
        let (blob, name) = self.blob(held)?;
        self.talk(Some(access), |chip| blob.certify(chip, &name, nonce))
    }
}

fn identify(chip: &mut Chip<'_>) -> chip::Result<Identity> {
    let mut algorithms = Vec::new();
    for &algorithm in Algorithm::ALL {
        if chip.has(algorithm.into())? {
            algorithms.push(algorithm);
        }
    }
    let maker = chip.property(PropertyTag::Manufacturer)?.to_be_bytes().map(char::from);
    let maker: String = maker.into_iter().filter(char::is_ascii_alphanumeric).collect();
    let firmware = chip.property(PropertyTag::FirmwareVersion1)?;
    Ok(Identity {
        backend: Backend::Tpm2,
        id: chip.id()?,
        serial: None,
        module: None,
        label: None,
        model: format!("{maker} TPM 2.0, firmware {}.{}", firmware >> 16, firmware & 0xffff),
        algorithms,
    })
}

fn expect_chip(chip: &mut Chip<'_>, id: &str) -> chip::Result<()> {
    match chip.id()? {
        found if found == id => Ok(()),
        found => Err(Fault::Absent(format!("{found} has taken the place of {id}")).into()),
    }
}

const PROOF: &[u8] = b"keywright: a new key's first signature";
