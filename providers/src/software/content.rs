//! JWE content encryption, RFC 7518 sections 5.2 and 5.3.

use aws_lc_rs::{
    aead::{self, Aad, Nonce, RandomizedNonceKey},
    cipher::{
        self, DecryptionContext, PaddedBlockDecryptingKey, PaddedBlockEncryptingKey,
        UnboundCipherKey,
    },
    constant_time,
    error::Unspecified,
    hmac,
};
use keywright_keys::{Algorithm, KeySpec};
use zeroize::Zeroizing;

use crate::{Error, Sealed};

/// A key for AES-GCM, or for AES-CBC with HMAC.
pub(crate) enum ContentKey {
    /// The library draws each nonce itself, as FIPS 140-3 asks.
    Gcm(RandomizedNonceKey),
    Cbc {
        cipher: &'static cipher::Algorithm,
        key: Zeroizing<Vec<u8>>,
        mac: Box<hmac::Key>,
    },
}

impl ContentKey {
    pub(crate) fn new(algorithm: Algorithm, secret: &[u8]) -> Result<Self, Error> {
        if KeySpec::from(algorithm).bytes.map(|bytes| bytes as usize) != Some(secret.len()) {
            return Err(Error::Rejected(format!(
                "a key of {} bytes does not fit {algorithm}",
                secret.len()
            )));
        }
        let gcm = |cipher| Ok(Self::Gcm(RandomizedNonceKey::new(cipher, secret)?));
        let cbc = |cipher, digest| {
            let (mac, key) = secret.split_at(secret.len() / 2);
            Ok(Self::Cbc {
                cipher,
                key: Zeroizing::new(key.to_vec()),
                mac: Box::new(hmac::Key::new(digest, mac)),
            })
        };
        match algorithm {
            Algorithm::A128Gcm => gcm(&aead::AES_128_GCM),
            Algorithm::A256Gcm => gcm(&aead::AES_256_GCM),
            Algorithm::A128CbcHs256 => cbc(&cipher::AES_128, hmac::HMAC_SHA256),
            Algorithm::A256CbcHs512 => cbc(&cipher::AES_256, hmac::HMAC_SHA512),
            _ => Err(Error::wrong_use(algorithm, "encrypt")),
        }
    }

    pub(crate) fn seal(&self, plaintext: &[u8], aad: &[u8]) -> Result<Sealed, Error> {
        // Room for the padding, so that growing leaves no copy of the plaintext.
        let mut ciphertext = Vec::with_capacity(plaintext.len() + cipher::AES_CBC_IV_LEN);
        ciphertext.extend_from_slice(plaintext);
        let (iv, tag) = match self {
            Self::Gcm(key) => {
                let (nonce, tag) =
                    key.seal_in_place_separate_tag(Aad::from(aad), &mut ciphertext)?;
                (nonce.as_ref().to_vec(), tag.as_ref().to_vec())
            }
            Self::Cbc { cipher, key, mac } => {
                let context =
                    PaddedBlockEncryptingKey::cbc_pkcs7(UnboundCipherKey::new(cipher, key)?)?
                        .encrypt(&mut ciphertext)?;
                let iv: &[u8] = (&context).try_into()?;
                (iv.to_vec(), cbc_tag(mac, aad, iv, &ciphertext))
            }
        };
        Ok(Sealed { iv, ciphertext, tag })
    }

    pub(crate) fn open(&self, sealed: &Sealed, aad: &[u8]) -> Result<Zeroizing<Vec<u8>>, Error> {
        self.try_open(sealed, aad).map_err(|_| Error::undecryptable())
    }

    fn try_open(
        &self,
        Sealed { iv, ciphertext, tag }: &Sealed,
        aad: &[u8],
    ) -> Result<Zeroizing<Vec<u8>>, Unspecified> {
        let mut buffer = Zeroizing::new([ciphertext.as_slice(), tag].concat());
        let length = match self {
            Self::Gcm(key) if tag.len() == key.algorithm().tag_len() => key
                .open_in_place(Nonce::try_assume_unique_for_key(iv)?, Aad::from(aad), &mut buffer)?
                .len(),
            Self::Gcm(_) => return Err(Unspecified),
            Self::Cbc { cipher, key, mac } => {
                constant_time::verify_slices_are_equal(tag, &cbc_tag(mac, aad, iv, ciphertext))?;
                let context = DecryptionContext::Iv128(iv.as_slice().try_into()?);
                buffer.truncate(ciphertext.len());
                PaddedBlockDecryptingKey::cbc_pkcs7(UnboundCipherKey::new(cipher, key)?)?
                    .decrypt(&mut buffer, context)?
                    .len()
            }
        };
        buffer.truncate(length);
        Ok(buffer)
    }
}

fn cbc_tag(key: &hmac::Key, aad: &[u8], iv: &[u8], ciphertext: &[u8]) -> Vec<u8> {
    let mut mac = hmac::Context::with_key(key);
    for part in [aad, iv, ciphertext, &(aad.len() as u64 * 8).to_be_bytes()] {
        mac.update(part);
    }
    let mut tag = mac.sign().as_ref().to_vec();
    tag.truncate(tag.len() / 2);
    tag
}
