//! The commands of the PIV applet, with Yubico's extensions.

use std::fmt;

use keywright_keys::{PublicKey, Reason};
use zeroize::Zeroizing;

use super::{
    Link,
    apdu::{self, OK, Reply, field, tlv},
    kind::Kind,
    slot::Slot,
};
use crate::{
    Fault, Login,
    raw::{garbled, stall},
};

/// A card with its PIV applet selected.
pub(super) struct Applet {
    pub firmware: Firmware,
    pub serial: u32,
    /// Whether the card last said that it has had its PIN.
    pub is_open: bool,
    link: Box<dyn Link>,
}

impl Applet {
    pub(super) fn select(link: Box<dyn Link>) -> Result<Self, Fault> {
        let mut applet = Self { firmware: Firmware(0, 0, 0), serial: 0, is_open: false, link };
        applet.expect("open its PIV applet", SELECT, &PIV)?;
        let version = applet.expect("tell its firmware", [GET_VERSION, 0, 0], &[])?;
        applet.firmware = match version[..] {
            [major @ 4..=u8::MAX, minor, patch] => Firmware(major, minor, patch),
            _ => return Err(stall(Reason::BackendRefused, "a YubiKey needs firmware 4 or later")),
        };
        let serial = if applet.firmware >= Firmware(5, 0, 0) {
            applet.expect("tell its serial number", [GET_SERIAL, 0, 0], &[])?
        } else {
            applet.expect("open its OTP applet, which has the serial number", SELECT, &OTP)?;
            let serial = applet.expect("tell its serial number", OTP_SERIAL, &[])?;
            applet.expect("open its PIV applet", SELECT, &PIV)?;
            serial
        };
        applet.serial = u32::from_be_bytes(serial.try_into().map_err(|_| garbled("serial"))?);
        Ok(applet)
    }

    /// Nobody else can end a login while the card is held, so an open one only has to be there.
    pub(super) fn login_state(&mut self) -> Result<Login, Fault> {
        if self.is_open {
            return self
                .expect("tell its firmware", [GET_VERSION, 0, 0], &[])
                .map(|_| Login::NotNeeded);
        }
        self.ask_about_login()
    }

    /// After a refusal, which may be the key's own or mean that the login has ended.
    fn is_still_open(&mut self) -> Result<bool, Fault> {
        Ok(match self.firmware.tells_login() {
            true => self.ask_about_login()? == Login::NotNeeded,
            false => self.is_open,
        })
    }

    /// VERIFY with no PIN, which costs no try.
    fn ask_about_login(&mut self) -> Result<Login, Fault> {
        let status = self.send(VERIFY, &[])?.status;
        self.is_open = status == OK;
        match status {
            OK => Ok(Login::NotNeeded),
            BLOCKED => Ok(Login::Needed { tries: Some(0) }),
            0x63c0..=0x63cf => Ok(Login::Needed { tries: Some(status as u8 & 0xf) }),
            _ => Err(refused("count its tries", status)),
        }
    }

    pub(super) fn login(&mut self, pin: &[u8]) -> Result<(), Fault> {
        if !(6..=8).contains(&pin.len()) {
            let message = "a PIV PIN has 6 to 8 bytes, so this one was not sent; correct the \
                           Secret of spec.yubikey.pinSecretRef";
            return Err(stall(Reason::BackendRefused, message));
        }
        let mut padded = Zeroizing::new([0xff; 8]);
        padded[..pin.len()].copy_from_slice(pin);
        let status = self.send(VERIFY, &padded[..])?.status;
        self.is_open = status == OK;
        match status {
            OK => Ok(()),
            BLOCKED | 0x63c0..=0x63cf => Err(Fault::WrongPin),
            _ => Err(refused("check the PIN", status)),
        }
    }

    /// Replaces whatever key is in the slot.
    pub(super) fn generate(&mut self, slot: Slot, kind: Kind) -> Result<PublicKey, Fault> {
        let template = [tlv(0x80, &[kind as u8]), tlv(0xaa, &[PIN_ONCE]), tlv(0xab, &[NO_TOUCH])];
        let header = [GENERATE, 0, slot.number()];
        let reply = self.expect("make a key", header, &tlv(0xac, &template.concat()))?;
        (field(&reply, 0x7f49).and_then(|parts| kind.public_key(parts)))
            .ok_or_else(|| garbled("public key"))
    }

    pub(super) fn delete_key(&mut self, slot: Slot) -> Result<(), Fault> {
        self.expect("delete a key", [MOVE_KEY, 0xff, slot.number()], &[]).map(drop)
    }

    /// The bare private operation.
    pub(super) fn compute(
        &mut self,
        slot: Slot,
        kind: Kind,
        input: &[u8],
    ) -> Result<Computed, Fault> {
        let request = tlv(0x7c, &[tlv(0x82, &[]), tlv(0x81, input)].concat());
        let reply = self.send([AUTHENTICATE, kind as u8, slot.number()], &request)?;
        match reply.status {
            OK => (field(&reply.data, 0x7c).and_then(|parts| field(parts, 0x82)))
                .map(|output| Computed::Output(output.to_vec().into()))
                .ok_or_else(|| garbled("signature")),
            NOT_ALLOWED if self.is_still_open()? => Ok(Computed::Guarded),
            NOT_ALLOWED => Err(Fault::LoggedOut),
            status if NO_SUCH_KEY.contains(&status) => Ok(Computed::NoSuchKey),
            status => Err(refused("use a key", status)),
        }
    }

