//! Making keys, taking them up, and telling what has become of them.

use cryptoki::object::{Attribute, AttributeType, ObjectClass, ObjectHandle};
use keywright_keys::{
    Algorithm, Family, KeySpec, PublicKey, Reason, Usage,
    ledger::{Blueprint, Loss},
};
use keywright_providers::Error;

use super::{
    encoding,
    key::Key,
    link::Open,
    objects::{Name, class_of, is_own_id, own_id},
    record::Record,
    templates,
    trouble::{Trouble, stall},
};
use crate::{Fault, Held};

/// A key that has proved to be what the spec asks for, and to work.
pub(super) struct Accepted {
    pub record: Record,
    pub public_key: Option<PublicKey>,
    /// Whether this token generated it.
    pub is_local: bool,
}

impl Open {
    /// The key of this blueprint. `make` is called only if the token has none.
    pub(super) fn ensure(
        &self,
        key: &Blueprint,
        make: impl FnOnce() -> Result<Vec<ObjectHandle>, Trouble>,
    ) -> Result<Accepted, Trouble> {
        self.remove_remnants(key)?;
        if let Some(found) = self.find(key)? {
            return Ok(found);
        }
        let name = Name::Own(own_id(key));
        // A public half alone is what an interruption leaves.
        let leftovers = self.all(&name, ObjectClass::PUBLIC_KEY)?;
        let objects = make()?;
        // Another agent may reach the same token. Whoever sees two keys takes its own back.
        if self.all(&name, class_of(key.spec.algorithm))?.len() > 1 {
            objects.into_iter().try_for_each(|object| self.session.destroy_object(object))?;
            return Err(Error::Retry("another agent is making this key".into()).into());
        }
        leftovers.into_iter().try_for_each(|object| self.session.destroy_object(object))?;
        let found = self.find(key);
        if let Err(Trouble::Known(Fault::Other(Error::Stall(problem)))) = &found
            && problem.reason == Reason::UnsupportedAlgorithm
        {
            // It can never be used, and a token has little room.
            self.remove(&name, key.spec.algorithm)?;
        }
        Ok(found?.ok_or_else(|| Error::Retry("the token does not list the new key".into()))?)
    }

    pub(super) fn find(&self, key: &Blueprint) -> Result<Option<Accepted>, Trouble> {
        let name = Name::Own(own_id(key));
        let Some(object) = self.key(&name, key.spec.algorithm)? else { return Ok(None) };
        // This alone keeps the value in. OpenSC does not call a key sensitive until it reads it again.
        if self.has(object, Attribute::Extractable(true))? {
            let message = format!("the token would give away the key with {name}; use another");
            return Err(stall(Reason::BackendRefused, message).into());
        }
        self.accept(&name, object, key.spec).map(Some)
    }

    pub(super) fn adopt(&self, spec: KeySpec, label: &str) -> Result<Accepted, Trouble> {
        let name = Name::Label(label.into());
        let Some(object) = self.key(&name, spec.algorithm)? else {
            let kind = if spec.algorithm.is_symmetric() { "secret" } else { "private" };
            let message = format!("the token has no {kind} key with {name}");
            return Err(stall(Reason::ImportNotFound, message).into());
        };
        let objection = if is_own_id(&self.bytes(object, AttributeType::Id)?) {
            "was made by a KeyObject, which owns it"
        } else if self.has(object, Attribute::AlwaysAuthenticate(true))? {
            "wants the PIN for each use"
        } else {
            let mut accepted = self.accept(&name, object, spec)?;
            accepted.record.adopted = Some(label.into());
            return Ok(accepted);
        };
        Err(stall(Reason::NotAdoptable, format!("the key with {name} {objection}")).into())
    }

    /// A call that fails is an error, and never a loss.
    pub(super) fn loss(&self, held: Held<'_>, record: &Record) -> Result<Option<Loss>, Trouble> {
        let (name, spec) = (record.name(held), held.key.spec);
        let Some(object) = self.key(&name, spec.algorithm)? else { return Ok(Some(Loss::Deleted)) };
        if !self.has_type(object, spec.algorithm)? {
            return Ok(Some(Loss::Replaced));
        }
        if self.is_disabled(object, spec.algorithm)? {
            return Ok(Some(Loss::Disabled));
        }
        let key = Key { open: self, object, spec, public_key: held.public_key };
        let is_ours = match spec.algorithm.family() {
            // The public half is an object of its own, and says nothing of the private one.
            Family::Ec | Family::Ed25519 => key.works()?,
            Family::Rsa => self
                .public_key(&name, object, spec.algorithm)?
                .is_none_or(|found| Some(&found) == held.public_key),
            _ => (key.fingerprint()?.zip(record.fingerprint.as_ref()))
                .is_none_or(|(found, ours)| found == *ours),
        };
        Ok((!is_ours).then_some(Loss::Replaced))
    }

    fn accept(
        &self,
        name: &Name,
        object: ObjectHandle,
        spec: KeySpec,
    ) -> Result<Accepted, Trouble> {
        let algorithm = spec.algorithm;
        let mismatch = |why: &str| {
            Trouble::from(stall(Reason::KeyMismatch, format!("the key with {name} {why}")))
        };
        let misfit = || {
            mismatch(&format!(
                "is not a key for {algorithm} of this size; correct algorithm, bits or bytes"
            ))
        };
        if !self.has_type(object, algorithm)? {
            return Err(misfit());
        }
        if self.is_disabled(object, algorithm)? {
            return Err(mismatch(&format!("has attributes that forbid its use for {algorithm}")));
        }
        let public_key = match spec.bytes {
            Some(bytes) => match self.read(object, AttributeType::ValueLen)? {
                // SoftHSM2 gives 0 for a key that it has unwrapped.
                Some(Attribute::ValueLen(length)) if *length != 0 => {
                    // A YubiHSM chooses the length of an HMAC key.
                    let may_be_longer =
                        algorithm.family() == Family::Hmac && matches!(name, Name::Own(_));
                    let wanted = std::ffi::c_ulong::from(bytes);
                    (*length == wanted || may_be_longer && *length > wanted)
                        .then_some(None)
                        .ok_or_else(misfit)?
                }
                _ => None,
            },
            None => Some(self.public_key(name, object, algorithm)?.ok_or_else(|| {
                mismatch(&format!(
                    "has no public half for {algorithm}; correct the algorithm, or put the public \
                     key on the token, or delete a key that was never used"
                ))
            })?),
        };
        let modulus = public_key.as_ref().and_then(|key| encoding::rsa_numbers(key.spki()));
        if let Some(bits) = spec.bits
            && modulus.is_none_or(|[modulus, _]| modulus.len() * 8 != bits as usize)
        {
            return Err(misfit());
        }
        let key = Key { open: self, object, spec, public_key: public_key.as_ref() };
        if !key.works()? {
            return Err(mismatch("does not match its public half"));
        }
        let record = Record::new(key.fingerprint()?);
        Ok(Accepted { record, public_key, is_local: !self.has(object, Attribute::Local(false))? })
    }

    fn has_type(&self, object: ObjectHandle, algorithm: Algorithm) -> Result<bool, Trouble> {
        let found = self.read(object, AttributeType::KeyType)?;
        let mut fitting = templates::key_types(algorithm).iter();
        Ok(fitting.any(|kind| found == Some(Attribute::KeyType(*kind))))
    }

    fn is_disabled(&self, object: ObjectHandle, algorithm: Algorithm) -> Result<bool, Trouble> {
        let signs = algorithm.usage() == Usage::Sig;
        self.has(object, if signs { Attribute::Sign(false) } else { Attribute::Decrypt(false) })
    }
}
