//! RSA-OAEP-256 on a device that has OAEP only with SHA-1, or not at all.
//!
//! The device does raw RSA. Removing the padding must then leak nothing, and AWS-LC, which does
//! that in constant time, offers it only as part of a decryption. So the padded block is encrypted
//! again, to a throwaway key of the same size, and AWS-LC decrypts that.

use std::sync::OnceLock;

use aws_lc_rs::{
    encoding::{AsDer, PublicKeyX509Der},
    rsa::{KeySize, OAEP_SHA256_MGF1SHA256, OaepPrivateDecryptingKey, PrivateDecryptingKey},
};
use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use crypto_bigint::{
    BoxedUint, Odd,
    modular::{BoxedMontyForm, BoxedMontyParams},
};
use keywright_keys::PublicKey;
use zeroize::Zeroizing;

/// The message in a block that is as long as the modulus.
pub(crate) fn unpad(block: &[u8]) -> Option<Zeroizing<Vec<u8>>> {
    let helper = Helper::for_length(block.len())?;
    // The block must be below the helper's modulus. Its first byte is valid only as zero, so any
    // other value becomes 1, without a branch.
    let mut block = Zeroizing::new(block.to_vec());
    block[0] = ((u16::from(block[0]) + 0xff) >> 8) as u8;
    let number = BoxedUint::from_be_slice(&block, helper.modulus.bits_precision()).ok()?;
    let ciphertext = Zeroizing::new(BoxedMontyForm::new(number, &helper.modulus))
        .pow_bounded_exp(&BoxedUint::from(65_537u32), 17)
        .retrieve()
        .to_be_bytes();
    let mut message = Zeroizing::new(vec![0; block.len()]);
    let opened = helper.key.decrypt(&OAEP_SHA256_MGF1SHA256, &ciphertext, &mut message, None);
    let length = opened.ok()?.len();
    message.truncate(length);
    Some(message)
}

/// An RSA key's modulus, without leading zeros.
pub(crate) fn modulus(key: &PublicKey) -> Option<Vec<u8>> {
    URL_SAFE_NO_PAD.decode(key.jwk().get("n")?).ok()
}

struct Helper {
    key: OaepPrivateDecryptingKey,
    modulus: BoxedMontyParams,
}

impl Helper {
    fn for_length(bytes: usize) -> Option<&'static Self> {
        static HELPERS: [OnceLock<Option<Helper>>; 3] = [const { OnceLock::new() }; 3];
        let (helper, size) = match bytes {
            256 => (&HELPERS[0], KeySize::Rsa2048),
            384 => (&HELPERS[1], KeySize::Rsa3072),
            512 => (&HELPERS[2], KeySize::Rsa4096),
            _ => return None,
        };
        helper.get_or_init(|| Self::generate(size)).as_ref()
    }

    fn generate(size: KeySize) -> Option<Self> {
        let key = PrivateDecryptingKey::generate(size).ok()?;
        let spki: PublicKeyX509Der<'_> = key.public_key().as_der().ok()?;
        let modulus = modulus(&PublicKey::from_spki(spki.as_ref().to_vec()).ok()?)?;
        let modulus = Odd::new(BoxedUint::from_be_slice_vartime(&modulus)).into_option()?;
        let key = OaepPrivateDecryptingKey::new(key).ok()?;
        Some(Self { key, modulus: BoxedMontyParams::new(modulus) })
    }
}
