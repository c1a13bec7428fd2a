//! The SmartCard-HSM's own commands. None of them carries a PIN.

use der::{Decode, Encode, Reader, SliceReader, asn1::AnyRef};
use keywright_keys::{Reason, hex};
use keywright_providers::Error;
use zeroize::Zeroizing;

use super::dkek::Status;
use crate::{Fault, pkcs11::trouble::stall};

/// Sends a command, and returns the reply with its status word.
type Transmit<'a> = &'a dyn Fn(&[u8]) -> Result<Vec<u8>, Fault>;

pub(super) struct Card<'a>(pub Transmit<'a>);

/// A file's kind, and its number: for the three files of a key, the key's reference.
pub(super) type File = [u8; 2];

pub(super) const KEY: u8 = 0xCC;
pub(super) const DESCRIPTION: u8 = 0xC4;
pub(super) const REQUEST: u8 = 0xCE;
pub(super) const DEVICE_CERTIFICATES: File = [0x2F, 0x02];

impl Card<'_> {
    /// The holder's name in the device certificate, less its five digits of sequence number.
    pub fn serial(&self) -> Result<String, Fault> {
        // A card that does not know the file has not had its applet selected, and has no login.
        let certificates = self.read(DEVICE_CERTIFICATES).or_else(|_| {
            self.call("select its applet", [0x00, 0xA4, 0x04, 0x00], APPLET, true)?;
            self.read(DEVICE_CERTIFICATES)
        })?;
        let holder = find(&certificates, &[&[0x7F, 0x21], &[0x7F, 0x4E], &[0x5F, 0x20]]);
        let serial = holder.and_then(|holder| holder.get(..holder.len().checked_sub(5)?));
        Ok(String::from_utf8_lossy(serial.ok_or_else(|| garbled("device certificate"))?).into())
    }

    pub fn dkek(&self) -> Result<Status, Fault> {
        Ok(match self.exchange(SHARE, &[], true)? {
            // The command is unknown, or the card has no key domain.
            (_, 0x6D00 | 0x6A88) => Status::None,
            answer => match checked("tell of its DKEK", answer)?[..] {
                [0, ..] => Status::None,
                [shares, 0, ref rest @ ..] if rest.len() >= 8 => {
                    Status::Complete { shares, check_value: hex(&rest[..8]) }
                }
                [shares, missing @ 1..=u8::MAX, ..] => Status::Incomplete { shares, missing },
                _ => return Err(garbled("DKEK status")),
            },
        })
    }

    pub fn import_share(&self, share: &[u8]) -> Result<(), Fault> {
        self.call("take the share", SHARE, share, true).map(drop)
    }

    /// VERIFY without data, which costs no try. A card that is logged in does not tell.
    pub fn tries(&self) -> Result<Option<u8>, Fault> {
        Ok(match self.exchange([0x00, 0x20, 0x00, 0x81], &[], false)?.1 {
            status @ 0x63C0..=0x63CF => Some((status & 0xF) as u8),
            0x6983 => Some(0),
            _ => None,
        })
    }

    pub fn files(&self) -> Result<Vec<File>, Fault> {
        Ok(self.call("list its files", [0x80, 0x58, 0, 0], &[], true)?.as_chunks().0.to_vec())
    }

    /// The references whose description has this CKA_ID. References are reused, so none is stored.
    pub fn references(&self, files: &[File], id: &[u8]) -> Result<Vec<u8>, Fault> {
        let mut references = Vec::new();
        for file in files.iter().filter(|[kind, _]| *kind == DESCRIPTION) {
            if described_id(&self.read(*file)?) == Some(id) {
                references.push(file[1]);
            }
        }
        Ok(references)
    }

    /// The reference of the key with this CKA_ID.
    pub fn key(&self, id: &[u8]) -> Result<Option<u8>, Fault> {
        let files = self.files()?;
        let mut references = self.references(&files, id)?.into_iter();
        Ok(references.find(|reference| files.contains(&[KEY, *reference])))
    }

    pub fn read(&self, [kind, number]: File) -> Result<Vec<u8>, Fault> {
        self.call("read a file", [0x00, 0xB1, kind, number], &[0x54, 2, 0, 0], true)
    }

    /// Replaces a file.
    pub fn write(&self, [kind, number]: File, content: &[u8]) -> Result<(), Fault> {
        self.delete([kind, number])?;
        for (offset, part) in (0..=u16::MAX).step_by(PART).zip(content.chunks(PART)) {
            let length = der::Length::try_from(part.len()).and_then(|length| length.to_der());
            let length = length.map_err(|_| garbled("file"))?;
            let data = [&[0x54, 2][..], &offset.to_be_bytes(), &[0x53], &length, part].concat();
            self.call("write a file", [0x00, 0xD7, kind, number], &data, false)?;
        }
        Ok(())
    }

    /// Deletes the files of a reference, and last the one by which they are found.
    pub fn clear(&self, reference: u8) -> Result<(), Fault> {
        [KEY, REQUEST, DESCRIPTION].iter().try_for_each(|kind| self.delete([*kind, reference]))
    }

    fn delete(&self, file: File) -> Result<(), Fault> {
        match self.exchange([0x00, 0xE4, 0x02, 0x00], &file, false)? {
            (_, 0x6A82) => Ok(()),
            answer => checked("delete a file", answer).map(drop),
        }
    }

    pub fn wrap(&self, reference: u8) -> Result<Vec<u8>, Fault> {
        self.call("wrap the key", [0x80, 0x72, reference, 0x92], &[], true)
    }

    pub fn unwrap(&self, reference: u8, wrapped: &[u8]) -> Result<(), Fault> {
        let unwrap = |data| self.call("unwrap the key", [0x80, 0x74, reference, 0x93], data, false);
        if wrapped.len() <= LONGEST_COMMAND {
            return unwrap(wrapped).map(drop);
        }
        // Cards that have keys this long also take them from a file.
        self.write(TRANSFER, wrapped)?;
        unwrap(&[]).and(self.delete(TRANSFER))
    }

    fn call(
        &self,
        what: &str,
        header: [u8; 4],
        data: &[u8],
        reply: bool,
    ) -> Result<Vec<u8>, Fault> {
        checked(what, self.exchange(header, data, reply)?)
    }

    fn exchange(&self, header: [u8; 4], data: &[u8], reply: bool) -> Result<(Vec<u8>, u16), Fault> {
        // The card takes SELECT only in the short form, and long replies need the extended one.
        let is_short = matches!(header[1], 0xA4 | 0x52) || !reply && data.len() < 256;
        let length = u16::try_from(data.len()).map_err(|_| garbled("backup"))?.to_be_bytes();
        let (start, length, any): (&[u8], &[u8], &[u8]) =
            if is_short { (&[], &length[1..], &[0]) } else { (&[0], &length, &[0, 0]) };
        let (length, any) =
            (if data.is_empty() { &[] } else { length }, if reply { any } else { &[] });
        let mut answer = self.0(&Zeroizing::new([&header, start, length, data, any].concat()))?;
        let status = u16::from_be_bytes(*answer.last_chunk().ok_or_else(|| garbled("reply"))?);
        answer.truncate(answer.len() - 2);
        Ok((answer, status))
    }
}

