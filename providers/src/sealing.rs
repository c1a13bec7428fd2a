//! The cryptography of sealing. `docs/sealing.md` states the format.

use std::num::NonZeroU32;

use aws_lc_rs::{
    aead::{AES_256_GCM, NONCE_LEN},
    agreement::{self, ECDH_P256, PrivateKey, UnparsedPublicKey},
    error::Unspecified,
    hkdf, hmac, pbkdf2,
};
use keywright_keys::{
    Algorithm, PublicKey, hex,
    ledger::{Handle, SealedKey},
    sealing::Derivation,
};
use zeroize::Zeroizing;

use crate::{Error, Key, Sealed, random_bytes, software::content::ContentKey, wrap_key};

/// The AES-256-GCM key that seals a provider's handles.
pub struct DataKey(Zeroizing<Vec<u8>>);

impl DataKey {
    /// A new one.
    pub fn generate() -> Self {
        Self(random_bytes(32))
    }

    /// The id of its seal, which also tells whether an unwrapping gave the right key.
    pub fn id(&self) -> String {
        let tag = hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, &self.0), b"keywright seal id");
        hex(&tag.as_ref()[..12])
    }

    /// Encrypts a plain handle.
    pub fn seal(&self, handle: &Handle, binding: &[u8]) -> Result<Vec<u8>, Error> {
        encrypt(&self.0, handle.expose(), binding)
    }

    /// The reverse.
    pub fn open(&self, key: &SealedKey) -> Result<Handle, keywright_keys::Problem> {
        let plain = decrypt(&self.0, key.handle.expose(), &key.binding);
        let mut plain = plain.map_err(|_| SealedKey::misplaced())?;
        Ok(Handle::new(std::mem::take(&mut *plain)))
    }

    /// Wraps it for a passphrase, of which only the public half is needed.
    pub fn wrap_for(&self, derivation: &Derivation) -> Result<Vec<u8>, Error> {
        let ephemeral = PrivateKey::generate(&ECDH_P256)?;
        let point = ephemeral.compute_public_key()?;
        let key = agreed(&ephemeral, &derivation.public_key.0, point.as_ref())?;
        Ok([point.as_ref(), &encrypt(&key, &self.0, &wrap_binding(&self.id()))?].concat())
    }

    /// Wraps it with a KeyObject's version. An RSA key comes with its public half.
    pub async fn wrap_with(
        &self,
        kek: &dyn Key,
        public_key: Option<&PublicKey>,
    ) -> Result<Vec<u8>, Error> {
        if let Some(public_key) = public_key {
            return wrap_key(public_key, &self.0);
        }
        let Sealed { iv, ciphertext, tag } =
            kek.encrypt(&self.0, &wrap_binding(&self.id())).await?;
        Ok([&[iv.len() as u8, tag.len() as u8], &iv[..], &tag, &ciphertext].concat())
    }

    /// The reverse of [`DataKey::wrap_with`], for the seal with this id.
    pub async fn unwrap_with(
        kek: &dyn Key,
        is_rsa: bool,
        wrapped: &[u8],
        seal: &str,
    ) -> Result<Self, Error> {
        if is_rsa {
            return Self(kek.unwrap_key(wrapped).await?).of(seal);
        }
        let split = || {
            let ([iv, tag], rest) = wrapped.split_first_chunk()?;
            let (iv, rest) = rest.split_at_checked(usize::from(*iv))?;
            let (tag, ciphertext) = rest.split_at_checked(usize::from(*tag))?;
            Some(Sealed { iv: iv.to_vec(), ciphertext: ciphertext.to_vec(), tag: tag.to_vec() })
        };
        let sealed = split().ok_or_else(Error::undecryptable)?;
        Self(kek.decrypt(&sealed, &wrap_binding(seal)).await?).of(seal)
    }

    fn of(self, seal: &str) -> Result<Self, Error> {
        (self.id() == seal).then_some(self).ok_or_else(Error::undecryptable)
    }
}

