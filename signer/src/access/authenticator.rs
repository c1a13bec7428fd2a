//! Finds out who is calling: an account by its token, and anyone else by a TokenReview.
//!
//! Only this makes a [`Caller`], so a new kind of credential is added here.

use std::{
    num::NonZeroU32,
    sync::{Arc, OnceLock},
    time::Duration,
};

use aws_lc_rs::digest::{SHA256, digest};
use k8s_openapi::api::authentication::v1::{TokenReview, TokenReviewSpec, UserInfo};
use keywright_crds::names;
use keywright_keys::{
    shortened,
    token::{self, Jws},
};
use keywright_store::World;
use kube::{Api, api::PostParams};
use serde::Deserialize;

use super::{
    Allowance, Caller, Person, Terms, TokenDigest, ask,
    issuer::{Issuer, Origin},
    rate::RateLimit,
    recent::Recent,
    remembered::Remembered,
};
use crate::{
    Accounts, Reason, Refusal, Settings,
    shares::{Share, Shares},
};

pub(crate) struct Authenticator {
    world: Arc<World>,
    accounts: Arc<Accounts>,
    callers: Remembered<TokenDigest, Arc<Caller>>,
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

impl Authenticator {
    pub(crate) fn new(world: Arc<World>, accounts: Arc<Accounts>, settings: Settings) -> Self {
        Self {
            issuer: Issuer::new(world.client.clone()),
            foreign_reviews: RateLimit::per_second(FOREIGN_REVIEWS),
            world,
            accounts,
            callers: Remembered::new(settings.auth_cache, settings.margins.signer_staleness.into()),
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
            let (this, token) = (self.clone(), token.to_owned());
            Box::pin(async move { this.review_token(&token, key, known).await })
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
const FOREIGN_REVIEWS: NonZeroU32 = NonZeroU32::new(20).unwrap();
