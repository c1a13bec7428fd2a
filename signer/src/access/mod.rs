//! Finds out who is calling and what it may do.
//!
//! The API server decides both, through a TokenReview and a SubjectAccessReview. Its answers are
//! remembered for a short time, so that most requests do not wait for it.

mod issuer;
mod rate;
mod recent;
mod remembered;

use std::{
    num::NonZeroU32,
    sync::{Arc, OnceLock},
    time::Duration,
};

use aws_lc_rs::digest::{SHA256, digest};
use k8s_openapi::api::{
    authentication::v1::{TokenReview, TokenReviewSpec, UserInfo},
    authorization::v1::{ResourceAttributes, SubjectAccessReview, SubjectAccessReviewSpec},
};
use keywright_crds::names;
use keywright_keys::{
    ObjectRef, shortened,
    token::{self, Jws},
};
use keywright_store::{World, api};
use kube::{Api, api::PostParams};
use serde::Deserialize;
use tokio::time::timeout;

use self::{
    issuer::{Issuer, Origin},
    rate::RateLimit,
    recent::Recent,
    remembered::Remembered,
};
use crate::{
    Accounts, Reason, Refusal, Settings,
    service::Operation,
    shares::{REVIEWS, Share, Shares},
};

pub(crate) struct Access {
    world: Arc<World>,
    accounts: Arc<Accounts>,
    callers: Remembered<TokenDigest, Arc<Caller>>,
    grants: Remembered<(TokenDigest, Operation, ObjectRef), ()>,
    /// By user name, so that a second token buys no second allowance.
    allowances: Recent<String, Allowance>,
    rate_limit: Option<NonZeroU32>,
    shares: Shares,
    issuer: Issuer,
    /// For tokens that only the API server can judge, of which anyone can make up any number.
    foreign_reviews: RateLimit,
    /// The signer's own URLs, with no slash at the end.
    urls: OnceLock<Vec<String>>,
}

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

impl Access {
    pub(crate) fn new(world: Arc<World>, accounts: Arc<Accounts>, settings: Settings) -> Self {
        let grace = settings.margins.signer_staleness.into();
        Self {
            issuer: Issuer::new(world.client.clone()),
            foreign_reviews: RateLimit::per_second(FOREIGN_REVIEWS),
            world,
            accounts,
            callers: Remembered::new(settings.auth_cache, grace),
            grants: Remembered::new(settings.auth_cache, grace),
            allowances: Recent::new(Duration::from_secs(600)),
            rate_limit: settings.rate_limit,
            shares: Shares::new(),
            urls: OnceLock::new(),
        }
    }

    pub(crate) fn answer_to(&self, urls: Vec<String>) {
        self.urls.get_or_init(|| urls.iter().map(|it| it.trim_end_matches('/').into()).collect());
    }

    /// With `takes_urls`, the token's audience may also be one of the signer's URLs.
    pub(crate) async fn authenticate(
        self: &Arc<Self>,
        token: Option<&str>,
        takes_urls: bool,
    ) -> Result<Arc<Caller>, Refusal> {
        let token = token.ok_or_else(|| unauthenticated("there is no bearer token"))?;
        let mut key = TokenDigest::default();
        key.copy_from_slice(digest(&SHA256, token.as_bytes()).as_ref());
        if let Some((user, expiry)) = self.accounts.holder(token)? {
            let [expires_at, issued_at] = [expiry, expiry - self.accounts.token_lifetime]
                .map(|at| Some(at.as_second() as f64));
            let terms = Terms { expires_at, issued_at, is_for_url: false };
            return Ok(self.caller(user, key, terms, None).await);
        }
        let review = |known| {
            let (access, token) = (self.clone(), token.to_owned());
            Box::pin(async move { access.review_token(&token, key, known).await })
        };
        let caller = self.callers.get(key, review).await?;
        if caller.terms.is_for_url && !takes_urls {
            return Err(unauthenticated(OTHER_AUDIENCE));
        }
        match caller.expires_at().is_some_and(|at| at <= self.world.now().as_second() as f64) {
            true => {
                Err(unauthenticated("the token has expired; read its file again for each request"))
            }
            false => Ok(caller),
        }
    }

    /// Whether the caller may do an operation on the object with this name.
    pub(crate) async fn allows(
        self: &Arc<Self>,
        caller: &Arc<Caller>,
        operation: Operation,
        object: &ObjectRef,
    ) -> Result<bool, Refusal> {
        let review = |yes: Option<()>| {
            let (access, caller, object) = (self.clone(), caller.clone(), object.clone());
            Box::pin(async move {
                access.review_access(&caller, operation, &object, yes.is_some()).await
            })
        };
        match self.grants.get((caller.token, operation, object.clone()), review).await {
            Err(refusal) if refusal.reason == Reason::Forbidden => Ok(false),
            answer => answer.map(|()| true),
        }
    }

