//! Signs and verifies with a SigningProfile: tokens, and JWS over any payload.

use std::sync::Arc;

use keywright_keys::{
    Algorithm, Duration, Timestamp, quoted, shortened,
    token::{self, Invalid, Jws},
};
use serde::Deserialize;
use serde_json::{json, value::to_raw_value};

use super::{
    Claims, Operation,
    audit::Outcome,
    limits::Payload,
    session::{Context, Request, yield_between_tries},
};
use crate::{
    Reason, Refusal, jose,
    prepared::{Profile, SigningKey},
};

/// Makes a JWT under the profile's rules for claims and lifetime.
pub(crate) struct SignToken<'a> {
    pub claims: Claims<'a>,
    pub ttl: Option<Duration>,
    pub algorithm: Option<Algorithm>,
    /// The header's `typ`. By default it is `JWT`.
    pub typ: Option<&'a str>,
}

/// Makes a JWT for the caller itself, who chooses only among the profile's scopes and audiences.
pub(crate) struct IssueToken<'a> {
    pub scopes: Vec<&'a str>,
    pub audiences: Vec<&'a str>,
}

pub(crate) struct SignedToken {
    pub jws: SignedJws,
    jti: Option<String>,
    pub lifetime: Duration,
    pub expires_at: Timestamp,
}

/// Makes a JWS over any bytes. The rules for claims do not apply.
pub(crate) struct SignPayload<'a> {
    pub payload: Payload,
    /// Whether to leave the payload out of the JWS.
    pub is_detached: bool,
    pub algorithm: Option<Algorithm>,
    pub typ: Option<&'a str>,
}

pub(crate) struct SignedJws {
    pub compact: String,
    pub kid: Arc<str>,
    pub algorithm: Algorithm,
}

/// Checks a token's signature and claims. A bad token is a result, and not a refusal.
pub(crate) struct VerifyToken<'a> {
    pub token: &'a str,
    pub audience: Option<&'a str>,
}

pub(crate) struct CheckedToken {
    /// The token's kid, if it is one of the profile's.
    pub kid: Option<Arc<str>>,
    /// The claims as JSON, or why the token is not valid.
    pub claims: Result<Vec<u8>, Invalid>,
}

impl Request for SignToken<'_> {
    type Output = SignedToken;

    fn operation(&self) -> Operation {
        Operation::SignToken
    }

    async fn perform(self, context: Context<'_>) -> Result<SignedToken, Refusal> {
        let profile = context.signing_profile().await?;
        let mut keys = signing_keys(&profile, self.algorithm)?;
        let issue = jose::Issue {
            rules: &profile.rules,
            caller: &context.caller().name,
            ttl: self.ttl,
            max_ttl: keys[0].max_ttl,
            now: context.now(),
        };
        let claims = issue.complete(self.claims.json(), &context.random_id())?;
        keys.retain(|key| key.max_ttl >= claims.lifetime);
        let jws = sign_with_first(keys, self.typ.or(Some("JWT")), claims.json.as_bytes()).await?;
        Ok(SignedToken {
            jws,
            jti: claims.jti,
            lifetime: claims.lifetime,
            expires_at: claims.expires_at,
        })
    }

    fn outcome(token: &SignedToken) -> Outcome {
        audited(Some(token.jws.kid.clone()), token.jti.as_deref())
    }
}

/// A caller may choose a `jti` of any length.
fn audited(kid: Option<Arc<str>>, jti: Option<&str>) -> Outcome {
    Outcome::Token(kid, jti.map(|jti| shortened(jti, 128)))
}

impl Request for IssueToken<'_> {
    type Output = SignedToken;

    fn operation(&self) -> Operation {
        Operation::IssueToken
    }

    async fn perform(self, context: Context<'_>) -> Result<SignedToken, Refusal> {
        let (profile, caller) = (context.profile()?, &context.caller().name);
        for (asked, listed, field, reason) in [
            (&self.scopes, &profile.rules.scopes, "scopes", Reason::ScopeNotAllowed),
            (&self.audiences, &profile.rules.audiences, "audiences", Reason::AudienceNotAllowed),
        ] {
            if let Some(foreign) = asked.iter().find(|it| listed.iter().all(|known| known != *it)) {
                let detail =
                    format!("{} is not among the profile's token.{field}", quoted(foreign));
                return Err(Refusal::new(reason, detail));
            }
        }
        let mut claims = json!({"sub": caller, "client_id": caller});
        match self.audiences[..] {
            [] => {}
            [one] => claims["aud"] = one.into(),
            _ => claims["aud"] = self.audiences.into(),
        }
        if !self.scopes.is_empty() {
            claims["scope"] = self.scopes.join(" ").into();
        }
        let claims = to_raw_value(&claims).map_err(Refusal::unfit_body)?;
        let claims = Claims::new(&claims)?;
        SignToken { claims, ttl: None, algorithm: None, typ: None }.perform(context).await
    }

    fn outcome(token: &SignedToken) -> Outcome {
        SignToken::outcome(token)
    }
}

impl Request for SignPayload<'_> {
    type Output = SignedJws;

    fn operation(&self) -> Operation {
        Operation::SignPayload
    }

    async fn perform(self, context: Context<'_>) -> Result<SignedJws, Refusal> {
        let profile = context.signing_profile().await?;
        let keys = signing_keys(&profile, self.algorithm)?;
        let mut jws = sign_with_first(keys, self.typ, &self.payload).await?;
        if self.is_detached
            && let Some((start, end)) = jws.compact.find('.').zip(jws.compact.rfind('.'))
        {
            jws.compact.replace_range(start + 1..end, "");
        }
        Ok(jws)
    }

    fn outcome(jws: &SignedJws) -> Outcome {
        Outcome::done_with(&jws.kid)
    }
}

