//! Makes and checks signatures and MACs over bare data, with a KeyObject's keys. No profile's rules
//! apply.

use std::sync::Arc;

use keywright_keys::{
    Algorithm, Family,
    ledger::Version,
    usage::{Choice, Purpose, Unusable, by_hint},
};

use super::{
    Operation,
    audit::Outcome,
    limits::{Digest, Payload, Signature},
    session::{Context, Request, yield_between_tries},
};
use crate::{
    Reason, Refusal,
    prepared::{Ring, RingVersion},
    style::{Signable, Style},
};

/// Signs with the active version.
pub(crate) struct Sign<'a> {
    pub scheme: Scheme,
    pub message: Message,
    /// The name of one key of the ring.
    pub key: Option<&'a str>,
    pub algorithm: Option<Algorithm>,
    pub version: Wanted,
}

/// Which version a caller expects to sign.
#[derive(Clone, Copy)]
pub(crate) enum Wanted {
    Active,
    /// The active one, which must have this number. In an overlap it may be the one before.
    Number(u64),
    /// The one that a listing showed a moment ago, whose kid is in what is signed.
    LastShown,
}

pub(crate) struct Signed {
    pub signature: Vec<u8>,
    pub key_id: Arc<str>,
    pub algorithm: Algorithm,
    /// The version's.
    pub number: u64,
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
    /// The number that came with the signature. That version is tried first, and then some others.
    pub hint: Option<u64>,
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
    /// What it is, and the form of its signature, depend on the version's algorithm.
    Styled(Payload, Style),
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
        let active = ring.usage.active(&choice, context.now())?;
        let RingVersion { version, key_id, key } = self.version.pick(context, &ring, active)?;
        let algorithm = key.algorithm();
        let mut signature = match self.message.signable(algorithm)? {
            Signable::Data(data) => key.sign(data).await?,
            Signable::Digest(digest) => key.sign_digest(&digest).await?,
        };
        if let Message::Styled(_, style) = self.message {
            let garbled = || Refusal::new(Reason::BackendUnavailable, "the signature is malformed");
            signature = style.encode(algorithm, signature).ok_or_else(garbled)?;
        }
        Ok(Signed { signature, key_id: key_id.clone(), algorithm, number: version.key.number })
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
        let found = self.signer_in(context, &ring).await?;
        if found.is_none()
            && self.names_unknown_version(&ring)
            && let Some(ring) = context.ring_after(&ring).await?
        {
            return self.signer_in(context, &ring).await;
        }
        Ok(found)
    }

    fn outcome(key_id: &Self::Output) -> Outcome {
        key_id.as_ref().map_or(Outcome::Invalid(None, "BadSignature"), Outcome::done_with)
    }
}

impl Verify<'_> {
    async fn signer_in(
        &self,
        context: Context<'_>,
        ring: &Ring,
    ) -> Result<Option<Arc<str>>, Refusal> {
        let choice = Choice::new(self.scheme.purpose(self.algorithm), self.key, context.version());
        self.check_style(ring, &choice)?;
        let mut candidates = ring.usage.verifiers(&choice, self.key_id);
        if self.hint.is_some() {
            candidates = by_hint(candidates, self.hint);
        } else if candidates.len() > MAX_TRIED {
            return Err(Refusal::invalid(format!(
                "more than {MAX_TRIED} versions may have made it; give the keyID that came with \
                 the signature"
            )));
        }
        let (keys, object, caller) = (context.keys(), context.object(), context.caller());
        for (number, version) in candidates.into_iter().enumerate() {
            yield_between_tries(number).await;
            let candidate = ring.with_key(version)?;
            let is_right = self.is_by(candidate).await?;
            if is_right && keys.has_been_active(object, version, caller).await {
                return Ok(Some(candidate.key_id.clone()));
            }
        }
        Ok(None)
    }

    /// A request that no version could say yes to is refused, so that nobody takes the no for a
    /// forgery.
    fn check_style(&self, ring: &Ring, choice: &Choice<'_>) -> Result<(), Refusal> {
        let Message::Styled(_, style) = self.message else { return Ok(()) };
        let name = choice.name.map(str::to_owned);
        let mut result = Err(Unusable::NoneFits { name, purpose: choice.purpose }.into());
        for version in ring.usage.fitting(choice) {
            result = style.check(version.algorithm());
            if result.is_ok() || may_have_any_style(version) {
                return Ok(());
            }
        }
        result
    }

    fn names_unknown_version(&self, ring: &Ring) -> bool {
        let ledger = ring.usage.ledger();
        let keys = || ledger.versions.iter().map(|version| &version.key);
        let is_unknown =
            |id| ledger.key_id.as_deref() != Some(id) && keys().all(|it| it.key_id != id);
        let is_later = |number| {
            let fitting =
                ring.usage.fitting(&Choice::new(self.scheme.purpose(None), self.key, None));
            fitting.iter().all(|version| version.key.number < number)
        };
        self.key_id.is_some_and(is_unknown) || self.hint.is_some_and(is_later)
    }

    async fn is_by(&self, candidate: RingVersion<'_>) -> Result<bool, Refusal> {
        let (key, algorithm) = (candidate.key, candidate.key.algorithm());
        let signature = match &self.message {
            Message::Styled(_, style) => style.decode(algorithm, &self.signature),
            _ => Some(self.signature.to_vec()),
        };
        let Some(signature) = signature else { return Ok(false) };
        let is_right = match self.message.signable(algorithm) {
            Ok(Signable::Data(data)) => key.verifies(data, &signature).await?,
            Ok(Signable::Digest(digest)) => match key.verifies_digest(&digest, &signature) {
                // The digest may have the length that another version's algorithm takes.
                Err(_) if self.key_id.is_none() => false,
                checked => checked?,
            },
            // This version does not sign in that style.
            Err(_) => false,
        };
        Ok(is_right || self.is_from_before_import(candidate.version))
    }

    fn is_from_before_import(&self, version: &Version) -> bool {
        let (Message::Styled(input, style), Some(key)) = (&self.message, &version.public_key)
        else {
            return false;
        };
        may_have_any_style(version) && style.verifies_earlier(key, input, &self.signature)
    }
}

/// Whether it may have signed with another padding or hash than its own, before it came here.
fn may_have_any_style(version: &Version) -> bool {
    version.key.imported && version.algorithm().family() == Family::Rsa
}

impl Wanted {
    fn pick<'a>(
        self,
        context: Context<'_>,
        ring: &'a Ring,
        active: &'a Version,
    ) -> Result<RingVersion<'a>, Refusal> {
        let previous = || {
            let now = context.now();
            let overlap = ring.usage.overlap(active, context.margins(), now)?;
            (now < overlap.signs_until).then_some(overlap.previous)
        };
        match self {
            Self::Active => ring.with_key(active),
            Self::LastShown => ring.with_key(previous().unwrap_or(active)),
            Self::Number(number) => {
                let version = previous().filter(|it| it.key.number == number).unwrap_or(active);
                ring.with_key(version)?.if_numbered(Some(number))
            }
        }
    }
}

impl Message {
    fn signable(&self, key: Algorithm) -> Result<Signable<'_>, Refusal> {
        match self {
            Self::Data(data) => Ok(Signable::Data(data)),
            Self::Digest(digest) => Ok(Signable::Digest(digest[..].into())),
            Self::Styled(input, style) => style.signable(key, input),
        }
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