    async fn review_token(
        &self,
        token: &str,
        key: TokenDigest,
        known: Option<Arc<Caller>>,
    ) -> Result<Arc<Caller>, Refusal> {
        // What cannot be a token for us costs the API server nothing.
        let (claims, jws) = Jws::parse(token)
            .and_then(|jws| Some((jws.claims()?, jws)))
            .ok_or_else(|| unauthenticated("the token is not a JWT"))?;
        let urls = self.urls.get().map_or(&[][..], Vec::as_slice);
        let is_own_url = |it: &&String| urls.iter().any(|url| url == it.trim_end_matches('/'));
        let audience = (claims.audiences().find(|audience| *audience == names::AUDIENCE))
            .or_else(|| claims.audiences().find(is_own_url))
            .ok_or_else(|| unauthenticated(OTHER_AUDIENCE))?;
        let share = match &known {
            Some(caller) => caller.allowance.share.clone(),
            None => self.screen(&jws).await?,
        };
        let spec = TokenReviewSpec {
            token: token.to_owned().into(),
            audiences: Some(vec![audience.clone()]),
        };
        let reviews: Api<TokenReview> = Api::all(self.world.client.clone());
        let (params, review) = (PostParams::default(), TokenReview { spec, ..Default::default() });
        let review = ask(&share, known.is_some(), reviews.create(&params, &review)).await?;
        let status = review.status.unwrap_or_default();
        let is_for_us = status.audiences.iter().flatten().any(|confirmed| confirmed == audience);
        let user = status.user.filter(|_| status.authenticated == Some(true) && is_for_us);
        let user =
            user.ok_or_else(|| unauthenticated("the API server does not accept the token"))?;
        #[derive(Deserialize)]
        struct Issued {
            iat: f64,
        }
        let issued_at = token::object::<Issued>(&jws.payload).map(|it| it.iat);
        let terms =
            Terms { expires_at: claims.exp, issued_at, is_for_url: audience != names::AUDIENCE };
        let claimed = claims.audiences().find_map(|it| it.strip_prefix(names::CLAIMED_USER));
        Ok(self.caller(user, key, terms, claimed).await)
    }

    async fn caller(
        &self,
        user: UserInfo,
        token: TokenDigest,
        terms: Terms,
        claimed_user: Option<&str>,
    ) -> Arc<Caller> {
        let name = user.username.clone().unwrap_or_default();
        let is_cli = name.rsplit(':').next() == Some(names::CLI_ACCOUNT);
        let person = (is_cli || claimed_user.is_some()).then(|| Person {
            claimed_user: claimed_user.map(|it| shortened(it, 256)),
            credential_id: (user.extra.as_ref())
                .and_then(|extra| extra.get("authentication.kubernetes.io/credential-id"))
                .and_then(|values| values.first().cloned()),
        });
        let fresh = || Allowance {
            limiter: self.rate_limit.map(RateLimit::per_second),
            share: self.shares.of(&name),
        };
        let allowance = self.allowances.get_or_insert(&name, fresh).await;
        Arc::new(Caller { name, person, user, token, terms, allowance })
    }

    /// Keeps a flood of made-up tokens from the API server, and says whose share pays for a review.
    async fn screen(&self, jws: &Jws<'_>) -> Result<Arc<Share>, Refusal> {
        #[derive(Default, Deserialize)]
        struct Subject {
            sub: String,
        }
        match self.issuer.origin(jws).await {
            Origin::Cluster => {
                Ok(self.shares.of(&token::object::<Subject>(&jws.payload).unwrap_or_default().sub))
            }
            Origin::Forged => Err(unauthenticated("the token's signature is not the cluster's")),
            Origin::Unknown if self.foreign_reviews.try_take() => Ok(self.shares.of_strangers()),
            Origin::Unknown => {
                Err(Refusal::rate_limited("too many new tokens of issuers other than the cluster"))
            }
        }
    }

    async fn review_access(
        &self,
        caller: &Caller,
        operation: Operation,
        object: &ObjectRef,
        has_had_yes: bool,
    ) -> Result<(), Refusal> {
        let (verb, path) = operation.permission();
        let (resource, subresource) = path.split_once('/').unzip();
        let UserInfo { username, uid, groups, extra } = caller.user.clone();
        let attributes = ResourceAttributes {
            group: Some(names::GROUP.into()),
            version: Some("v1".into()),
            verb: Some(verb.into()),
            resource: Some(resource.unwrap_or(path).into()),
            subresource: subresource.map(str::to_owned),
            namespace: Some(object.namespace.to_string()),
            name: Some(object.name.to_string()),
            ..ResourceAttributes::default()
        };
        let spec = SubjectAccessReviewSpec {
            user: username,
            uid,
            groups,
            extra,
            resource_attributes: Some(attributes),
            ..Default::default()
        };
        let reviews: Api<SubjectAccessReview> = Api::all(self.world.client.clone());
        let (params, review) =
            (PostParams::default(), SubjectAccessReview { spec, ..Default::default() });
        let review = ask(caller.share(), has_had_yes, reviews.create(&params, &review)).await?;
        match review.status.is_some_and(|status| status.allowed) {
            true => Ok(()),
            false => Err(Refusal::new(Reason::Forbidden, "")),
        }
    }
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

fn unauthenticated(why: &str) -> Refusal {
    let detail = format!(
        "{why}. Send Authorization: Bearer and a ServiceAccount token with the audience {}, or \
         an account's token",
        names::AUDIENCE
    );
    Refusal::new(Reason::Unauthenticated, detail)
}

const OTHER_AUDIENCE: &str = "the token is for another audience";
const DEADLINE: Duration = Duration::from_secs(3);
const FOREIGN_REVIEWS: NonZeroU32 = NonZeroU32::new(20).unwrap();
