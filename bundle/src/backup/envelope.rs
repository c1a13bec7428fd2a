//! A backup's encryption, which is age's.

use std::{
    io::{Read, Write},
    ops::RangeInclusive,
};

use age::{DecryptError, Decryptor, Encryptor, armor::ArmoredReader, secrecy::SecretString};
use age_core::format::{FileKey, Stanza};
use keywright_keyfile::{Password, decode_text};
use keywright_keys::Record;
use zeroize::Zeroizing;

use super::Backup;
use crate::{Error, check_size, invalid};

/// Whom a backup is encrypted to.
pub struct Lock(Vec<Box<dyn age::Recipient + Send + Sync>>);

impl Lock {
    /// scrypt's cost as a power of two, in KiB of memory. The default is age's.
    pub const WORK_FACTOR: u8 = 18;
    /// The costs that are written. None above them is read.
    pub const WORK_FACTORS: RangeInclusive<u8> = 10..=20;

    /// Any one of these opens it.
    pub fn recipients(recipients: &[String]) -> Result<Self, Error> {
        if !(1..=MAX_RECIPIENTS).contains(&recipients.len()) {
            return Err(invalid(format!("give 1 to {MAX_RECIPIENTS} recipients")));
        }
        let read = |(index, text): (usize, &String)| {
            recipient(text.trim()).ok_or_else(|| {
                // It is not quoted, since people paste the identity by mistake.
                invalid(format!(
                    "recipient {} is not an age public key; give the age1… line that \
                     `age-keygen -y IDENTITY` prints",
                    index + 1
                ))
            })
        };
        recipients.iter().enumerate().map(read).collect::<Result<_, _>>().map(Self)
    }

    /// The passphrase in this file opens it.
    pub fn passphrase(file: &[u8], work_factor: u8) -> Result<Self, Error> {
        let text = passphrase(file)?;
        if text.chars().count() < MIN_PASSPHRASE {
            return Err(invalid(format!(
                "the passphrase needs {MIN_PASSPHRASE} characters or more"
            )));
        }
        if !Self::WORK_FACTORS.contains(&work_factor) {
            return Err(invalid(format!("the work factor must be in {:?}", Self::WORK_FACTORS)));
        }
        let mut recipient = age::scrypt::Recipient::new(SecretString::from(text.as_str()));
        recipient.set_work_factor(work_factor);
        Ok(Self(vec![Box::new(recipient)]))
    }
}

/// What opens a backup. The default opens none, and takes one that is decrypted already.
#[derive(Default)]
pub struct Opener(Vec<Box<dyn age::Identity + Send + Sync>>);

impl Opener {
    /// The largest identity file or passphrase file.
    pub const MAX_BYTES: usize = 64 * 1024;

    /// Reads a file as `age-keygen` writes it.
    pub fn identities(file: &[u8]) -> Result<Self, Error> {
        check_size(file, Self::MAX_BYTES)?;
        let text = decode_text(file);
        let lines = text.split(['\r', '\n']).map(str::trim);
        let found = lines.filter(|line| !line.is_empty() && !line.starts_with('#')).map(identity);
        let all: Option<Vec<_>> = found.collect();
        all.filter(|all| !all.is_empty()).map(Self).ok_or_else(|| {
            invalid(
                "it must hold only AGE-SECRET-KEY-… lines and comments; for an encrypted identity \
                 or a plugin's, run: age -d -i IDENTITY FILE | keywright restore -",
            )
        })
    }

    /// Reads a file that holds a passphrase. Systems spell accents in two ways, and both are tried.
    pub fn passphrase(file: &[u8]) -> Result<Self, Error> {
        passphrase(file)?;
        let spellings = Password::new(file).spellings();
        let identities = spellings.iter().flat_map(|bytes| str::from_utf8(bytes)).map(|text| {
            let mut identity = age::scrypt::Identity::new(SecretString::from(text));
            identity.set_max_work_factor(*Lock::WORK_FACTORS.end());
            identity
        });
        Ok(Self(vec![Box::new(Spellings(identities.collect()))]))
    }
}

/// age gives up at the first passphrase that is wrong.
struct Spellings(Vec<age::scrypt::Identity>);

impl age::Identity for Spellings {
    fn unwrap_stanza(&self, stanza: &Stanza) -> Option<Result<FileKey, DecryptError>> {
        let mut tries = self.0.iter().map_while(|identity| identity.unwrap_stanza(stanza));
        let first = tries.next()?;
        Some(first.or_else(|error| tries.find_map(Result::ok).ok_or(error)))
    }
}

impl Backup {
    /// The bytes of its file.
    pub fn encrypt(&self, lock: &Lock) -> Result<Vec<u8>, Error> {
        let failed = |error: &dyn std::error::Error| invalid(format!("cannot encrypt: {error}"));
        let recipients = lock.0.iter().map(|recipient| recipient.as_ref() as &dyn age::Recipient);
        let encryptor = Encryptor::with_recipients(recipients).map_err(|error| failed(&error))?;
        let file = encryptor.wrap_output(Vec::new()).and_then(|mut writer| {
            writer.write_all(&self.encode())?;
            writer.finish()
        });
        let file = file.map_err(|error| failed(&error))?;
        check_size(&file, Self::MAX_BYTES).map(|()| file)
    }

