//! The PIV applet of YubiKeys.
//!
//! ```text
//! YubiKey --> custody, contents (slots and markers) --> Applet (commands) --> apdu --> Readers
//! ```

mod apdu;
mod applet;
mod connection;
mod contents;
mod custody;
mod kind;
mod management;
mod marker;
mod readers;
mod slot;

use std::sync::Arc;

use der::pem::{LineEnding, encode_string};
use keywright_keys::{
    Algorithm, Backend, KeySpec, PublicKey, Reason,
    ledger::{Blueprint, Loss, Made},
    quoted,
};
use keywright_providers::Sealed;
use serde::{Deserialize, Serialize};
use serde_json::json;
use zeroize::Zeroizing;

pub use self::readers::{Link, Readers};
use self::{
    applet::{Applet, Firmware},
    connection::{Connection, Finder},
    kind::Kind,
    slot::Slot,
};
use crate::{
    Access, Device, Driver, Fault, Health, Held, Identity, Login, Use,
    raw::{self, garbled, rejected, stall},
};

/// The driver for the YubiKeys that pcscd has.
pub fn driver() -> Box<dyn Driver> {
    driver_over(Arc::new(readers::Pcscd))
}

/// The driver for the YubiKeys in these readers.
pub fn driver_over(readers: Arc<dyn Readers>) -> Box<dyn Driver> {
    Box::new(Finder::new(readers))
}

struct YubiKey {
    identity: Identity,
    firmware: Firmware,
    connection: Connection,
}

impl YubiKey {
    fn new(connection: Connection, firmware: Firmware) -> Self {
        let is_made = |algorithm: &Algorithm| {
            Kind::of((*algorithm).into()).is_some_and(|kind| firmware.makes(kind))
        };
        let identity = Identity {
            backend: Backend::YubiKey,
            id: id(connection.serial),
            serial: Some(connection.serial.to_string()),
            module: None,
            label: None,
            model: format!("YubiKey with firmware {firmware}"),
            algorithms: Algorithm::ALL.iter().copied().filter(is_made).collect(),
        };
        Self { identity, firmware, connection }
    }

    fn made(&self, slot: Slot, public_key: PublicKey, adopted: bool) -> Made {
        let device = self.identity.id.clone();
        let place = Place { format: raw::FORMAT, device, slot, public_key, adopted };
        let handle = raw::write_handle(&place);
        Made { handle, public_key: Some(place.public_key), device: Some(place.device) }
    }

    fn place(&self, held: Held<'_>) -> Result<Place, Fault> {
        let place: Place = raw::read_handle(held.handle)?;
        raw::expect_device(&self.identity, &place.device)?;
        Ok(place)
    }

    fn given_place(&self, access: Access<'_>, held: Held<'_>) -> Result<Place, Fault> {
        let place = self.place(held)?;
        place.slot.expect_given(access.spec)?;
        Ok(place)
    }
}

impl Device for YubiKey {
    fn identity(&self) -> &Identity {
        &self.identity
    }

    fn health(&mut self) -> Result<Health, Fault> {
        self.connection.with(|_| Ok(Health::default()))
    }

    fn login_state(&mut self) -> Result<Login, Fault> {
        self.connection.with(Applet::login_state)
    }

    fn login(&mut self, pin: &[u8]) -> Result<(), Fault> {
        self.connection.with(|applet| applet.login(pin))
    }

    fn create(&mut self, access: Access<'_>, key: &Blueprint) -> Result<Made, Fault> {
        raw::offered(&self.identity, key.spec)?;
        let kind =
            Kind::of(key.spec).filter(|kind| self.firmware.makes(*kind)).ok_or_else(|| {
                let message =
                    format!("the {} makes RSA keys of 2048 bits only", self.identity.model);
                stall(Reason::UnsupportedAlgorithm, message + "; remove bits")
            })?;
        // It must come back from a marker as it went in.
        if !(1..=40).contains(&key.id.len()) || !key.id.bytes().all(|c| c.is_ascii_alphanumeric()) {
            return Err(rejected("a version's id has 1 to 40 letters and digits"));
        }
        let (slot, public_key) = self.connection.with(|it| it.fill(access, &key.id, kind))?;
        Ok(self.made(slot, public_key, false))
    }