fn checked(what: &str, (data, status): (Vec<u8>, u16)) -> Result<Vec<u8>, Fault> {
    let message = match status {
        // The second says that a file has ended.
        0x9000 | 0x6282 => return Ok(data),
        0x6982 => return Err(Fault::LoggedOut),
        0x6A84 => "the card is full; delete keys from it".into(),
        _ => format!("the card would not {what} (status {status:04X})"),
    };
    Err(stall(Reason::BackendRefused, message).into())
}

fn garbled(what: &str) -> Fault {
    Error::Retry(format!("the card's {what} is malformed")).into()
}

/// In a PKCS#15 private key object, the ID opens the second group of attributes.
fn described_id(description: &[u8]) -> Option<&[u8]> {
    let (_, attributes) = elements(description).next()?;
    find(elements(attributes).nth(1)?.1, &[&[0x04]])
}

/// The value at a path of tags.
fn find<'a>(data: &'a [u8], path: &[&[u8]]) -> Option<&'a [u8]> {
    path.iter().try_fold(data, |data, tag| {
        elements(data).find(|(whole, _)| whole.starts_with(tag)).map(|(_, value)| value)
    })
}

/// Each element whole, and its value, up to the first that is malformed.
fn elements(data: &[u8]) -> impl Iterator<Item = (&[u8], &[u8])> {
    let mut reader = SliceReader::new(data).ok();
    std::iter::from_fn(move || {
        let whole = reader.as_mut()?.tlv_bytes().ok()?;
        Some((whole, AnyRef::from_der(whole).ok()?.value()))
    })
}

const APPLET: &[u8] = &[0xE8, 0x2B, 0x06, 0x01, 0x04, 0x01, 0x81, 0xC3, 0x1F, 0x02, 0x01];
const SHARE: [u8; 4] = [0x80, 0x52, 0, 0];
const TRANSFER: File = [0x2F, 0x10];
/// What the most limited chip takes.
const LONGEST_COMMAND: usize = 1223;
const PART: usize = 960;
