//! The management key, which allows changes to a card. It has no count of tries.

use aws_lc_rs::{
    cipher::{self, DecryptingKey, DecryptionContext, UnboundCipherKey},
    constant_time::verify_slices_are_equal,
};
use des::{
    TdesEde3,
    cipher::{BlockCipherDecrypt, KeyInit},
};
use keywright_keys::Reason;
use keywright_providers::random_bytes;
use zeroize::Zeroizing;

use super::{
    apdu::{OK, field, tlv},
    applet::{AUTHENTICATE, Applet},
};
use crate::{
    Fault,
    raw::{garbled, stall},
};

impl Applet {
    /// Card and host prove to each other that they have the key, which is given in hex.
    pub(super) fn manage(&mut self, secret: Option<&[u8]>) -> Result<(), Fault> {
        let key = parse(secret)?;
        let cipher = self.cipher(key.len())?;
        let mut ask = |request: &[u8], tag| -> Result<Vec<u8>, Fault> {
            let reply = self.send([AUTHENTICATE, cipher, MANAGEMENT], &tlv(0x7c, request))?;
            let answer = field(&reply.data, 0x7c).and_then(|parts| field(parts, tag));
            let answer = answer.filter(|_| reply.status == OK).ok_or_else(wrong_key)?;
            decrypt(cipher, &key, answer).ok_or_else(wrong_key)
        };
        let witness = ask(&tlv(0x80, &[]), 0x80)?;
        let challenge = random_bytes(witness.len());
        let response = ask(&[tlv(0x80, &witness), tlv(0x81, &challenge)].concat(), 0x82)?;
        verify_slices_are_equal(&response, &challenge).map_err(|_| wrong_key())
    }

    /// 3DES and AES-192 keys look alike. A card too old to say which it has is too old for AES-192.
    fn cipher(&mut self, key_length: usize) -> Result<u8, Fault> {
        if !self.firmware.has_metadata() {
            return Ok(if key_length == 32 { AES_256 } else { TDES });
        }
        let metadata = self.metadata(MANAGEMENT)?.ok_or_else(|| garbled("management key"))?;
        Ok(field(&metadata, 0x01).and_then(<[u8]>::first).copied().unwrap_or(TDES))
    }
}

fn parse(secret: Option<&[u8]>) -> Result<Zeroizing<Vec<u8>>, Fault> {
    let refusal = |what: &str| {
        let message = format!(
            "the management key {what}; put it into the PIN's Secret as 32, 48 or 64 hex digits, \
             in the entry that spec.yubikey.managementKey names (default: managementKey)"
        );
        stall(Reason::CredentialsNotFound, message)
    };
    let digits = secret.ok_or_else(|| refusal("is missing"))?.trim_ascii();
    let mut key = Zeroizing::new(vec![0; digits.len() / 2]);
    if !matches!(key.len(), 16 | 24 | 32) || base16ct::mixed::decode(digits, &mut key).is_err() {
        return Err(refusal("is malformed"));
    }
    Ok(key)
}

/// One block.
fn decrypt(cipher: u8, key: &[u8], block: &[u8]) -> Option<Vec<u8>> {
    let mut block = block.to_vec();
    let aes = match cipher {
        TDES => {
            TdesEde3::new_from_slice(key).ok()?.decrypt_block((&mut block[..]).try_into().ok()?);
            return Some(block);
        }
        AES_128 => &cipher::AES_128,
        AES_192 => &cipher::AES_192,
        AES_256 => &cipher::AES_256,
        _ => return None,
    };
    let key = DecryptingKey::ecb(UnboundCipherKey::new(aes, key).ok()?).ok()?;
    key.decrypt(&mut block, DecryptionContext::None).ok()?;
    (block.len() == 16).then_some(block)
}

fn wrong_key() -> Fault {
    let message = "the YubiKey does not take the management key; correct it in the PIN's Secret, \
                   and see that it needs no touch";
    stall(Reason::BackendRefused, message)
}

const MANAGEMENT: u8 = 0x9b;
const TDES: u8 = 0x03;
const AES_128: u8 = 0x08;
const AES_192: u8 = 0x0a;
const AES_256: u8 = 0x0c;
