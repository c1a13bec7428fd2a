//! Accounts: callers outside the cluster, who log in with a password and get a token.
//!
//! ```text
//! /v1/login/start --> challenge --> /v1/login/finish --> token --> any route
//! ```
//!
//! Each step may reach another replica. So the client carries the challenge and the token, and
//! cannot alter either. Replicas share only the accounts, and a list of the challenges used.

mod attempts;
mod login;
mod scram;
mod token;
mod used;

use std::{sync::Arc, time::Duration};

use k8s_openapi::api::authentication::v1::UserInfo;
use keywright_keys::{Margins, Timestamp};
use keywright_serve::Root;
use keywright_store::{Account, Cache, StoredAccount, Watch, World};
use parking_lot::Mutex;
use tokio::{sync::watch, time::Instant};

pub(crate) use self::login::{LoggedIn, LoginAnswer, LoginChallenge};
use self::{attempts::Attempts, token::Token, used::Used};
use crate::{Reason, Refusal};

/// The accounts, as one replica knows them.
pub struct Accounts {
    world: Arc<World>,
    stored: Cache<StoredAccount>,
    /// Every replica has it, so keys that they must agree on are derived from it.
    root: watch::Receiver<Option<Arc<Root>>>,
    staleness: Duration,
    pub(crate) token_lifetime: keywright_keys::Duration,
    attempts: Mutex<Attempts>,
    used: Used,
}

impl Accounts {
    /// It knows none until [`Accounts::follow`] is polled.
    pub fn new(
        world: Arc<World>,
        root: watch::Receiver<Option<Arc<Root>>>,
        margins: Margins,
        token_lifetime: keywright_keys::Duration,
    ) -> Arc<Self> {
        let stored = Cache::<StoredAccount>::default();
        stored.listen(|_, new| {
            if let Some(StoredAccount { name, record: Err(fault), .. }) = new {
                tracing::warn!(account = name.as_deref(), %fault, "an account cannot log in");
            }
        });
        Arc::new(Self {
            used: Used::new(world.clone(), margins.clock_skew),
            world,
            stored,
            root,
            staleness: margins.signer_staleness.into(),
            token_lifetime,
            attempts: Mutex::default(),
        })
    }

    /// Follows their Secrets for as long as it is polled.
    pub async fn follow(self: Arc<Self>) {
        let watch = Watch::of_records(Account::KIND).renewed_every(self.staleness / 3);
        self.stored.follow("accounts", self.world.cluster_api().secrets(), watch).await;
    }

    /// Whether it has heard from the API server recently enough to know of a changed password.
    pub fn is_current(&self) -> bool {
        self.stored.current_at().is_some_and(|at| Instant::from_std(at).elapsed() < self.staleness)
    }

    /// Who holds a token and until when, or `None` if it is not an account's. The answer must not
    /// be kept: this check is what makes a new password or a deletion end a token.
    pub(crate) fn holder(&self, text: &str) -> Result<Option<(UserInfo, Timestamp)>, Refusal> {
        let Some(token) = Token::parse(text) else { return Ok(None) };
        let why = match self.find(token.account)?.and_then(|stored| token.open(&stored)) {
            Some(expires_at) if self.world.now() < expires_at => {
                let username = Some(Account::user(token.account));
                return Ok(Some((UserInfo { username, ..UserInfo::default() }, expires_at)));
            }
            Some(_) => "the token has expired",
            None => "the token is damaged, or its account has a new password or is gone",
        };
        Err(Refusal::new(Reason::Unauthenticated, format!("{why}; log in again")))
    }

    fn find(&self, name: &str) -> Result<Option<Arc<StoredAccount>>, Refusal> {
        match self.is_current() {
            true => Ok(self.stored.get(&Account::place(&self.world.namespace, name))),
            false => Err(Refusal::new(
                Reason::SignerStale,
                "this signer is cut off from the API server, and may have missed a new password",
            )),
        }
    }
}