    /// What firmware 5.3 and later say of a key, if there is one.
    pub(super) fn metadata(&mut self, reference: u8) -> Result<Option<Vec<u8>>, Fault> {
        self.optional("describe a key", [GET_METADATA, 0, reference], &[])
    }

    /// The certificate in which the card vouches for a key that it has generated.
    pub(super) fn attest(&mut self, slot: Slot) -> Result<Option<Vec<u8>>, Fault> {
        let reply = self.send([ATTEST, slot.number(), 0], &[])?;
        Ok((reply.status == OK).then(|| reply.data.to_vec()))
    }

    /// A data object's content, unless it is empty.
    pub(super) fn read(&mut self, object: [u8; 3]) -> Result<Option<Vec<u8>>, Fault> {
        let reply = self.optional("read a certificate", GET_DATA, &tlv(0x5c, &object))?;
        let Some(reply) = reply else { return Ok(None) };
        let content = field(&reply, 0x53).ok_or_else(|| garbled("data object"))?;
        Ok((!content.is_empty()).then(|| content.to_vec()))
    }

    pub(super) fn write(&mut self, object: [u8; 3], content: &[u8]) -> Result<(), Fault> {
        let data = [tlv(0x5c, &object), tlv(0x53, content)].concat();
        self.expect("store a certificate", PUT_DATA, &data).map(drop)
    }

    pub(super) fn send(&mut self, header: [u8; 3], data: &[u8]) -> Result<Reply, Fault> {
        apdu::send(&mut *self.link, header, data)
    }

    fn optional(&mut self, to: &str, head: [u8; 3], data: &[u8]) -> Result<Option<Vec<u8>>, Fault> {
        match self.send(head, data)? {
            Reply { status: OK, data } => Ok(Some(data.to_vec())),
            Reply { status: NO_OBJECT | NO_REFERENCE, .. } => Ok(None),
            Reply { status, .. } => Err(refused(to, status)),
        }
    }

    fn expect(&mut self, to: &str, header: [u8; 3], data: &[u8]) -> Result<Vec<u8>, Fault> {
        match self.send(header, data)? {
            Reply { status: OK, data } => Ok(data.to_vec()),
            Reply { status, .. } => Err(refused(to, status)),
        }
    }
}

/// What came of a private operation.
pub(super) enum Computed {
    Output(Zeroizing<Vec<u8>>),
    NoSuchKey,
    /// The key wants a touch, or the PIN before each use.
    Guarded,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Firmware(pub u8, pub u8, pub u8);

impl Firmware {
    pub(super) fn has_metadata(self) -> bool {
        self >= Self(5, 3, 0)
    }

    /// Before 4.3.2 a card always denies a login, and on 5.3 the question is said to end it.
    fn tells_login(self) -> bool {
        self >= Self(4, 3, 2) && (self.0, self.1) != (5, 3)
    }

    pub(super) fn deletes_keys(self) -> bool {
        self >= Self(5, 7, 0)
    }

    pub(super) fn makes(self, kind: Kind) -> bool {
        match kind {
            Kind::P256 | Kind::P384 => true,
            // These made keys that can be factored (ROCA).
            Kind::Rsa2048 => !(Self(4, 2, 0)..Self(4, 3, 5)).contains(&self),
            Kind::Rsa3072 | Kind::Rsa4096 | Kind::Ed25519 => self >= Self(5, 7, 0),
            Kind::Rsa1024 => false,
        }
    }
}

impl fmt::Display for Firmware {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}.{}.{}", self.0, self.1, self.2)
    }
}

fn refused(to: &str, status: u16) -> Fault {
    stall(Reason::BackendRefused, format!("the YubiKey refuses to {to} (status {status:04X})"))
}

pub(super) const AUTHENTICATE: u8 = 0x87;
const ATTEST: u8 = 0xf9;
const GENERATE: u8 = 0x47;
const GET_METADATA: u8 = 0xf7;
const GET_SERIAL: u8 = 0xf8;
const GET_VERSION: u8 = 0xfd;
const MOVE_KEY: u8 = 0xf6;
const GET_DATA: [u8; 3] = [0xcb, 0x3f, 0xff];
const OTP_SERIAL: [u8; 3] = [0x01, 0x10, 0];
const PUT_DATA: [u8; 3] = [0xdb, 0x3f, 0xff];
const SELECT: [u8; 3] = [0xa4, 0x04, 0];
const VERIFY: [u8; 3] = [0x20, 0, 0x80];

const OTP: [u8; 7] = [0xa0, 0, 0, 0x05, 0x27, 0x20, 0x01];
const PIV: [u8; 5] = [0xa0, 0, 0, 0x03, 0x08];
const NO_TOUCH: u8 = 1;
const PIN_ONCE: u8 = 2;

const BLOCKED: u16 = 0x6983;
const NOT_ALLOWED: u16 = 0x6982;
const NO_OBJECT: u16 = 0x6a82;
const NO_REFERENCE: u16 = 0x6a88;
/// Cards differ in how they say that a slot is empty, or has another kind of key.
const NO_SUCH_KEY: [u16; 6] = [0x6985, 0x6a80, NO_OBJECT, 0x6a86, NO_REFERENCE, 0x6b00];
