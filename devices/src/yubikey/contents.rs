//! What is in a slot. Firmware before 5.3 does not tell, so there the key is asked to sign.

use keywright_keys::{Algorithm, PublicKey, Reason};
use keywright_providers::{Error, Verifier, random_bytes};
use zeroize::Zeroizing;

use super::{
    apdu::field,
    applet::{Applet, Computed},
    kind::Kind,
    marker::{Marker, subject_and_key},
    slot::Slot,
};
use crate::{
    Fault, Login, Use, oaep,
    raw::{self, garbled, rejected, stall},
};

impl Applet {
    pub(super) fn marker(&mut self, slot: Slot) -> Result<Marker, Fault> {
        Ok(Marker::read(self.read(slot.object())?.as_deref()))
    }

    /// Uses `key`, and gives nothing if that is not the key in the slot. Slots are used again, so
    /// no signature leaves unchecked.
    pub(super) fn apply(
        &mut self,
        slot: Slot,
        key: &PublicKey,
        algorithm: Algorithm,
        what: Use<'_>,
    ) -> Result<Option<Zeroizing<Vec<u8>>>, Fault> {
        let computed = match what {
            Use::Unwrap(wrapped) if algorithm.guards_data() => self.unwrap(slot, key, wrapped)?,
            _ => self.sign(slot, key, algorithm, what)?,
        };
        match computed {
            Computed::Output(output) => Ok(Some(output)),
            Computed::NoSuchKey => Ok(None),
            Computed::Guarded => Err(stall(
                Reason::BackendRefused,
                format!(
                    "the key in slot {slot} wants a touch, or the PIN before each use; Keywright \
                     needs the touch policy never, and the PIN policy once or never"
                ),
            )),
        }
    }

    /// Whether this very key is in the slot.
    pub(super) fn holds(&mut self, slot: Slot, key: &PublicKey) -> Result<bool, Fault> {
        if self.firmware.has_metadata() {
            return Ok(self.described_key(slot)?.as_ref() == Some(key));
        }
        let Some(kind) = Kind::of_key(key) else { return Ok(false) };
        let signed = self.sign(slot, key, kind.algorithm(), Use::Sign(&random_bytes(32)))?;
        Ok(matches!(signed, Computed::Output(_)))
    }

    /// Whether any key is in the slot, with a certificate or without.
    pub(super) fn has_key(&mut self, slot: Slot) -> Result<bool, Fault> {
        if self.firmware.has_metadata() {
            return Ok(self.metadata(slot.number())?.is_some());
        }
        if self.attest(slot)?.is_some() {
            return Ok(true);
        }
        // Without the PIN, a refusal would say nothing of the slot.
        if self.login_state()? != Login::NotNeeded {
            return Err(Fault::LoggedOut);
        }
        for kind in [Kind::P256, Kind::P384, Kind::Rsa2048, Kind::Rsa1024] {
            // Below any modulus, and of no use as a signature.
            let input = [&[0, 0][..], &random_bytes(kind.width() - 2)].concat();
            if !matches!(self.compute(slot, kind, &input)?, Computed::NoSuchKey) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// The slot's public key, if the card itself tells it.
    pub(super) fn described_key(&mut self, slot: Slot) -> Result<Option<PublicKey>, Fault> {
        if !self.firmware.has_metadata() {
            return Ok(self.attest(slot)?.and_then(|der| Some(subject_and_key(&der)?.1)));
        }
        let Some(metadata) = self.metadata(slot.number())? else { return Ok(None) };
        let (code, parts) = (field(&metadata, 0x01).zip(field(&metadata, 0x04)))
            .ok_or_else(|| garbled("description of a key"))?;
        let kind = Kind::USABLE.into_iter().find(|kind| code == [*kind as u8]);
        Ok(kind.and_then(|kind| kind.public_key(parts)))
    }

    fn unwrap(&mut self, slot: Slot, key: &PublicKey, wrapped: &[u8]) -> Result<Computed, Fault> {
        let (kind, modulus) =
            Kind::of_key(key).zip(oaep::modulus(key)).ok_or_else(raw::unreadable_handle)?;
        if wrapped.len() != modulus.len() || *wrapped >= *modulus {
            return Err(Error::undecryptable().into());
        }
        let block = match self.compute(slot, kind, wrapped)? {
            Computed::Output(block) => block,
            other => return Ok(other),
        };
        match oaep::unpad(&block) {
            Some(content_key) => Ok(Computed::Output(content_key)),
            None if self.holds(slot, key)? => Err(Error::undecryptable().into()),
            None => Ok(Computed::NoSuchKey),
        }
    }

    /// Gives an output only if it is `key`'s signature, in JOSE's form.
    fn sign(
        &mut self,
        slot: Slot,
        key: &PublicKey,
        algorithm: Algorithm,
        what: Use<'_>,
    ) -> Result<Computed, Fault> {
        let kind = Kind::of_key(key).ok_or_else(raw::unreadable_handle)?;
        let (input, digest) = match what {
            Use::Sign(message) if kind == Kind::Ed25519 && message.len() > LONGEST_MESSAGE => {
                return Err(rejected(format!(
                    "the message has {} bytes; a YubiKey's EdDSA key takes at most {LONGEST_MESSAGE}",
                    message.len()
                )));
            }
            Use::Sign(message) if kind == Kind::Ed25519 => (message.to_vec(), None),
            _ => {
                let digest = raw::digest_to_sign(algorithm, what)?;
                (kind.input(algorithm, &digest), Some(digest))
            }
        };
        let output = match self.compute(slot, kind, &input)? {
            Computed::Output(output) => output,
            other => return Ok(other),
        };
        let verifier = Verifier::new(algorithm, key)?;
        let signature =
            kind.signature(&output).map(Zeroizing::new).filter(|signature| match &digest {
                Some(digest) => verifier.verifies_digest(digest, signature),
                None => verifier.verifies(&input, signature),
            });
        Ok(signature.map_or(Computed::NoSuchKey, Computed::Output))
    }
}

/// Ed25519 needs the whole message on the card, whose buffer has about 3 KiB.
const LONGEST_MESSAGE: usize = 3000;
