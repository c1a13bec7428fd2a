//! The kinds of ciphertext that the signer reads, and the search for the version that opens one.

use keywright_keys::{
    Algorithm, Backend, Family,
    ledger::{State, Version},
    usage::{Choice, by_hint},
};
use keywright_providers::{Error, Sealed, Software};
use zeroize::Zeroizing;

use super::{
    Aad,
    ciphers::Decrypted,
    session::{Context, yield_between_tries},
};
use crate::{
    Reason, Refusal,
    jose::Jwe,
    prepared::{Ring, RingVersion},
};

pub(crate) enum Ciphertext {
    /// What Keywright makes. It names its version.
    Jwe {
        jwe: Box<Jwe>,
        /// If given, the JWE must carry exactly this.
        expected_aad: Option<Aad>,
    },
    /// What Vault made with a key that has been adopted since, and the number in its label.
    Vault { bytes: Vec<u8>, aad: Aad, number: u64 },
    /// A bare RSA-OAEP-256 block, which anyone can make from a public key.
    Oaep(Vec<u8>),
}

/// A version to try, and whether the ciphertext names it.
type Candidate<'a> = (&'a Version, bool);

impl Ciphertext {
    pub(super) async fn decrypt(
        &self,
        context: Context<'_>,
        choice: &Choice<'_>,
    ) -> Result<Decrypted, Refusal> {
        let ring = context.ring()?;
        let result = self.decrypt_in(context, &ring, choice).await;
        if result.as_ref().is_err_and(|refusal| refusal.reason == Reason::UnknownKid)
            && let Some(ring) = context.ring_after(&ring).await?
        {
            return self.decrypt_in(context, &ring, choice).await;
        }
        result
    }

    async fn decrypt_in(
        &self,
        context: Context<'_>,
        ring: &Ring,
        choice: &Choice<'_>,
    ) -> Result<Decrypted, Refusal> {
        let (keys, object, caller) = (context.keys(), context.object(), context.caller());
        let (candidates, mut refusal) = self.candidates(ring, choice)?;
        for (number, (version, is_named)) in candidates.into_iter().enumerate() {
            yield_between_tries(number).await;
            let recipient = ring.with_key(version)?;
            let note_use = || context.meter().is_asked(ring.usage.ledger(), version);
            let ended = why_ended(version).map(|it| it.by(recipient.key_id));
            if is_named {
                note_use();
                self.check_aad(ring).map_err(|it| it.by(recipient.key_id))?;
            } else {
                self.check_aad(ring)?;
            }
            // A disabled version that is not named is tried, to learn whether it was missed.
            if let Some(why) = ended.clone().filter(|_| is_named || version.state > State::Retained)
            {
                refusal = why;
                continue;
            }
            // A seal is such a ciphertext too, and `decrypt` must not open one.
            if !matches!(self, Self::Jwe { .. }) && keys.is_kek(object, version) {
                return Err(Refusal::invalid(format!(
                    "{} seals other keys, so it decrypts only a JWE; give the KeyProvider another KEK",
                    version.key
                )));
            }
            let opened = self.open_with(recipient).await;
            if opened.is_ok() && !is_named {
                note_use();
            }
            match (opened, ended) {
                (Ok(_), Some(why)) => return Err(why),
                (Ok(plaintext), _) if keys.has_been_active(object, version, caller).await => {
                    let (aad, key_id) = (self.aad().to_vec(), recipient.key_id.clone());
                    return Ok(Decrypted { plaintext, aad, key_id, key: version.key.name.clone() });
                }
                (Ok(_), _) => {
                    let detail = format!("{} is not active yet", version.key);
                    refusal = Refusal::new(Reason::NotYetValid, detail).by(recipient.key_id);
                }
                (Err(Error::Rejected(_)), _) if is_named => {
                    refusal = undecryptable().by(recipient.key_id)
                }
                (Err(Error::Rejected(_)), _) => {}
                (Err(error), _) if is_named => {
                    return Err(Refusal::from(error).by(recipient.key_id));
                }
                // The right version may be on another backend.
                (Err(error), _) => refusal = error.into(),
            }
        }
        Err(refusal)
    }