    /// Reads a backup's file: binary, armored, or as `age -d` has left it. Nothing is returned
    /// unless all of it is intact.
    pub fn decrypt(file: &[u8], opener: &Opener) -> Result<Self, Error> {
        check_size(file, Self::MAX_BYTES)?;
        if file.starts_with(b"age-encryption.org/") {
            return Self::parse(&decrypt(file, opener)?);
        }
        // The file may be large, so it is copied only if it must be.
        let decoded;
        let text = match str::from_utf8(file).ok().filter(|text| !text.contains('\0')) {
            Some(text) => text.trim_start_matches('\u{feff}'),
            // Its start tells whether the rest is worth decoding.
            None if !is_known(&decode_text(&file[..file.len().min(MAX_HEADER_BYTES)])) => "",
            None => {
                decoded = decode_text(file);
                &decoded
            }
        };
        match text.trim_start() {
            armor if armor.starts_with("-----BEGIN AGE") => {
                let lines =
                    armor.split(['\r', '\n']).map(str::trim).filter(|line| !line.is_empty());
                let mut tidy = String::with_capacity(armor.len() + 1);
                tidy.extend(lines.flat_map(|line| [line, "\n"]));
                let mut binary = Vec::with_capacity(tidy.len() / 4 * 3);
                let read = ArmoredReader::new(tidy.as_bytes()).read_to_end(&mut binary);
                read.map_err(|_| damaged())?;
                drop(tidy);
                Self::parse(&decrypt(&binary, opener)?)
            }
            // Who gives a key expects the file to have been checked against it.
            json if json.starts_with('{') && opener.0.is_empty() => Self::parse(json.as_bytes()),
            json if json.starts_with('{') => {
                Err(invalid("it is not encrypted; if you have decrypted it, give no key"))
            }
            mangled if mangled.starts_with("age-encryption.org/") => Err(invalid(
                "it was saved as text, which has destroyed it; copy it again as a binary file",
            )),
            _ => Err(invalid("it is not an age file; give one that `keywright backup` wrote")),
        }
    }
}

fn is_known(start: &str) -> bool {
    ["-----BEGIN AGE", "{", "age-encryption.org/"]
        .iter()
        .any(|it| start.trim_start().starts_with(it))
}

fn decrypt(file: &[u8], opener: &Opener) -> Result<Zeroizing<Vec<u8>>, Error> {
    // The library parses the header anew after each line.
    let start = &file[..file.len().min(MAX_HEADER_BYTES)];
    let mut lines = start.split(|byte| *byte == b'\n').take(MAX_HEADER_LINES);
    if !lines.any(|line| line.starts_with(b"--- ")) {
        return Err(damaged());
    }
    let decryptor = Decryptor::new_buffered(file).map_err(|_| damaged())?;
    let (by_passphrase, most) = (decryptor.is_scrypt(), Lock::WORK_FACTORS.end().to_owned());
    let identities = opener.0.iter().map(|identity| identity.as_ref() as &dyn age::Identity);
    let mut reader = decryptor.decrypt(identities).map_err(|error| match error {
        DecryptError::NoMatchingKeys if by_passphrase => {
            invalid("it is encrypted to a passphrase; pass --passphrase-file")
        }
        DecryptError::NoMatchingKeys => {
            invalid("it is encrypted to recipients; pass --identity with the key of one of them")
        }
        DecryptError::DecryptionFailed if by_passphrase => invalid("the passphrase is wrong"),
        DecryptError::ExcessiveWork { required, .. } => invalid(format!(
            "its work factor is {required}, and the limit is {most}; \
             run: age -d FILE | keywright restore -"
        )),
        _ => damaged(),
    })?;
    // Sized beforehand, because a growing buffer leaves copies of keys behind.
    let mut json = Zeroizing::new(Vec::with_capacity(file.len()));
    reader.read_to_end(&mut json).map_err(|_| damaged())?;
    Ok(json)
}

// Classic keys are what `age-keygen` makes unless told otherwise.
#[allow(deprecated)]
fn recipient(text: &str) -> Option<Box<dyn age::Recipient + Send + Sync>> {
    match text.parse::<age::x25519::Recipient>() {
        Ok(classic) => Some(Box::new(classic)),
        Err(_) => Some(Box::new(text.parse::<age::pq::Recipient>().ok()?)),
    }
}

fn identity(text: &str) -> Option<Box<dyn age::Identity + Send + Sync>> {
    match text.parse::<age::x25519::Identity>() {
        Ok(classic) => Some(Box::new(classic)),
        Err(_) => Some(Box::new(text.parse::<age::pq::Identity>().ok()?)),
    }
}

/// What a person would type into `age`: one line, without the white space that editors add.
fn passphrase(file: &[u8]) -> Result<Zeroizing<String>, Error> {
    check_size(file, Opener::MAX_BYTES)?;
    let password = Password::new(file);
    let text = str::from_utf8(password.trimmed()).ok();
    let text = text.filter(|text| !text.contains(char::REPLACEMENT_CHARACTER));
    match text.ok_or_else(|| invalid("it is not UTF-8 text; save it as UTF-8"))? {
        "" => Err(invalid("it is empty; write the passphrase into it")),
        line if line.contains(char::is_control) => {
            Err(invalid("it must hold the passphrase alone, as one line of printable text"))
        }
        line => Ok(Zeroizing::new(line.to_owned())),
    }
}

fn damaged() -> Error {
    invalid("it is damaged or cut short; copy it again from its source, or use another backup")
}

const MAX_RECIPIENTS: usize = 20;
const MIN_PASSPHRASE: usize = 12;
const MAX_HEADER_BYTES: usize = 64 * 1024;
const MAX_HEADER_LINES: usize = 256;
