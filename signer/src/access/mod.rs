//! Who is calling, which the [`Authenticator`] finds out, and what it may do, which the
//! [`Authorizer`] does.
//!
//! Both ask the API server. Its answers are remembered for a short time, so that most requests do
//! not wait for it.

mod authenticator;
mod authorizer;
mod issuer;
mod rate;
mod recent;
mod remembered;

use std::{sync::Arc, time::Duration};

use k8s_openapi::api::authentication::v1::UserInfo;
use keywright_store::api;
use tokio::time::timeout;

use self::rate::RateLimit;
pub(crate) use self::{authenticator::Authenticator, authorizer::Authorizer};
use crate::{
    Reason, Refusal,
    shares::{REVIEWS, Share},
};

type TokenDigest = [u8; 32];

pub(crate) struct Caller {
    pub name: String,
    pub person: Option<Person>,
    user: UserInfo,
    token: TokenDigest,
    terms: Terms,
    allowance: Arc<Allowance>,
}

/// Who is behind a ServiceAccount's token that a person has asked for.
pub(crate) struct Person {
    /// Whoever asked for the token has put this name into it. Nobody vouches for it.
    pub claimed_user: Option<String>,
    /// The API server vouches for this, and its own audit log says to whom it gave that token.
    pub credential_id: Option<String>,
}

/// What a token says of itself.
#[derive(Clone, Copy)]
struct Terms {
    /// In seconds since 1970.
    expires_at: Option<f64>,
    issued_at: Option<f64>,
    /// Whether its audience is one of the signer's URLs, and not `keywright`.
    is_for_url: bool,
}

struct Allowance {
    limiter: Option<RateLimit>,
    share: Arc<Share>,
}

impl Caller {
    /// When its token expires, in seconds since 1970.
    pub(crate) fn expires_at(&self) -> Option<f64> {
        self.terms.expires_at
    }

    /// Its token's whole life, in seconds.
    pub(crate) fn lifetime(&self) -> Option<f64> {
        Some(self.terms.expires_at? - self.terms.issued_at?)
    }

    pub(crate) fn share(&self) -> &Share {
        &self.allowance.share
    }

    pub(crate) fn spend(&self) -> Result<(), Refusal> {
        match self.allowance.limiter.as_ref().is_none_or(RateLimit::try_take) {
            true => Ok(()),
            false => Err(Refusal::rate_limited(format!(
                "{} is over its rate; slow down, or raise the signer's --rate-limit",
                self.name
            ))),
        }
    }
}

/// Sends a review when it is the namespace's turn. If no turn comes in time, a new caller is rate
/// limited. For a caller that has had a yes, that counts as an outage, so its last yes still holds.
async fn ask<T>(
    share: &Share,
    has_had_yes: bool,
    request: impl Future<Output = kube::Result<T>>,
) -> Result<T, Refusal> {
    let failure = match timeout(DEADLINE, share.reviews.turn(1)).await {
        Ok(_turn) => match timeout(DEADLINE, api::call(request)).await {
            Ok(Ok(reply)) => return Ok(reply),
            Ok(Err(error)) => error.to_string(),
            Err(_) => "no reply in time".to_owned(),
        },
        Err(_) if has_had_yes => "no turn in time".to_owned(),
        Err(_) => {
            return Err(Refusal::rate_limited(format!(
                "too many new tokens and permissions to review for {}, at {REVIEWS} at a time; \
                 use each token for longer",
                share.name
            )));
        }
    };
    tracing::warn!(failure, "the API server could not be asked about a caller");
    Err(Refusal::new(Reason::AuthUnavailable, "the API server cannot be asked about the caller"))
}

const DEADLINE: Duration = Duration::from_secs(3);