impl Request for VerifyToken<'_> {
    type Output = CheckedToken;

    fn operation(&self) -> Operation {
        Operation::VerifyToken
    }

    async fn perform(self, context: Context<'_>) -> Result<CheckedToken, Refusal> {
        let profile = context.profile()?;
        let parsed = Jws::parse(self.token.trim()).and_then(|jws| Some((jws.claims()?, jws)));
        let Some((claims, jws)) = parsed else {
            return Ok(CheckedToken { kid: None, claims: Err(Invalid::Malformed) });
        };
        let (kid, invalid) = check_signature(context, &profile, &jws).await?;
        let expected = profile.rules.expected(self.audience, context.margins().clock_skew);
        let invalid = invalid.or_else(|| claims.check(expected, context.now()).err());
        Ok(CheckedToken { kid, claims: invalid.map_or(Ok(jws.payload), Err) })
    }

    fn outcome(checked: &CheckedToken) -> Outcome {
        #[derive(Deserialize)]
        struct Named {
            jti: String,
        }
        match &checked.claims {
            Ok(claims) => {
                let jti = token::object::<Named>(claims).map(|it| it.jti);
                audited(checked.kid.clone(), jti.as_deref())
            }
            Err(invalid) => Outcome::Invalid(checked.kid.clone(), invalid.name()),
        }
    }
}

/// The kid, if it is one of the profile's, and what is wrong. The algorithm is the key's.
async fn check_signature(
    context: Context<'_>,
    profile: &Profile,
    jws: &Jws<'_>,
) -> Result<(Option<Arc<str>>, Option<Invalid>), Refusal> {
    let kid = jws.header.kid.as_deref();
    if kid.is_some_and(|kid| profile.has_revoked(kid)) {
        return Ok((kid.map(Arc::from), Some(Invalid::Revoked)));
    }
    let mut invalid = Invalid::UnknownKid;
    for (number, key) in profile.verifying_keys(kid).into_iter().enumerate() {
        yield_between_tries(number).await;
        invalid = Invalid::BadSignature;
        if jws.header.alg.parse() == Ok(key.key.algorithm())
            && key.key.verifies(jws.signed.as_bytes(), &jws.signature).await?
        {
            let is_early = key.is_standby
                && context
                    .keys()
                    .is_still_standby(&key.owner, key.key.id(), context.caller())
                    .await;
            return Ok((Some(key.kid.clone()), is_early.then_some(Invalid::NotYetValid)));
        }
    }
    Ok((kid.filter(|_| invalid == Invalid::BadSignature).map(Arc::from), Some(invalid)))
}

/// The keys that can sign now, the preferred one first. The list is never empty.
fn signing_keys(
    profile: &Profile,
    algorithm: Option<Algorithm>,
) -> Result<Vec<&SigningKey>, Refusal> {
    let keys: Vec<&SigningKey> = profile
        .signing
        .iter()
        .filter(|key| algorithm.is_none_or(|wanted| key.key.algorithm() == wanted))
        .collect();
    match algorithm {
        _ if !keys.is_empty() => Ok(keys),
        _ if profile.is_deleted => Err(Refusal::not_found("the SigningProfile has been deleted")),
        Some(wanted) if !profile.signing.is_empty() => {
            let available: Vec<Algorithm> =
                profile.signing.iter().map(|key| key.key.algorithm()).collect();
            let waits = profile.waiting.iter().filter(|(algorithm, _)| *algorithm == wanted);
            let why = waits.map(|(_, until)| until).min().map(|until| {
                format!(": verifiers have publishAhead to fetch that key, until {until:.0}")
            });
            Err(Refusal::invalid(format!(
                "alg: the profile does not sign with {wanted} now{}; it signs with {}",
                why.unwrap_or_default(),
                Algorithm::list(&available)
            )))
        }
        _ => Err(no_key()),
    }
}

fn no_key() -> Refusal {
    Refusal::new(Reason::NoUsableKey, "the profile has no key to sign with; see its status")
}

/// A backend that fails is passed over for the profile's next key.
async fn sign_with_first(
    keys: Vec<&SigningKey>,
    typ: Option<&str>,
    payload: &[u8],
) -> Result<SignedJws, Refusal> {
    if let Some(typ) = typ.filter(|typ| {
        !(1..=128).contains(&typ.len()) || !typ.bytes().all(|byte| byte.is_ascii_graphic())
    }) {
        return Err(Refusal::invalid(format!(
            "typ: {} must be a media type of at most 128 characters, such as at+jwt",
            quoted(typ)
        )));
    }
    let mut failure = no_key();
    for key in keys {
        let mut jws =
            jose::signing_input(key.key.algorithm(), &key.kid, typ, &key.headers, payload);
        match key.key.sign(jws.as_bytes()).await {
            Ok(signature) => {
                jose::append(&mut jws, &signature);
                let (kid, algorithm) = (key.kid.clone(), key.key.algorithm());
                return Ok(SignedJws { compact: jws, kid, algorithm });
            }
            Err(error) => failure = error.into(),
        }
    }
    Err(failure)
}
