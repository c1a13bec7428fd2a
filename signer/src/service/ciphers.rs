//! Encrypts, decrypts and rewraps with a KeyObject's keys. A ciphertext is a JWE.

use std::sync::Arc;

use keywright_keys::{
    Algorithm, Family, KidRule,
    ledger::{State, Version},
    usage::{Choice, Purpose},
};
use keywright_providers::{Error, Software, random_bytes, wrap_key};
use zeroize::Zeroizing;

use super::{
    Operation,
    audit::Outcome,
    limits::{Aad, Payload},
    session::{Context, Request, yield_between_tries},
};
use crate::{
    Reason, Refusal,
    jose::Jwe,
    prepared::{Ring, RingVersion},
};

/// Encrypts to the active version.
pub(crate) struct Encrypt<'a> {
    pub plaintext: Payload,
    pub aad: Aad,
    /// The name of one key of the ring.
    pub key: Option<&'a str>,
}

pub(crate) struct Encrypted {
    /// A compact JWE, or a flattened one if there is `aad`.
    pub ciphertext: String,
    pub key_id: Arc<str>,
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
}

/// Decrypts, and encrypts again to an active version. The caller never sees the plaintext.
pub(crate) struct Rewrap<'a> {
    pub ciphertext: Ciphertext,
    /// The key to encrypt to. By default it is the same key, if that still has an active version.
    pub key: Option<&'a str>,
}

pub(crate) struct Ciphertext {
    pub jwe: Jwe,
    /// If given, the JWE must carry exactly this.
    pub expected_aad: Option<Aad>,
}

impl Request for Encrypt<'_> {
    type Output = Encrypted;

    fn operation(&self) -> Operation {
        Operation::Encrypt
    }

    async fn perform(self, context: Context<'_>) -> Result<Encrypted, Refusal> {
        let ring = context.ring()?;
        let active = ring.usage.active(&choice(self.key, context.version()), context.now())?;
        encrypt(ring.with_key(active)?, &self.plaintext, &self.aad).await
    }

    fn outcome(encrypted: &Encrypted) -> Outcome {
        Outcome::done_with(&encrypted.key_id)
    }
}

impl Request for Decrypt<'_> {
    type Output = Decrypted;

    fn operation(&self) -> Operation {
        Operation::Decrypt
    }

    async fn perform(self, context: Context<'_>) -> Result<Decrypted, Refusal> {
        let (ring, choice) = (context.ring()?, choice(self.key, context.version()));
        Ok(self.ciphertext.decrypt(context, &ring, &choice).await?.1)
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
        let (ring, now) = (context.ring()?, context.now());
        let (old, decrypted) = self.ciphertext.decrypt(context, &ring, &choice(None, None)).await?;
        let active = |name| ring.usage.active(&choice(name, context.version()), now);
        let new = match self.key {
            Some(name) => active(Some(name))?,
            None => active(Some(&old.key.name)).or_else(|_| active(None))?,
        };
        encrypt(ring.with_key(new)?, &decrypted.plaintext, &decrypted.aad).await
    }

    fn outcome(encrypted: &Encrypted) -> Outcome {
        Outcome::done_with(&encrypted.key_id)
    }
}

impl Ciphertext {
    /// Also returns the version that decrypted it.
    async fn decrypt<'a>(
        self,
        context: Context<'_>,
        ring: &'a Ring,
        choice: &Choice<'_>,
    ) -> Result<(&'a Version, Decrypted), Refusal> {
        let Self { jwe, expected_aad } = self;
        let undecryptable = || {
            let detail = "the ciphertext was altered, or is for another key or another aad";
            Refusal::new(Reason::Undecryptable, detail)
        };
        if expected_aad.is_some_and(|expected| *expected != *jwe.aad) {
            return Err(undecryptable());
        }
        let mut refusal = Refusal::new(
            Reason::UnknownKid,
            "no version of this KeyObject has the ciphertext's kid; it may have expired long ago",
        );
        let (keys, object, caller) = (context.keys(), context.object(), context.caller());
        let (kid, alg) = (jwe.header.kid.as_deref(), &jwe.header.alg);
        let (recipients, are_named) = ring.usage.recipients(choice, kid, alg);
        for (number, version) in recipients.into_iter().enumerate() {
            yield_between_tries(number).await;
            if version.state > State::Retained {
                let is_revoked = version.state == State::Revoked;
                let reason = if is_revoked { Reason::Revoked } else { Reason::Expired };
                refusal = Refusal::new(reason, format!("{} no longer decrypts", version.key));
                continue;
            }
            let recipient = ring.with_key(version)?;
            match decrypt_with(recipient, &jwe).await {
                Ok(plaintext) if keys.has_been_active(object, version, caller).await => {
                    let key_id = recipient.key_id.clone();
                    return Ok((version, Decrypted { plaintext, aad: jwe.aad, key_id }));
                }
                Ok(_) => {
                    let detail = format!("{} is not active yet", version.key);
                    refusal = Refusal::new(Reason::NotYetValid, detail);
                }
                Err(Error::Rejected(_)) if are_named => refusal = undecryptable(),
                Err(Error::Rejected(_)) => {}
                Err(error) if are_named => return Err(error.into()),
                // The right version may be on another backend.
                Err(error) => refusal = error.into(),
            }
        }
        Err(refusal)
    }
}

fn choice<'a>(name: Option<&'a str>, version: Option<&'a str>) -> Choice<'a> {
    Choice::new(Purpose::Encrypt, name, version)
}

async fn encrypt(to: RingVersion<'_>, plaintext: &[u8], aad: &[u8]) -> Result<Encrypted, Refusal> {
    let kid = to.version.identity().kid(KidRule::Thumbprint, "");
    let ciphertext = match &to.version.public_key {
        Some(recipient) => {
            let content_key = random_bytes(32);
            let mut jwe = Jwe::begin(to.key.algorithm().name(), Algorithm::A256Gcm, &kid, aad);
            jwe.encrypted_key = wrap_key(recipient, &content_key)?;
            jwe.sealed = Software::open_bytes(Algorithm::A256Gcm, &content_key)?
                .encrypt(plaintext, &jwe.authenticated())
                .await?;
            jwe.serialize()
        }
        None => {
            let mut jwe = Jwe::begin("dir", to.key.algorithm(), &kid, aad);
            jwe.sealed = to.key.loaded().await?.encrypt(plaintext, &jwe.authenticated()).await?;
            jwe.serialize()
        }
    };
    Ok(Encrypted { ciphertext, key_id: to.key_id.clone() })
}

/// The algorithm is the key's. The header only has to agree.
async fn decrypt_with(recipient: RingVersion<'_>, jwe: &Jwe) -> Result<Zeroizing<Vec<u8>>, Error> {
    let (algorithm, header) = (recipient.key.algorithm(), &jwe.header);
    let key = recipient.key.loaded().await?;
    if header.alg == "dir" && header.enc == algorithm && jwe.encrypted_key.is_empty() {
        key.decrypt(&jwe.sealed, &jwe.authenticated()).await
    } else if header.alg == algorithm.name() && header.enc.family() == Family::Aes {
        Software::open_bytes(header.enc, &key.unwrap_key(&jwe.encrypted_key).await?)?
            .decrypt(&jwe.sealed, &jwe.authenticated())
            .await
    } else {
        Err(Error::Rejected("the header does not fit the key".into()))
    }
}
