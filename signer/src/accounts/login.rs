//! The two steps of a login: give a challenge, then check the answer and give a token.
//!
//! An unknown account gets the same replies as a wrong password, so nobody can probe for names.

use std::{net::IpAddr, sync::Arc};

use keywright_keys::Timestamp;
use keywright_serve::Root;
use keywright_store::{Account, StoredAccount};
use tokio::time::Instant;
use zeroize::Zeroizing;

use super::{
    Accounts,
    attempts::{Attempt, LOGINS, LoginOutcome, Origin, WINDOW},
    scram::{Challenge, decoy},
    token::Token,
};
use crate::{Reason, Refusal, jose};

/// The result of the first step.
pub(crate) struct LoginChallenge {
    /// SCRAM's first message from the server.
    pub message: String,
    /// What the client must hand back in the second step.
    pub challenge: String,
}

/// The input of the second step.
pub(crate) struct LoginAnswer<'a> {
    pub challenge: String,
    /// SCRAM's final message from the client.
    pub message: String,
    /// The token of an earlier login. With it, strangers' failures do not lock this client out.
    pub earlier_token: Option<&'a str>,
}

/// The result of the second step.
pub(crate) struct LoggedIn {
    /// SCRAM's final message from the server.
    pub message: String,
    pub token: String,
    pub expires_at: Timestamp,
}

impl Accounts {
    /// Keeps nothing, so a flood of these takes no memory. `caller` is set for the audit line, as
    /// soon as it is known.
    pub(crate) fn start(
        &self,
        message: &str,
        caller: &mut Option<String>,
    ) -> Result<LoginChallenge, Refusal> {
        let life = self.token_lifetime.min(keywright_keys::Duration::seconds(WINDOW.as_secs()));
        let nonce = jose::encode(&self.world.random_bytes(18));
        let challenge = Challenge::new(message, nonce, self.world.now() + life)?;
        *caller = Some(Account::user(&challenge.account));
        let stored = self.find(&challenge.account)?;
        let decoy = decoy(&challenge.account, &*self.shared_key(DECOYS)?);
        let account = stored.as_ref().and_then(|stored| stored.record.as_ref().ok());
        Ok(LoginChallenge {
            message: challenge.server_first(account.unwrap_or(&decoy)),
            challenge: challenge.seal(&*self.shared_key(CHALLENGES)?),
        })
    }

    pub(crate) async fn finish(
        &self,
        answer: LoginAnswer<'_>,
        address: Option<IpAddr>,
        caller: &mut Option<String>,
    ) -> Result<LoggedIn, Refusal> {
        let LoginAnswer { challenge, message, earlier_token } = answer;
        let keys = self.root()?.derive_keys(CHALLENGES);
        let challenge = keys.iter().find_map(|key| Challenge::open(&challenge, &**key));
        *caller = challenge.as_ref().map(|challenge| Account::user(&challenge.account));
        let challenge = challenge
            .filter(|challenge| self.world.now() < challenge.expires_at)
            .ok_or_else(spent)?;

        let stored = self.find(&challenge.account)?;
        let decoy = decoy(&challenge.account, &*self.shared_key(DECOYS)?);
        let account = stored.as_ref().and_then(|stored| stored.record.as_ref().ok());
        let proven = challenge.check(&message, account.unwrap_or(&decoy));
        let attempt = Attempt {
            challenge: &challenge.server_nonce,
            account: &challenge.account,
            exists: account.is_some(),
            origin: origin(earlier_token, address, stored.as_deref()),
            is_right: proven.is_some(),
        };
        let outcome = self.attempts.lock().judge(attempt, Instant::now());
        let (stored, proven) = match (outcome, stored.zip(proven)) {
            (LoginOutcome::Accepted, Some(login)) => login,
            (outcome, _) => return Err(refusal(outcome)),
        };
        if !self.used.claim(&challenge.server_nonce, challenge.expires_at).await? {
            return Err(spent());
        }
        let expires_at = self.world.now() + self.token_lifetime;
        let token = Token::issue(&stored, &*proven.client_key, expires_at)
            .ok_or_else(|| Refusal::new(Reason::AuthUnavailable, "no token could be made"))?;
        Ok(LoggedIn { message: proven.server_final, token, expires_at })
    }

    fn shared_key(&self, purpose: &str) -> Result<Zeroizing<[u8; 32]>, Refusal> {
        Ok(self.root()?.derive_key(purpose))
    }

    fn root(&self) -> Result<Arc<Root>, Refusal> {
        let root = self.root.borrow().clone();
        root.ok_or_else(|| Refusal::new(Reason::AuthUnavailable, "this signer is still starting"))
    }
}

/// A token that has expired still shows that its bearer has had the password.
fn origin<'a>(
    earlier_token: Option<&'a str>,
    address: Option<IpAddr>,
    stored: Option<&StoredAccount>,
) -> Origin<'a> {
    let is_genuine = |text: &&str| {
        Token::parse(text).zip(stored).and_then(|(token, stored)| token.open(stored)).is_some()
    };
    earlier_token.filter(is_genuine).map_or(Origin::of(address), Origin::Returning)
}

fn refusal(outcome: LoginOutcome) -> Refusal {
    match outcome {
        LoginOutcome::Accepted | LoginOutcome::Wrong => {
            Refusal::new(Reason::LoginFailed, "the account or the password is wrong")
        }
        LoginOutcome::Repeated => spent(),
        LoginOutcome::TooManyFailures => {
            Refusal::rate_limited("too many logins to this account have failed; wait a minute")
        }
        LoginOutcome::TooManyLogins => Refusal::rate_limited(format!(
            "this account has logged in {LOGINS} times in a minute; use a token until it expires"
        )),
    }
}

fn spent() -> Refusal {
    let detail =
        "the challenge has been used, has expired or is not from this cluster; start again";
    Refusal::new(Reason::ChallengeSpent, detail)
}

const CHALLENGES: &str = "login challenges";
const DECOYS: &str = "unknown accounts";
