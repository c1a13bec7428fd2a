//! One conversation with a TPM. All that it loads is flushed when it ends, by whatever path.

use std::collections::HashMap;

use keywright_keys::{Algorithm, KeySpec, Reason};
use tss_esapi::{
    Context, Tcti,
    attributes::SessionAttributesBuilder,
    constants::{
        CapabilityType, PropertyTag, SessionType, Tss2ResponseCodeKind as Kind,
        tss::{TPM2_LOADED_SESSION_FIRST, TPM2_TRANSIENT_FIRST},
    },
    handles::{KeyHandle, ObjectHandle, SessionHandle, TpmHandle},
    interface_types::{algorithm::HashingAlgorithm, resource_handles::Hierarchy},
    structures::{Auth, CapabilityData, Public, SymmetricDefinition},
    utils::TpmsContext,
};

use super::{failure::Failure, templates};
use crate::raw::{garbled, stall};

pub(super) type Result<T> = std::result::Result<T, Failure>;

/// Objects as the TPM has saved them. They load far faster than they are derived, take none of its
/// memory, and stop loading once it is restarted or cleared.
pub(super) type Saved = HashMap<String, TpmsContext>;

pub(super) struct Chip<'a> {
    pub context: Context,
    saved: &'a mut Saved,
    owner_password: &'a [u8],
}

/// Whether a command's first parameter and its reply's are encrypted on the bus.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Bus {
    Plain,
    /// Under the password of the key in use.
    Encrypted,
    /// Under a secret that only this key can read.
    EncryptedTo(KeyHandle),
}

