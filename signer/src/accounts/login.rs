//! The two routes of a login. They need no credentials, and answer an unknown account as they
//! answer a wrong password.

use std::{net::SocketAddr, sync::Arc, time::Duration};

use axum::{
    Router,
    body::Body,
    extract::{ConnectInfo, Request, State},
    http::{StatusCode, header, request::Parts},
    response::{IntoResponse, Response},
    routing::post,
};
use keywright_serve::Root;
use keywright_store::{Account, StoredAccount};
use serde::{Deserialize, de::DeserializeOwned};
use serde_json::{Value, json};
use tokio::time::Instant;
use zeroize::Zeroizing;

use super::{
    Accounts,
    attempts::{Attempt, LOGINS, Origin, Verdict, WINDOW},
    scram::{Challenge, decoy},
    token::Token,
};
use crate::{AUDIT_TARGET, Refusal, Signer, jose};

pub(crate) fn router() -> Router<Arc<Signer>> {
    let route = |step| {
        post(move |State(signer): State<Arc<Signer>>, request: Request| {
            serve(signer, step, request)
        })
    };
    Router::new()
        .route("/v1/login/start", route(Step::Start))
        .route("/v1/login/finish", route(Step::Finish))
}

#[derive(Clone, Copy)]
enum Step {
    Start,
    Finish,
}

async fn serve(signer: Arc<Signer>, step: Step, request: Request) -> Response {
    let (began, (head, body)) = (Instant::now(), request.into_parts());
    let mut caller = None;
    let (route, result) = match step {
        Step::Start => ("login/start", signer.accounts.start(body, &mut caller).await),
        Step::Finish => ("login/finish", signer.accounts.finish(&head, body, &mut caller).await),
    };
    let line = |result: &Result<Value, Refusal>| {
        let (status, outcome) = match result {
            Ok(_) => (StatusCode::OK, "ok"),
            Err(refusal) => (refusal.status, refusal.reason.as_str()),
        };
        let (caller, source) = (caller.as_deref(), peer(&head).map(tracing::field::display));
        tracing::info!(target: AUDIT_TARGET, caller, route, source, outcome, status = status.as_u16(), "audit");
    };
    let headers = [(header::CONTENT_TYPE, "application/json"), (header::CACHE_CONTROL, "no-store")];
    let result = signer.audited(result, line).await;
    let response = result.map(|reply| (headers, reply.to_string())).into_response();
    signer.metrics.count(route, response.status(), began.elapsed());
    response
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Start {
    message: String,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Finish {
    challenge: String,
    message: String,
}

impl Accounts {
    /// Keeps nothing, so a flood of these takes no memory.
    async fn start(&self, body: Body, caller: &mut Option<String>) -> Result<Value, Refusal> {
        let Start { message } = read(body).await?;
        let life = self.token_lifetime.min(keywright_keys::Duration::seconds(WINDOW.as_secs()));
        let nonce = jose::encode(&self.world.random_bytes(18));
        let challenge = Challenge::new(&message, nonce, self.world.now() + life)?;
        *caller = Some(Account::user(&challenge.account));
        let stored = self.find(&challenge.account)?;
        let decoy = decoy(&challenge.account, &*self.shared_key(DECOYS)?);
        let account = stored.as_ref().and_then(|stored| stored.record.as_ref().ok());
        Ok(json!({
            "message": challenge.server_first(account.unwrap_or(&decoy)),
            "challenge": challenge.seal(&*self.shared_key(CHALLENGES)?),
        }))
    }

    async fn finish(
        &self,
        head: &Parts,
        body: Body,
        caller: &mut Option<String>,
    ) -> Result<Value, Refusal> {
        let Finish { challenge, message } = read(body).await?;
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
            origin: origin(head, stored.as_deref()),
            is_right: proven.is_some(),
        };
        let verdict = self.attempts.lock().judge(attempt, Instant::now());
        let (stored, proven) = match (verdict, stored.zip(proven)) {
            (Verdict::Accepted, Some(login)) => login,
            (verdict, _) => return Err(refusal(verdict)),
        };
        if !self.used.claim(&challenge.server_nonce, challenge.expires_at).await? {
            return Err(spent());
        }
        let expires_at = self.world.now() + self.token_lifetime;
        let token = Token::issue(&stored, &*proven.client_key, expires_at)
            .ok_or_else(|| Refusal::unavailable("AuthUnavailable", "no token could be made"))?;
        Ok(json!({
            "message": proven.server_final,
            "token": token,
            "expiresAt": expires_at.strftime("%Y-%m-%dT%H:%M:%SZ").to_string(),
        }))
    }

    fn shared_key(&self, purpose: &str) -> Result<Zeroizing<[u8; 32]>, Refusal> {
        Ok(self.root()?.derive_key(purpose))
    }

    fn root(&self) -> Result<Arc<Root>, Refusal> {
        let root = self.root.borrow().clone();
        root.ok_or_else(|| Refusal::unavailable("AuthUnavailable", "this signer is still starting"))
    }
}

/// A token that has expired still shows that its bearer has had the password.
fn origin<'a>(head: &'a Parts, stored: Option<&StoredAccount>) -> Origin<'a> {
    let is_genuine = |text: &&str| {
        Token::parse(text).zip(stored).and_then(|(token, stored)| token.open(stored)).is_some()
    };
    let shown = crate::access::bearer_token(&head.headers).filter(is_genuine);
    shown.map_or(Origin::of(peer(head).map(|peer| peer.ip())), Origin::Returning)
}

fn peer(head: &Parts) -> Option<SocketAddr> {
    head.extensions.get::<ConnectInfo<SocketAddr>>().map(|info| info.0)
}

async fn read<T: DeserializeOwned>(body: Body) -> Result<T, Refusal> {
    let bytes = tokio::time::timeout(BODY_DEADLINE, axum::body::to_bytes(body, MAX_BODY_BYTES))
        .await
        .map_err(|_| Refusal::late_body(BODY_DEADLINE))?
        .map_err(|_| Refusal::too_large("the body", MAX_BODY_BYTES))?;
    serde_json::from_slice(&bytes).map_err(Refusal::unfit_body)
}

fn refusal(verdict: Verdict) -> Refusal {
    match verdict {
        Verdict::Accepted | Verdict::Wrong => Refusal::new(
            StatusCode::UNAUTHORIZED,
            "LoginFailed",
            "the account or the password is wrong",
        ),
        Verdict::Repeated => spent(),
        Verdict::TooManyFailures => {
            Refusal::rate_limited("too many logins to this account have failed; wait a minute")
        }
        Verdict::TooManyLogins => Refusal::rate_limited(format!(
            "this account has logged in {LOGINS} times in a minute; use a token until it expires"
        )),
    }
}

fn spent() -> Refusal {
    let detail =
        "the challenge has been used, has expired or is not from this cluster; start again";
    Refusal::new(StatusCode::UNAUTHORIZED, "ChallengeSpent", detail)
}

const CHALLENGES: &str = "login challenges";
const DECOYS: &str = "unknown accounts";
const MAX_BODY_BYTES: usize = 4096;
const BODY_DEADLINE: Duration = Duration::from_secs(10);