    fn find(&mut self, access: Access<'_>, key: &Blueprint) -> Result<Option<Made>, Fault> {
        let found = self.connection.with(|applet| applet.find(access, &key.id))?;
        Ok(found.map(|(slot, public_key)| self.made(slot, public_key, false)))
    }

    fn abandon(&mut self, access: Access<'_>, key: &Blueprint) -> Result<(), Fault> {
        let slots = Slot::given(access.spec)?;
        self.connection.with(|applet| {
            slots.into_iter().try_for_each(|slot| applet.free(access, slot, &key.id, None))
        })
    }

    /// `name` is a slot, or `<serial>/<slot>`.
    fn adopt(&mut self, access: Access<'_>, spec: KeySpec, name: &str) -> Result<Made, Fault> {
        let ours = self.connection.serial.to_string();
        let (serial, slot) = name.split_once('/').unwrap_or((&ours, name));
        let slot =
            Slot::try_from(slot.to_owned()).map_err(|why| stall(Reason::InvalidSpec, why))?;
        if serial != ours {
            let message = format!("{} is not on YubiKey {ours}", quoted(name));
            return Err(stall(Reason::ImportNotFound, message));
        }
        raw::offered(&self.identity, spec)?;
        slot.expect_given(access.spec)?;
        let public_key = self.connection.with(|applet| applet.take_up(slot, spec))?;
        Ok(self.made(slot, public_key, true))
    }

    fn import(&mut self, _: Access<'_>, _: &Blueprint, _: &Made) -> Result<Made, Fault> {
        let message = "Keywright puts no key onto a YubiKey; put it there with ykman, and name its \
                       slot in import.backendKey";
        Err(stall(Reason::InvalidSpec, message))
    }

    fn apply(
        &mut self,
        access: Access<'_>,
        held: Held<'_>,
        what: Use<'_>,
    ) -> Result<Zeroizing<Vec<u8>>, Fault> {
        let (place, algorithm) = (self.given_place(access, held)?, held.key.spec.algorithm);
        let output =
            self.connection.with(|it| it.apply(place.slot, &place.public_key, algorithm, what))?;
        output.ok_or_else(|| place.lost())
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
        let place = self.given_place(access, held)?;
        self.connection.with(|applet| {
            if applet.holds(place.slot, &place.public_key)? {
                return Ok(None);
            }
            Ok(Some(if applet.has_key(place.slot)? { Loss::Replaced } else { Loss::Deleted }))
        })
    }

    fn destroy(&mut self, access: Access<'_>, held: Held<'_>) -> Result<(), Fault> {
        if self.place(held)?.adopted {
            return Ok(());
        }
        let place = self.given_place(access, held)?;
        self.connection
            .with(|it| it.free(access, place.slot, &held.key.id, Some(&place.public_key)))
    }

    /// The card's certificate has no room for a nonce.
    fn attest(
        &mut self,
        access: Access<'_>,
        held: Held<'_>,
        _nonce: &[u8],
    ) -> Result<serde_json::Value, Fault> {
        let place = self.given_place(access, held)?;
        self.connection.with(|applet| {
            let certificate = applet.attest(place.slot)?.ok_or_else(|| {
                rejected("a YubiKey attests only keys that it has generated, from firmware 4.3 on")
            })?;
            let (_, key) =
                marker::subject_and_key(&certificate).ok_or_else(|| garbled("certificate"))?;
            if key != place.public_key {
                return Err(place.lost());
            }
            let object = applet.read(ATTESTATION_CERTIFICATE)?.unwrap_or_default();
            let pem = |der: &[u8]| encode_string("CERTIFICATE", LineEnding::LF, der).ok();
            Ok(json!({
                "format": "yubikey-piv-1",
                "slot": place.slot,
                "certificate": pem(&certificate),
                "issuer": apdu::field(&object, marker::CERTIFICATE.into()).and_then(pem),
            }))
        })
    }
}

/// What a handle holds.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
struct Place {
    format: u32,
    device: String,
    slot: Slot,
    /// Tells the key from a later one in its slot.
    public_key: PublicKey,
    adopted: bool,
}

impl Place {
    fn lost(&self) -> Fault {
        stall(
            Reason::KeyLost,
            format!("slot {} of {} no longer has the key", self.slot, self.device),
        )
    }
}

fn id(serial: u32) -> String {
    format!("yubikey-{serial}")
}

const ATTESTATION_CERTIFICATE: [u8; 3] = [0x5f, 0xff, 0x01];
