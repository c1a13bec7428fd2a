//! What the signer does, whichever API asks for it. Nothing here knows HTTP.
//!
//! An API takes three steps, and each step gives the only way to take the next:
//!
//! | Step | Checks | Gives |
//! |---|---|---|
//! | [`Service::admit`] | the token, the caller's rate, its permission | a `Permit` |
//! | `Permit::run` | the namespace's share of memory and processor | a [`Session`] |
//! | [`Session::perform`] | that the permit covers it, that the view is current | the result |
//!
//! `Permit::run` then writes the audit line, and only after that hands over the reply.
//!
//! Visibility enforces this order. The fields of [`Service`] are private to this module, so a route
//! cannot reach a key, the caches or the accounts. An operation reaches keys through a `Context`,
//! which only [`Session::perform`] makes.
//!
//! A new operation needs a variant of [`Operation`] for its permission, and a type that implements
//! `Request`. A batch is several calls of [`Session::perform`] in one session.

mod admission;
mod attest;
mod audit;
mod body;
mod ciphers;
mod ciphertext;
mod export;
mod identity;
mod limits;
mod login;
mod operation;
mod public;
mod random;
mod raw;
mod records;
mod session;
#[cfg(test)]
mod tests;
mod tokens;
mod usage;
mod versions;

use std::{
    sync::{Arc, OnceLock},
    time::Duration,
};

use keywright_keys::Margins;
use keywright_serve::Log;
use keywright_store::{Clock, Task, World};
use tokio::time::Instant;

pub(crate) use self::{
    admission::{Asked, Credential},
    attest::Attest,
    audit::Api,
    body::{Reply, Upload},
    ciphers::{DataKey, Decrypt, Encrypt, Encrypted, Rewrap},
    ciphertext::Ciphertext,
    export::Export,
    identity::{Identify, Identity},
    limits::{Aad, Claims, Limited, MAX_BODY_BYTES},
    operation::Operation,
    public::GetPublicKey,
    random::Random,
    raw::{Message, Scheme, Sign, Verify, Wanted},
    records::GetRecords,
    session::Session,
    tokens::{IssueToken, SignPayload, SignToken, VerifyToken},
    usage::GetUsage,
    versions::{FindVersion, ListKeys, ListVersions, Listing, Shown, Standing},
};
use crate::{
    Accounts, Reason, Refusal, Settings,
    access::{Authenticator, Authorizer},
    meter::Meter,
    prepared::Keys,
    seals,
};

pub(crate) struct Service {
    world: Arc<World>,
    margins: Margins,
    clock: Arc<Clock>,
    authenticator: Arc<Authenticator>,
    authorizer: Arc<Authorizer>,
    accounts: Arc<Accounts>,
    keys: Arc<Keys>,
    meter: Meter,
    /// The log that must have written a request's audit line before it succeeds.
    required_log: OnceLock<&'static Log>,
}

impl Service {
    pub(crate) fn new(
        world: Arc<World>,
        accounts: Arc<Accounts>,
        clock: Arc<Clock>,
        settings: Settings,
    ) -> Self {
        Self {
            margins: settings.margins,
            authenticator: Authenticator::new(world.clone(), accounts.clone(), settings).into(),
            authorizer: Authorizer::new(world.client.clone(), settings).into(),
            accounts,
            keys: Keys::new(world.clone(), settings.margins),
            meter: Meter::new(world.clone()),
            clock,
            required_log: OnceLock::new(),
            world,
        }
    }

    /// Whether its view is recent enough, and its clock right enough, to use keys.
    pub(crate) fn is_current(&self) -> bool {
        let staleness = Duration::from(self.margins.signer_staleness);
        self.world.trusted_at().is_some_and(|at| Instant::from_std(at).elapsed() < staleness)
            && self.clock.doubt().is_none()
    }

    fn check_view(&self, operation: Operation) -> Result<(), Refusal> {
        if !operation.uses_keys() || self.is_current() {
            return Ok(());
        }
        Err(Refusal::new(
            Reason::SignerStale,
            "this signer is cut off from the API server and may have missed a revocation, or \
             their clocks are far apart",
        ))
    }

    pub(crate) fn answer_to(&self, urls: Vec<String>) {
        self.authenticator.answer_to(urls);
    }

    pub(crate) fn forbid_export(&self) {
        self.keys.forbid_export();
    }

    pub(crate) fn meter(&self) -> &Meter {
        &self.meter
    }

    pub(crate) async fn report_usage(&self, interval: keywright_keys::Duration) {
        self.meter.report_every(interval, self.margins).await;
    }

    pub(crate) fn follow_cluster(&self) -> Task {
        self.world.signer_task(self.margins)
    }

    pub(crate) async fn follow_clock(&self) {
        self.clock.follow(|_| {}).await;
    }

    pub(crate) async fn open_seals(&self, patience: keywright_keys::Duration) {
        seals::open(&self.world, patience).await;
    }
}
