//! The Device Key Encryption Key, under which a card gives out backups. It is the XOR of its shares.

use aws_lc_rs::{
    cipher::{AES_256, DecryptionContext, PaddedBlockDecryptingKey, UnboundCipherKey},
    constant_time::verify_slices_are_equal,
    digest::{SHA256, digest},
};
use keywright_keys::hex;
use serde::Serialize;
use zeroize::Zeroizing;

use crate::Fault;

/// What a card says of its DKEK.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[serde(tag = "dkek", rename_all_fields = "camelCase")]
pub enum Status {
    /// The card was initialised without one, and makes no backups.
    None,
    /// It waits for shares, and makes no keys.
    Incomplete {
        /// How many there are in all.
        shares: u8,
        /// How many are yet to come.
        missing: u8,
    },
    /// It has all shares.
    Complete {
        /// How many there were.
        shares: u8,
        /// In hex. Cards that have the same one can take each other's backups.
        check_value: String,
    },
}

/// A card in a reader of this machine. None of this needs or sends a PIN.
pub trait Keeper {
    /// Its serial number.
    fn serial(&self) -> &str;

    /// How its DKEK stands.
    fn status(&self) -> Result<Status, Fault>;

    /// Sends shares, unless the card's status is no longer `before`, and returns the new one.
    fn import(&self, before: &Status, shares: &[Share]) -> Result<Status, Fault>;
}

/// The SmartCard-HSMs that pcscd has.
pub fn cards() -> Result<Vec<Box<dyn Keeper>>, Fault> {
    #[cfg(feature = "smartcardhsm")]
    return super::reader::keepers();
    #[cfg(not(feature = "smartcardhsm"))]
    Err(keywright_providers::Error::Stall(crate::drivers::lacking(
        keywright_keys::Backend::SmartCardHsm,
    ))
    .into())
}

/// One share, decrypted.
pub struct Share(pub(super) Zeroizing<Vec<u8>>);

impl Share {
    /// The length of a share file.
    pub const FILE_LENGTH: usize = 64;

    /// Opens a file of `sc-hsm-tool --create-dkek-share`, which takes some seconds.
    pub fn open(file: &[u8], password: &[u8]) -> Result<Self, Refusal> {
        let body = file.strip_prefix(b"Salted__").filter(|_| file.len() == Self::FILE_LENGTH);
        let (salt, ciphertext) = body.ok_or(Refusal::NoShareFile)?.split_at(8);
        // OpenSSL's EVP_BytesToKey, which the format prescribes: three blocks for key and IV.
        let mut derived = Zeroizing::new(Vec::with_capacity(48));
        for _ in 0..3 {
            let previous = &derived[derived.len().saturating_sub(16)..];
            let first = md5::compute(Zeroizing::new([previous, password, salt].concat()));
            derived.extend((1..10_000_000).fold(first.0, |block, _| md5::compute(block).0));
        }
        let (key, iv) = derived.split_at(32);
        let mut share = Zeroizing::new(ciphertext.to_vec());
        let length = UnboundCipherKey::new(&AES_256, key)
            .and_then(PaddedBlockDecryptingKey::cbc_pkcs7)
            .and_then(|key| key.decrypt(&mut share, DecryptionContext::Iv128(iv.try_into()?)))
            .map(|plaintext| plaintext.len());
        // A whole block of padding is the file's only check of the password.
        if length != Ok(32) {
            return Err(Refusal::WrongPassword);
        }
        share.truncate(32);
        Ok(Self(share))
    }
}

/// What is to be sent to a card, and what must come of it.
pub struct Plan<'a> {
    /// Empty if the card has this DKEK already.
    pub send: &'a [Share],
    /// The status that it must have afterwards.
    pub outcome: Status,
}

