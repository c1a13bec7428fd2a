//! Encrypts, decrypts and rewraps with a KeyObject's keys. A ciphertext is a JWE.

use std::sync::Arc;

use keywright_keys::{
    Algorithm, KidRule,
    usage::{Choice, Purpose},
};
use keywright_providers::{Software, random_bytes, wrap_key};
use zeroize::Zeroizing;

use super::{
    Ciphertext, Operation,
    audit::Outcome,
    limits::{Aad, Payload},
    session::{Context, Request},
};
use crate::{
    Refusal,
    jose::Jwe,
    prepared::{Ring, RingVersion},
};

/// Encrypts to the active version.
pub(crate) struct Encrypt<'a> {
    pub plaintext: Payload,
    pub aad: Aad,
    /// The name of one key of the ring.
    pub key: Option<&'a str>,
    /// The number that the active version must have.
    pub number: Option<u64>,
}

pub(crate) struct Encrypted {
    pub jwe: Jwe,
    pub key_id: Arc<str>,
    /// The version's.
    pub number: u64,
    /// After a rewrap, the Key ID of the old version.
    pub from: Option<Arc<str>>,
}

/// Decrypts with the version that the ciphertext names.
pub(crate) struct Decrypt<'a> {
    pub ciphertext: Ciphertext,
    /// The name of one key of the ring.
    pub key: Option<&'a str>,
}

pub(crate) struct Decrypted {
    pub plaintext: Zeroizing<Vec<u8>>,
    pub aad: Vec<u8>,
    pub key_id: Arc<str>,
    /// The name of the version's key in the ring.
    pub key: String,
}

/// Decrypts, and encrypts again to an active version. The caller never sees the plaintext.
pub(crate) struct Rewrap<'a> {
    pub ciphertext: Ciphertext,
    /// The key to encrypt to. By default it is the same key, if that still has an active version.
    pub key: Option<&'a str>,
    /// The name of another KeyObject to encrypt to.
    pub to: Option<&'a str>,
    /// The number that the active version must have.
    pub number: Option<u64>,
}

/// Makes a random key for the caller to encrypt with, and encrypts that to the active version.
pub(crate) struct DataKey<'a> {
    pub bytes: usize,
    pub aad: Aad,
    /// The name of one key of the ring.
    pub key: Option<&'a str>,
    /// The number that the active version must have.
    pub number: Option<u64>,
}

impl Request for Encrypt<'_> {
    type Output = Encrypted;

    fn operation(&self) -> Operation {
        Operation::Encrypt
    }

    async fn perform(self, context: Context<'_>) -> Result<Encrypted, Refusal> {
        let ring = context.ring()?;
        let active = ring.usage.active(&choice(self.key, context.version()), context.now())?;
        let active = ring.with_key(active)?.if_numbered(self.number)?;
        encrypt(context, &ring, active, &self.plaintext, &self.aad).await
    }

    fn outcome(encrypted: &Encrypted) -> Outcome {
        Outcome::done_with(&encrypted.key_id)
    }
}

impl Request for Decrypt<'_> {
    type Output = Decrypted;

    fn operation(&self) -> Operation {
        match self.ciphertext {
            Ciphertext::Oaep(_) => Operation::Unwrap,
            _ => Operation::Decrypt,
        }
    }

    async fn perform(self, context: Context<'_>) -> Result<Decrypted, Refusal> {
        self.ciphertext.decrypt(context, &choice(self.key, context.version())).await
    }

    fn outcome(decrypted: &Decrypted) -> Outcome {
        Outcome::done_with(&decrypted.key_id)
    }
}

impl Request for Rewrap<'_> {
    type Output = Encrypted;

    fn operation(&self) -> Operation {
        Operation::Rewrap
    }

    async fn perform(self, context: Context<'_>) -> Result<Encrypted, Refusal> {
        let other = match self.to {
            Some(name) => Some(context.ring_to_move_to(name).await?),
            None => None,
        };
        let decrypted = self.ciphertext.decrypt(context, &choice(None, None)).await?;
        let version = context.version().filter(|_| other.is_none());
        let (ring, now) = (other.map_or_else(|| context.ring(), Ok)?, context.now());
        let active = |name| ring.usage.active(&choice(name, version), now);
        let new = match self.key {
            Some(name) => active(Some(name))?,
            None => active(Some(&decrypted.key)).or_else(|_| active(None))?,
        };
        let new = ring.with_key(new)?.if_numbered(self.number)?;
        let encrypted = encrypt(context, &ring, new, &decrypted.plaintext, &decrypted.aad).await?;
        Ok(Encrypted { from: Some(decrypted.key_id), ..encrypted })
    }

    fn outcome(encrypted: &Encrypted) -> Outcome {
        Outcome::Rewrapped(encrypted.from.clone(), encrypted.key_id.clone())
    }
}

impl Request for DataKey<'_> {
    /// The new key, and its ciphertext.
    type Output = (Zeroizing<Vec<u8>>, Encrypted);

    fn operation(&self) -> Operation {
        Operation::DataKey
    }

    async fn perform(self, context: Context<'_>) -> Result<Self::Output, Refusal> {
        if !(16..=1024).contains(&self.bytes) {
            return Err(Refusal::invalid("bytes must be a number from 16 to 1024"));
        }
        let Self { bytes, aad, key, number } = self;
        let data_key = random_bytes(bytes);
        let plaintext = Payload::new("bytes", data_key.to_vec())?;
        let encrypted = Encrypt { plaintext, aad, key, number }.perform(context).await?;
        Ok((data_key, encrypted))
    }

    fn outcome((_, encrypted): &Self::Output) -> Outcome {
        Outcome::done_with(&encrypted.key_id)
    }
}

fn choice<'a>(name: Option<&'a str>, version: Option<&'a str>) -> Choice<'a> {
    Choice::new(Purpose::Encrypt, name, version)
}

async fn encrypt(
    context: Context<'_>,
    ring: &Ring,
    to: RingVersion<'_>,
    plaintext: &[u8],
    aad: &[u8],
) -> Result<Encrypted, Refusal> {
    ring.check_aad(aad)?;
    context.meter().encrypts(ring.usage.ledger(), to.version);
    let kid = to.version.identity().kid(KidRule::Thumbprint, "");
    let jwe = match &to.version.public_key {
        Some(recipient) => {
            let content_key = random_bytes(32);
            let mut jwe = Jwe::begin(to.key.algorithm().name(), Algorithm::A256Gcm, &kid, aad);
            jwe.encrypted_key = wrap_key(recipient, &content_key)?;
            jwe.sealed = Software::open_bytes(Algorithm::A256Gcm, &content_key)?
                .encrypt(plaintext, &jwe.authenticated())
                .await?;
            jwe
        }
        None => {
            let mut jwe = Jwe::begin("dir", to.key.algorithm(), &kid, aad);
            jwe.sealed = to.key.loaded().await?.encrypt(plaintext, &jwe.authenticated()).await?;
            jwe
        }
    };
    Ok(Encrypted { jwe, key_id: to.key_id.clone(), number: to.version.key.number, from: None })
}
