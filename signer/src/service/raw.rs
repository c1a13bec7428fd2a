//! Makes and checks signatures and MACs over bare data, with a KeyObject's keys. No profile's rules
//! apply.

use std::sync::Arc;

use keywright_keys::{
    Algorithm,
    usage::{Choice, Purpose},
};

use super::{
    Operation,
    audit::Outcome,
    limits::{Digest, Payload, Signature},
    session::{Context, Request, yield_between_tries},
};
use crate::Refusal;

/// Signs with the active version.
pub(crate) struct Sign<'a> {
    pub scheme: Scheme,
    pub message: Message,
    /// The name of one key of the ring.
    pub key: Option<&'a str>,
    pub algorithm: Option<Algorithm>,
}

pub(crate) struct Signed {
    pub signature: Vec<u8>,
    pub key_id: Arc<str>,
    pub algorithm: Algorithm,
}

/// Tries each version that may have made a signature, the newest first.
pub(crate) struct Verify<'a> {
    pub scheme: Scheme,
    pub message: Message,
    pub signature: Signature,
    /// The name of one key of the ring.
    pub key: Option<&'a str>,
    /// The Key ID that came with the signature.
    pub key_id: Option<&'a str>,
    pub algorithm: Option<Algorithm>,
}

/// The two have separate permissions.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Scheme {
    Signature,
    Mac,
}

pub(crate) enum Message {
    Data(Payload),
    Digest(Digest),
}

impl Request for Sign<'_> {
    type Output = Signed;

    fn operation(&self) -> Operation {
        match self.scheme {
            Scheme::Signature => Operation::Sign,
            Scheme::Mac => Operation::Mac,
        }
    }

    async fn perform(self, context: Context<'_>) -> Result<Signed, Refusal> {
        let ring = context.ring()?;
        let choice = Choice::new(self.scheme.purpose(self.algorithm), self.key, context.version());
        let active = ring.with_key(ring.usage.active(&choice, context.now())?)?;
        let signature = match &self.message {
            Message::Data(data) => active.key.sign(data).await?,
            Message::Digest(digest) => active.key.sign_digest(digest).await?,
        };
        Ok(Signed { signature, key_id: active.key_id.clone(), algorithm: active.key.algorithm() })
    }

    fn outcome(signed: &Signed) -> Outcome {
        Outcome::done_with(&signed.key_id)
    }
}

impl Request for Verify<'_> {
    /// The Key ID of the version that made the signature. `None` if it is not valid.
    type Output = Option<Arc<str>>;

    fn operation(&self) -> Operation {
        match self.scheme {
            Scheme::Signature => Operation::Verify,
            Scheme::Mac => Operation::VerifyMac,
        }
    }

    async fn perform(self, context: Context<'_>) -> Result<Self::Output, Refusal> {
        let ring = context.ring()?;
        let choice = Choice::new(self.scheme.purpose(self.algorithm), self.key, context.version());
        let candidates = ring.usage.verifiers(&choice, self.key_id);
        if candidates.len() > MAX_TRIED {
            return Err(Refusal::invalid(format!(
                "more than {MAX_TRIED} versions may have made it; give the keyID that came with \
                 the signature"
            )));
        }
        let (keys, object, caller) = (context.keys(), context.object(), context.caller());
        for (number, version) in candidates.into_iter().enumerate() {
            yield_between_tries(number).await;
            let candidate = ring.with_key(version)?;
            let is_right = match &self.message {
                Message::Data(data) => candidate.key.verifies(data, &self.signature).await?,
                Message::Digest(digest) => {
                    match candidate.key.verifies_digest(digest, &self.signature) {
                        // The digest may have the length that another version's algorithm takes.
                        Err(_) if self.key_id.is_none() => false,
                        checked => checked?,
                    }
                }
            };
            if is_right && keys.has_been_active(object, version, caller).await {
                return Ok(Some(candidate.key_id.clone()));
            }
        }
        Ok(None)
    }

    fn outcome(key_id: &Self::Output) -> Outcome {
        key_id.as_ref().map_or(Outcome::Invalid(None, "BadSignature"), Outcome::done_with)
    }
}

impl Scheme {
    fn purpose(self, algorithm: Option<Algorithm>) -> Purpose {
        match self {
            Self::Signature => Purpose::Sign(algorithm),
            Self::Mac => Purpose::Mac(algorithm),
        }
    }
}

const MAX_TRIED: usize = 32;