/// Decides on an import, which nothing but erasing the card undoes. A card cannot say which shares
/// it has, so all of them must be at hand.
pub fn plan<'a>(
    card: &Status,
    shares: &'a [Share],
    expected_check_value: Option<&str>,
    resume: bool,
) -> Result<Plan<'a>, Refusal> {
    let mut dkek = Zeroizing::new([0; 32]);
    for (index, share) in shares.iter().enumerate() {
        let is_same = |other: &Share| verify_slices_are_equal(&other.0, &share.0).is_ok();
        if let Some(earlier) = shares[..index].iter().position(is_same) {
            return Err(Refusal::Repeated(earlier + 1, index + 1));
        }
        dkek.iter_mut().zip(share.0.iter()).for_each(|(sum, byte)| *sum ^= byte);
    }
    let check_value = hex(&digest(&SHA256, &*dkek).as_ref()[..8]);
    if expected_check_value.is_some_and(|expected| !expected.eq_ignore_ascii_case(&check_value)) {
        return Err(Refusal::Unexpected(check_value));
    }
    let (total, missing) = match card {
        Status::None => return Err(Refusal::NoDkek),
        Status::Complete { check_value: theirs, .. } if *theirs != check_value => {
            return Err(Refusal::AnotherDkek(theirs.clone(), check_value));
        }
        Status::Complete { .. } => return Ok(Plan { send: &[], outcome: card.clone() }),
        Status::Incomplete { shares, missing } => (*shares, *missing),
    };
    if shares.len() != usize::from(total) {
        return Err(Refusal::Count(total, shares.len()));
    }
    let taken = total.saturating_sub(missing);
    if taken > 0 && !resume {
        return Err(Refusal::Begun(taken, total));
    }
    let outcome = Status::Complete { shares: total, check_value };
    Ok(Plan { send: &shares[usize::from(taken)..], outcome })
}

/// Why nothing was sent to the card.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[allow(missing_docs)]
pub enum Refusal {
    #[error("it is not a share file; give one that sc-hsm-tool --create-dkek-share made")]
    NoShareFile,
    #[error("the password is wrong, or the file is damaged")]
    WrongPassword,
    #[error("files {0} and {1} hold the same share, which would cancel itself; give each once")]
    Repeated(usize, usize),
    #[error("these shares give the check value {0}, and not that of --check-value")]
    Unexpected(String),
    #[error(
        "the card takes no shares; sc-hsm-tool --initialize --dkek-shares changes that, and erases it"
    )]
    NoDkek,
    #[error("the card has the DKEK {0}, and these shares give {1}; only erasing it changes that")]
    AnotherDkek(String, String),
    #[error("the card takes {0} shares, and {1} were given; give all of them at once")]
    Count(u8, usize),
    #[error(
        "the card has {0} of its {1} shares, and cannot say which; list those first and add --resume"
    )]
    Begun(u8, u8),
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn shares_are_sent_only_when_the_outcome_is_known() {
        let shares =
            |bytes: &[u8]| Vec::from_iter(bytes.iter().map(|byte| Share(vec![*byte; 32].into())));
        let sent = |card: &Status, bytes: &[u8], expected: Option<&str>, resume| {
            let shares = shares(bytes);
            let plan = plan(card, &shares, expected, resume)?;
            Ok(Vec::from_iter(plan.send.iter().map(|share| share.0[0])))
        };
        // The start of SHA-256 over 32 bytes of 03.
        let ours = "648aa5c579fb30f3";
        let waiting = |missing| Status::Incomplete { shares: 2, missing };
        let complete = |value: &str| Status::Complete { shares: 2, check_value: value.into() };
        assert_eq!(sent(&waiting(2), &[1, 2], Some(&*ours.to_uppercase()), false), Ok(vec![1, 2]));
        assert_eq!(sent(&waiting(1), &[1, 2], None, true), Ok(vec![2]));
        assert_eq!(sent(&complete(ours), &[2, 1], None, false), Ok(vec![]));
        for (card, bytes, expected, refusal) in [
            (waiting(2), &[1, 1][..], None, Refusal::Repeated(1, 2)),
            (waiting(2), &[1], None, Refusal::Count(2, 1)),
            (waiting(2), &[1, 2], Some("00"), Refusal::Unexpected(ours.into())),
            (waiting(1), &[1, 2], None, Refusal::Begun(1, 2)),
            (complete("00"), &[1, 2], None, Refusal::AnotherDkek("00".into(), ours.into())),
            (Status::None, &[1, 2], None, Refusal::NoDkek),
        ] {
            assert_eq!(sent(&card, bytes, expected, false), Err(refusal));
        }
    }
}
