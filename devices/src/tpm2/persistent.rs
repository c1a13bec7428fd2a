//! A key that someone else has put at a persistent handle. It is used, and never changed.

use keywright_keys::{
    Algorithm, Family, KeySpec, PublicKey, Reason, hex,
    ledger::{Loss, Made},
    quoted,
};
use serde::{Deserialize, Serialize};
use tss_esapi::{
    constants::PropertyTag,
    handles::{KeyHandle, PersistentTpmHandle, TpmHandle},
    structures::Public,
};

use super::{
    chip::{Chip, Result},
    templates,
};
use crate::raw::{self, stall};

/// What its handle in the ledger holds.
#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Persistent {
    format: u32,
    pub device: String,
    persistent: u32,
    /// The key's Name in hex, which tells it from a later key at the same place.
    pub name: String,
}

impl Persistent {
    /// Finds the key at `place`, which is `0x81…` or `<device id>/0x81…`.
    pub(super) fn find(
        chip: &mut Chip<'_>,
        device: &str,
        spec: KeySpec,
        place: &str,
    ) -> Result<(Self, Made)> {
        let (wanted, number) = place.split_once('/').unwrap_or((device, place));
        let number = number.strip_prefix("0x").and_then(|it| u32::from_str_radix(it, 16).ok());
        let Some(persistent) = number.filter(|it| PersistentTpmHandle::new(*it).is_ok()) else {
            let message =
                format!("{} is no persistent handle; write it as in 0x81000100", quoted(place));
            return Err(stall(Reason::InvalidSpec, message).into());
        };
        let Some((_, public, name)) = read(chip, persistent)?.filter(|_| wanted == device) else {
            return Err(stall(
                Reason::ImportNotFound,
                format!("the TPM has no key at {}", quoted(place)),
            )
            .into());
        };
        let public_key = public_key(spec, &public)?;
        spare_the_lockout(chip, &public)?;
        let key = Self { format: raw::FORMAT, device: device.into(), persistent, name };
        let made =
            Made { handle: raw::write_handle(&key), public_key, device: Some(device.into()) };
        Ok((key, made))
    }

    /// The key, or what has become of it.
    pub(super) fn load(&self, chip: &mut Chip<'_>) -> Result<std::result::Result<KeyHandle, Loss>> {
        let loss = match read(chip, self.persistent)? {
            Some((key, _, name)) if name == self.name => return Ok(Ok(key)),
            Some(_) => Loss::Replaced,
            None => Loss::Deleted,
        };
        super::expect_chip(chip, &self.device).map(|()| Err(loss))
    }
}

fn read(chip: &mut Chip<'_>, number: u32) -> Result<Option<(KeyHandle, Public, String)>> {
    let handle = TpmHandle::Persistent(PersistentTpmHandle::new(number)?);
    if chip.handles(number)?.first() != Some(&handle) {
        return Ok(None);
    }
    let key = chip.context.tr_from_tpm_public(handle)?.into();
    let (public, name, _) = chip.context.read_public(key)?;
    Ok(Some((key, public, hex(name.value()))))
}

/// Refuses a key that cannot do what the spec asks.
fn public_key(spec: KeySpec, public: &Public) -> Result<Option<PublicKey>> {
    let (algorithm, attributes) = (spec.algorithm, public.object_attributes());
    if attributes.restricted() || !attributes.user_with_auth() {
        let message = "the TPM's key is restricted, or needs a policy; adopt one that has neither";
        return Err(stall(Reason::NotAdoptable, message).into());
    }
    let key = templates::public_key(algorithm, public);
    let has_type = match algorithm.family() {
        Family::Hmac => matches!(public, Public::KeyedHash { .. }),
        _ => key.as_ref().is_some_and(|key| key.rsa_bits().map(|(bits, _)| bits) == spec.bits),
    };
    let has_use = if algorithm == Algorithm::RsaOaep256 {
        attributes.decrypt()
    } else {
        attributes.sign_encrypt()
    };
    if has_type && has_use {
        return Ok(key);
    }
    let message =
        format!("the TPM's key is not one for {algorithm} of this size; correct algorithm or bits");
    Err(stall(Reason::KeyMismatch, message).into())
}

/// Only a try shows whether a key has a password, and a failed one counts towards a lockout.
fn spare_the_lockout(chip: &mut Chip<'_>, public: &Public) -> Result<()> {
    let failures = chip.property(PropertyTag::LockoutCounter)?;
    if public.object_attributes().no_da()
        || (failures + 1) * 2 <= chip.property(PropertyTag::MaxAuthFail)?
    {
        return Ok(());
    }
    let message = "the key is not tried while the TPM is halfway to a lockout; wait, or run \
                   tpm2_dictionarylockout --clear-lockout";
    Err(stall(Reason::BackendRefused, message).into())
}