/// The P-256 key that a passphrase gives.
pub struct PassphraseKey(PrivateKey);

impl PassphraseKey {
    /// The length of a new salt.
    pub const SALT_BYTES: usize = 16;

    /// Takes a core for up to a few seconds.
    pub fn derive(passphrase: &[u8], salt: &[u8], iterations: u32) -> Result<Self, Error> {
        let allowed = Derivation::MIN_ITERATIONS..=Derivation::MAX_ITERATIONS;
        let rounds = NonZeroU32::new(iterations).filter(|_| allowed.contains(&iterations));
        let rounds = rounds.ok_or_else(|| {
            let (least, most) = allowed.into_inner();
            Error::Rejected(format!("iterations is {iterations}; give {least} to {most}"))
        })?;
        let mut scalar = Zeroizing::new([0; 32]);
        pbkdf2::derive(pbkdf2::PBKDF2_HMAC_SHA256, rounds, salt, passphrase, &mut *scalar);
        // One result in 2^32 is no scalar. The next try has another salt.
        let key = PrivateKey::from_private_key(&ECDH_P256, &*scalar);
        key.map(Self).map_err(|_| Error::undecryptable())
    }

    /// The uncompressed point.
    pub fn public_key(&self) -> Result<Vec<u8>, Error> {
        Ok(self.0.compute_public_key()?.as_ref().to_vec())
    }

    /// The reverse of [`DataKey::wrap_for`], for the seal with this id.
    pub fn unwrap_key(&self, wrapped: &[u8], seal: &str) -> Result<DataKey, Error> {
        let (point, rest) =
            wrapped.split_at_checked(POINT_BYTES).ok_or_else(Error::undecryptable)?;
        let key = agreed(&self.0, point, point).map_err(|_| Error::undecryptable())?;
        DataKey(decrypt(&key, rest, &wrap_binding(seal))?).of(seal)
    }
}

fn agreed(
    own: &PrivateKey,
    peer: &[u8],
    ephemeral: &[u8],
) -> Result<Zeroizing<Vec<u8>>, Unspecified> {
    agreement::agree(own, UnparsedPublicKey::new(&ECDH_P256, peer), Unspecified, |shared| {
        let secret = hkdf::Salt::new(hkdf::HKDF_SHA256, ephemeral).extract(shared);
        let mut key = Zeroizing::new(vec![0; AES_256_GCM.key_len()]);
        secret.expand(&[b"keywright passphrase wrap 1"], &AES_256_GCM)?.fill(&mut key)?;
        Ok(key)
    })
}

/// Its spaces keep the signer's `decrypt` route from ever opening a wrap.
fn wrap_binding(seal: &str) -> Vec<u8> {
    format!("keywright data key 1 {seal}").into_bytes()
}

/// The nonce, the ciphertext and the tag.
fn encrypt(key: &[u8], plain: &[u8], aad: &[u8]) -> Result<Vec<u8>, Error> {
    let Sealed { iv, ciphertext, tag } =
        ContentKey::new(Algorithm::A256Gcm, key)?.seal(plain, aad)?;
    Ok([iv, ciphertext, tag].concat())
}

fn decrypt(key: &[u8], sealed: &[u8], aad: &[u8]) -> Result<Zeroizing<Vec<u8>>, Error> {
    let split = || {
        let (iv, rest) = sealed.split_at_checked(NONCE_LEN)?;
        let (ciphertext, tag) = rest.split_last_chunk::<TAG_BYTES>()?;
        Some(Sealed { iv: iv.to_vec(), ciphertext: ciphertext.to_vec(), tag: tag.to_vec() })
    };
    ContentKey::new(Algorithm::A256Gcm, key)?.open(&split().ok_or_else(Error::undecryptable)?, aad)
}

const TAG_BYTES: usize = 16;
const POINT_BYTES: usize = 65;
