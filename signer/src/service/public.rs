//! Gives out what is not secret: a KeyObject's public key, and the files that a profile publishes.

use std::sync::Arc;

use keywright_keys::{
    Algorithm, ObjectRef, PublicKey, quoted,
    usage::{Choice, Purpose},
};

use super::{
    Operation, Service,
    audit::Outcome,
    session::{Context, Request},
};
use crate::{Reason, Refusal, prepared::PublicFile};

/// The public key of the active version, or of the version that the request names.
pub(crate) struct GetPublicKey<'a> {
    /// The name of one key of the ring.
    pub key: Option<&'a str>,
}

pub(crate) struct FoundKey {
    pub public_key: PublicKey,
    pub algorithm: Algorithm,
    /// The KeyObject's Key ID, if it has one and no version was named. Else the version's.
    pub kid: String,
    version_key_id: Arc<str>,
}

impl Request for GetPublicKey<'_> {
    type Output = FoundKey;

    fn operation(&self) -> Operation {
        Operation::PublicKey
    }

    async fn perform(self, context: Context<'_>) -> Result<FoundKey, Refusal> {
        let ring = context.ring()?;
        let choice = Choice::new(Purpose::PublicKey, self.key, context.version());
        let missing = || {
            Refusal::not_found(format!(
                "this version of {} has no public key, has expired or is revoked",
                quoted(&context.object().name)
            ))
        };
        let chosen =
            ring.with_key(ring.usage.public(&choice, context.now())?.ok_or_else(missing)?)?;
        let of_object =
            ring.usage.ledger().key_id.as_deref().filter(|_| context.version().is_none());
        Ok(FoundKey {
            public_key: chosen.version.public_key.clone().ok_or_else(missing)?,
            algorithm: chosen.version.algorithm(),
            kid: of_object.unwrap_or(chosen.key_id).to_owned(),
            version_key_id: chosen.key_id.clone(),
        })
    }

    fn outcome(found: &FoundKey) -> Outcome {
        Outcome::done_with(&found.version_key_id)
    }
}

impl Service {
    /// Anyone may read these files, so this needs no permit and leaves no audit line.
    pub(crate) fn public_file(
        &self,
        profile: &ObjectRef,
        name: &str,
    ) -> Result<PublicFile, Refusal> {
        // A stale set may lack the key that signs now. A verifier that gets an error keeps its own.
        if !self.is_current() {
            let detail = "this signer is cut off from the API server";
            return Err(Refusal::new(Reason::SignerStale, detail));
        }
        (self.keys.profile(profile).and_then(|profile| profile.file(name).cloned()))
            .ok_or_else(|| Refusal::not_found("nothing is published at this address"))
    }
}
