//! Tokens, through a SigningProfile.

use std::time::{Duration, SystemTime};

use serde::{Deserialize, Deserializer, Serialize};
use serde_json::{Value, json};
use tokio::sync::Mutex;
use zeroize::Zeroizing;

use crate::{Error, Object, escaped};

/// A SigningProfile.
#[derive(Clone)]
pub struct Profile(Object);

/// A signed JWT.
#[derive(Clone, Deserialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct Token {
    /// In its compact form.
    pub token: Zeroizing<String>,
    /// The key that has signed it.
    pub kid: String,
    /// Its `exp`.
    #[serde(deserialize_with = "time")]
    pub expires_at: SystemTime,
}

/// A JWT from the profile's OAuth 2 endpoint. Its subject is the caller.
#[derive(Clone, Deserialize)]
#[non_exhaustive]
pub struct AccessToken {
    /// In its compact form.
    pub access_token: Zeroizing<String>,
    /// In seconds.
    pub expires_in: u64,
}

/// The signer's word on a token.
#[derive(Debug, Deserialize)]
#[non_exhaustive]
pub struct Verdict {
    /// Whether to accept it.
    pub valid: bool,
    /// Its claims, if it is valid.
    pub claims: Option<Value>,
    /// Why it is not valid, such as `Expired`.
    pub reason: Option<String>,
}

/// Keeps one token fresh.
pub struct TokenSource {
    profile: Profile,
    claims: Value,
    ttl: Option<Duration>,
    /// With the time to renew it.
    last: Mutex<Option<(Token, SystemTime)>>,
    renewing: Mutex<()>,
}

impl Profile {
    pub(crate) fn new(object: Object) -> Self {
        Self(object)
    }

    /// Signs a JWT. With no `ttl`, it lives for the profile's `maxTTL`.
    pub async fn sign(
        &self,
        claims: &impl Serialize,
        ttl: Option<Duration>,
    ) -> Result<Token, Error> {
        #[derive(Serialize)]
        struct Request<'a, C> {
            claims: &'a C,
            ttl: Option<String>,
        }
        let ttl = ttl.map(|ttl| format!("{}s", ttl.as_secs()));
        self.0.post("sign", &Request { claims, ttl }).await
    }

    /// Gets a token for the caller itself. With no `audiences`, it has all of the profile's.
    pub async fn access_token(
        &self,
        scopes: &[String],
        audiences: &[String],
    ) -> Result<AccessToken, Error> {
        let mut form =
            format!("grant_type=client_credentials&scope={}", escaped(&scopes.join(" ")));
        form.extend(audiences.iter().map(|audience| format!("&audience={}", escaped(audience))));
        self.0.send("token", Some(("application/x-www-form-urlencoded", form.as_bytes()))).await
    }

    /// Checks a JWT. With no `audience`, any of the profile's will do.
    pub async fn verify(&self, token: &str, audience: Option<&str>) -> Result<Verdict, Error> {
        self.0.post("verify", &json!({"token": token, "audience": audience})).await
    }

    /// Gives tokens with these claims.
    pub fn token_source(&self, claims: Value, ttl: Option<Duration>) -> TokenSource {
        TokenSource {
            profile: self.clone(),
            claims,
            ttl,
            last: Mutex::default(),
            renewing: Mutex::default(),
        }
    }
}

impl TokenSource {
    /// The last token, until two thirds of its life are over. If the signer cannot be reached then,
    /// the last token is used for as long as it lives, and no caller waits for more than a second.
    pub async fn token(&self) -> Result<Token, Error> {
        let _turn = match (self.renewing.try_lock(), self.living().await) {
            (Ok(turn), _) => turn,
            (Err(_), Some((token, _))) => return Ok(token),
            (Err(_), None) => self.renewing.lock().await,
        };
        let signing = self.profile.sign(&self.claims, self.ttl);
        let token = match self.living().await {
            Some((token, renew_at)) if SystemTime::now() < renew_at => return Ok(token),
            Some((old, _)) if SystemTime::now() + PATIENCE < old.expires_at => {
                match tokio::time::timeout(PATIENCE, signing).await {
                    Ok(Ok(new)) => new,
                    Ok(Err(error)) if !error.is_temporary() => return Err(error),
                    _ => old,
                }
            }
            _ => signing.await?,
        };
        let now = SystemTime::now();
        let left = token.expires_at.duration_since(now).unwrap_or_default();
        *self.last.lock().await = Some((token.clone(), now + left * 2 / 3));
        Ok(token)
    }

    async fn living(&self) -> Option<(Token, SystemTime)> {
        self.last.lock().await.clone().filter(|(token, _)| SystemTime::now() < token.expires_at)
    }
}

const PATIENCE: Duration = Duration::from_secs(1);

fn time<'de, D: Deserializer<'de>>(deserializer: D) -> Result<SystemTime, D::Error> {
    jiff::Timestamp::deserialize(deserializer).map(SystemTime::from)
}

#[cfg(test)]
mod tests {
    use http::{Request, Response};

    use super::*;
    use crate::{Client, Credential, Transport};

    struct Hung;

    #[async_trait::async_trait]
    impl Transport for Hung {
        async fn send(&self, _: Request<Vec<u8>>) -> Result<Response<Vec<u8>>, Error> {
            std::future::pending().await
        }
    }

    #[tokio::test(start_paused = true)]
    async fn a_source_uses_its_last_token_while_the_signer_hangs() {
        let profile = Client::over(Hung, Credential::None).profile("team", "api");
        let (source, now) = (profile.token_source(json!({}), None), SystemTime::now());
        let old = |expires_at| Token { token: String::new().into(), kid: "old".into(), expires_at };
        *source.last.lock().await = Some((old(now + Duration::from_secs(3600)), now));
        let began = tokio::time::Instant::now();
        assert_eq!((source.token().await.unwrap().kid, began.elapsed()), ("old".into(), PATIENCE));
        *source.last.lock().await = Some((old(now), now));
        assert!(source.token().await.is_err_and(|error| error.is_temporary()));
    }
}