    fn check_aad(&self, ring: &Ring) -> Result<(), Refusal> {
        match self {
            Self::Jwe { expected_aad: None, .. } => ring.check_aad(&[]),
            Self::Jwe { jwe, expected_aad: Some(expected) } => {
                ring.check_aad(expected)?;
                if **expected == *jwe.aad { Ok(()) } else { Err(undecryptable()) }
            }
            Self::Vault { .. } | Self::Oaep(_) => ring.check_aad(self.aad()),
        }
    }

    /// The versions to try, and the answer if none fits.
    fn candidates<'a>(
        &self,
        ring: &'a Ring,
        choice: &Choice<'_>,
    ) -> Result<(Vec<Candidate<'a>>, Refusal), Refusal> {
        let (mut fitting, number) = match self {
            Self::Jwe { jwe, .. } => {
                let (kid, alg) = (jwe.header.kid.as_deref(), &jwe.header.alg);
                let (recipients, are_named) = ring.usage.recipients(choice, kid, alg);
                let unknown = "no version of this KeyObject has the ciphertext's kid; it may have \
                               expired long ago";
                let recipients = recipients.into_iter().map(|it| (it, are_named)).collect();
                return Ok((recipients, Refusal::new(Reason::UnknownKid, unknown)));
            }
            Self::Vault { number, .. } => (ring.usage.fitting(choice), Some(*number)),
            Self::Oaep(_) => (ring.usage.fitting(choice), None),
        };
        let unfit = match self {
            Self::Oaep(_) => {
                fitting.retain(|version| version.algorithm() == Algorithm::RsaOaep256);
                Refusal::new(Reason::NoFittingKey, "no key of the ring is for RSA-OAEP-256")
            }
            _ => {
                fitting.retain(|it| it.key.imported && it.key.backend == Backend::Vault);
                let detail = "Vault made this ciphertext, and this KeyObject has adopted no key \
                              from Vault; set import.backendKey to NAME/*";
                Refusal::new(Reason::UnknownKid, detail)
            }
        };
        if fitting.is_empty() {
            return Err(unfit);
        }
        let is_named = |it: &Version| Some(it.key.number) == number || choice.version.is_some();
        fitting.retain(|version| version.state <= State::Retained || is_named(version));
        let tried = by_hint(fitting, number).into_iter().map(|it| (it, is_named(it)));
        Ok((tried.collect(), undecryptable()))
    }

    /// The algorithm is the key's. A header only has to agree.
    async fn open_with(&self, recipient: RingVersion<'_>) -> Result<Zeroizing<Vec<u8>>, Error> {
        let (algorithm, key) = (recipient.key.algorithm(), recipient.key.loaded().await?);
        match self {
            Self::Jwe { jwe, .. } => {
                let header = &jwe.header;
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
            Self::Vault { bytes, aad, .. } if algorithm.family() == Family::Aes => {
                key.decrypt(&Sealed::from_gcm(bytes).ok_or_else(Error::undecryptable)?, aad).await
            }
            // OAEP has not authenticated any.
            Self::Vault { aad, .. } if !aad.is_empty() => Err(Error::undecryptable()),
            Self::Vault { bytes, .. } | Self::Oaep(bytes) => key.unwrap_key(bytes).await,
        }
    }

    fn aad(&self) -> &[u8] {
        match self {
            Self::Jwe { jwe, .. } => &jwe.aad,
            Self::Vault { aad, .. } => aad,
            Self::Oaep(_) => &[],
        }
    }
}

fn why_ended(version: &Version) -> Option<Refusal> {
    let (reason, what) = match version.state {
        State::Revoked => (Reason::Revoked, "no longer decrypts"),
        State::Expired if version.material.handle().is_none() => {
            (Reason::Expired, "no longer decrypts, and is destroyed")
        }
        State::Expired => (Reason::Expired, "no longer decrypts; see keywright recover"),
        _ => {
            version.disabled_at.map(|_| (Reason::Disabled, "is disabled; see keywright enable"))?
        }
    };
    Some(Refusal::new(reason, format!("{} {what}", version.key)))
}

fn undecryptable() -> Refusal {
    let detail = "the ciphertext was altered, or is for another key or another aad";
    Refusal::new(Reason::Undecryptable, detail)
}