impl<'a> Chip<'a> {
    /// Runs `work`, and once more if a killed process has left the TPM's memory full.
    pub(super) fn talk<T>(
        tcti: &Tcti,
        saved: &mut Saved,
        owner_password: &[u8],
        work: impl Fn(&mut Chip<'_>) -> Result<T>,
    ) -> Result<T> {
        let outcome = work(&mut Chip::open(tcti, saved, owner_password)?);
        let kind = outcome.as_ref().err().and_then(Failure::kind);
        if !matches!(kind, Some(Kind::ObjectMemory | Kind::SessionMemory)) {
            return outcome;
        }
        let mut chip = Chip::open(tcti, saved, owner_password)?;
        chip.flush_leftovers()?;
        work(&mut chip)
    }

    fn open(tcti: &Tcti, saved: &'a mut Saved, owner_password: &'a [u8]) -> Result<Self> {
        Ok(Self { context: Context::new(tcti.clone())?, saved, owner_password })
    }

    /// The device id, which is taken from the endorsement key.
    pub(super) fn id(&mut self) -> Result<String> {
        let (key, _) = self.endorsement_key()?;
        Ok(format!("tpm2-{}", &key.fingerprint()[..32]))
    }

    pub(super) fn endorsement_key(&mut self) -> Result<(keywright_keys::PublicKey, Public)> {
        let derived = self.cached("endorsement", |chip| {
            chip.primary(Hierarchy::Endorsement, templates::endorsement()?)
        });
        let public = match derived {
            Ok(key) => {
                let public = self.context.read_public(key)?.0;
                self.context.flush_context(key.into())?;
                public
            }
            Err(failure) if failure.is_refusal() => self.persistent_endorsement_key()?,
            Err(failure) => return Err(failure),
        };
        let key = templates::public_key(Algorithm::Es256, &public);
        Ok((key.ok_or_else(|| garbled("endorsement key"))?, public))
    }

    fn persistent_endorsement_key(&mut self) -> Result<Public> {
        for handle in self.handles(FIRST_ENDORSEMENT_HANDLE)? {
            let key = self.context.tr_from_tpm_public(handle)?;
            let public = self.context.read_public(key.into())?.0;
            if templates::is_endorsement(&public) {
                return Ok(public);
            }
        }
        let message = "the TPM's endorsement hierarchy is locked, so it cannot be told from others; \
                       on its node, run: tpm2_createek -G ecc -c 0x81010002 -P <password>";
        Err(stall(Reason::BackendRefused, message).into())
    }

    /// Loads a primary of the owner's hierarchy.
    pub(super) fn owned(&mut self, name: &str, template: Public) -> Result<KeyHandle> {
        let refusal = || {
            let message = "the TPM does not take the owner password; set \
                           spec.tpm2.ownerPasswordSecretRef to the right one, or to none";
            Failure::from(stall(Reason::BackendRefused, message))
        };
        self.cached(name, |chip| {
            let password = Auth::try_from(chip.owner_password).map_err(|_| refusal())?;
            chip.context.tr_set_auth(ObjectHandle::Owner, password)?;
            chip.primary(Hierarchy::Owner, template).map_err(|failure| match failure.kind() {
                Some(Kind::BadAuth | Kind::AuthFail) => refusal(),
                _ => failure,
            })
        })
    }

    /// A hierarchy's password has no count of tries, so a wrong one locks nothing.
    fn primary(&mut self, hierarchy: Hierarchy, template: Public) -> Result<KeyHandle> {
        let made = self.authorized(Bus::Plain, |context| {
            context.create_primary(hierarchy, template, None, None, None, None)
        });
        Ok(made?.key_handle)
    }

    /// Loads the object saved under `name`, or else the one that `load` gives, and saves that.
    pub(super) fn cached(
        &mut self,
        name: &str,
        load: impl FnOnce(&mut Self) -> Result<KeyHandle>,
    ) -> Result<KeyHandle> {
        if let Some(Ok(key)) = self.saved.get(name).map(|it| self.context.context_load(it.clone()))
        {
            return Ok(key.into());
        }
        self.saved.remove(name);
        let key = load(self)?;
        if self.saved.len() >= MOST_SAVED {
            self.saved.clear();
        }
        self.saved.insert(name.to_owned(), self.context.context_save(key.into())?);
        Ok(key)
    }

    /// Runs a command in an HMAC session, so that no password crosses the bus.
    pub(super) fn authorized<T>(
        &mut self,
        bus: Bus,
        command: impl FnOnce(&mut Context) -> tss_esapi::Result<T>,
    ) -> Result<T> {
        let salted_for = if let Bus::EncryptedTo(key) = bus { Some(key) } else { None };
        let session = self.context.start_auth_session(
            salted_for,
            None,
            None,
            SessionType::Hmac,
            SymmetricDefinition::AES_128_CFB,
            HashingAlgorithm::Sha256,
        )?;
        let session = session.ok_or_else(|| garbled("session"))?;
        let (attributes, mask) = SessionAttributesBuilder::new()
            .with_continue_session(true)
            .with_decrypt(bus != Bus::Plain)
            .with_encrypt(bus != Bus::Plain)
            .build();
        self.context.tr_sess_set_attributes(session, attributes, mask)?;
        let outcome = self.context.execute_with_session(Some(session), command);
        let flushed = self.context.flush_context(SessionHandle::from(session).into());
        Ok(outcome.and_then(|reply| flushed.map(|()| reply))?)
    }

    /// Whether the TPM can make such a key.
    pub(super) fn has(&mut self, spec: KeySpec) -> Result<bool> {
        let Ok(parameters) = templates::parameters(spec) else { return Ok(false) };
        match self.context.test_parms(parameters).map_err(Failure::from) {
            Err(failure) if failure.is_refusal() => Ok(false),
            other => other.map(|()| true),
        }
    }

    /// Asks each time: the library's own getter would give a counter's first value for ever.
    pub(super) fn property(&mut self, tag: PropertyTag) -> Result<u32> {
        let value =
            match self.context.get_capability(CapabilityType::TpmProperties, tag.into(), 1)? {
                (CapabilityData::TpmProperties(list), _) => {
                    list.find(tag).map(|found| found.value())
                }
                _ => None,
            };
        Ok(value.ok_or_else(|| garbled("property"))?)
    }

    /// Only a TPM with no resource manager fills up, and such a TPM serves one process at a time.
    fn flush_leftovers(&mut self) -> Result<()> {
        for first in [TPM2_TRANSIENT_FIRST, TPM2_LOADED_SESSION_FIRST] {
            for handle in self.handles(first)? {
                let leftover = self.context.tr_from_tpm_public(handle)?;
                self.context.flush_context(leftover)?;
            }
        }
        Ok(())
    }

    pub(super) fn handles(&mut self, first: u32) -> Result<Vec<TpmHandle>> {
        match self.context.get_capability(CapabilityType::Handles, first, 64)? {
            (CapabilityData::Handles(handles), _) => Ok(handles.into_inner()),
            _ => Err(garbled("list of handles").into()),
        }
    }
}

const FIRST_ENDORSEMENT_HANDLE: u32 = 0x8101_0000;
const MOST_SAVED: usize = 1024;
