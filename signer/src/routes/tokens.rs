//! The routes of a profile.

use std::{borrow::Cow, sync::Arc};

use keywright_keys::{
    Algorithm, Duration, Timestamp, quoted,
    token::{Invalid, Jws},
};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json, value::RawValue};

use super::{Answer, Call, MAX_CLAIMS_BYTES, MAX_PAYLOAD_BYTES, before_try, binary};
use crate::{
    Refusal, jose,
    prepared::{Profile, SigningKey},
};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct SignRequest<'a> {
    #[serde(borrow)]
    claims: &'a RawValue,
    ttl: Option<Value>,
    alg: Option<Algorithm>,
    typ: Option<String>,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Signed<'a> {
    token: String,
    kid: &'a str,
    alg: Algorithm,
    expires_at: Timestamp,
}

pub(super) async fn sign(call: Call<'_>) -> Result<Answer, Refusal> {
    let request: SignRequest<'_> = call.json()?;
    if request.claims.get().len() > MAX_CLAIMS_BYTES {
        return Err(Refusal::too_large("claims", MAX_CLAIMS_BYTES));
    }
    let ttl = request
        .ttl
        .map(|ttl| ttl.as_str().map_or_else(|| ttl.to_string(), str::to_owned).parse::<Duration>());
    let ttl = ttl.transpose().map_err(|problem| problem.at("ttl"))?;
    let profile = profile(&call)?;
    let keys = signing_keys(&profile, request.alg)?;
    let issue = jose::Issue {
        rules: &profile.rules,
        caller: &call.caller.name,
        ttl,
        max_ttl: keys[0].max_ttl,
        now: call.signer.world.now(),
    };
    let claims = issue.complete(request.claims, &call.signer.world.random_id())?;
    let fitting = keys.into_iter().filter(|key| key.max_ttl >= claims.lifetime).collect();
    let (token, key) = sign_with_first(
        fitting,
        Some(request.typ.as_deref().unwrap_or("JWT")),
        claims.json.as_bytes(),
    )
    .await?;
    Ok(Answer::new(
        &Signed { token, kid: &key.kid, alg: key.key.algorithm(), expires_at: claims.expires_at },
        Some(&key.kid),
    ))
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct PayloadRequest<'a> {
    #[serde(borrow)]
    payload: Cow<'a, str>,
    #[serde(default)]
    detached: bool,
    alg: Option<Algorithm>,
    typ: Option<String>,
}

pub(super) async fn sign_payload(call: Call<'_>) -> Result<Answer, Refusal> {
    let request: PayloadRequest<'_> = call.json()?;
    let payload = binary("payload", &request.payload, MAX_PAYLOAD_BYTES)?;
    let profile = profile(&call)?;
    let (mut jws, key) =
        sign_with_first(signing_keys(&profile, request.alg)?, request.typ.as_deref(), &payload)
            .await?;
    if let Some((start, end)) = jws.find('.').zip(jws.rfind('.')).filter(|_| request.detached) {
        jws.replace_range(start + 1..end, "");
    }
    let mut reply = json!({"jws": null, "kid": key.kid, "alg": key.key.algorithm()});
    // The macro would copy it.
    reply["jws"] = jws.into();
    Ok(Answer::new(&reply, Some(&key.kid)))
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct VerifyRequest<'a> {
    #[serde(borrow)]
    token: Cow<'a, str>,
    audience: Option<String>,
}

#[derive(Serialize)]
struct Verdict<'a> {
    valid: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    claims: Option<&'a RawValue>,
    #[serde(skip_serializing_if = "Option::is_none")]
    kid: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    reason: Option<&'static str>,
}

pub(super) async fn verify(call: Call<'_>) -> Result<Answer, Refusal> {
    let request: VerifyRequest<'_> = call.json()?;
    let profile = profile(&call)?;
    let jws = Jws::parse(request.token.trim());
    let (kid, invalid) = match jws.as_ref().and_then(|jws| Some((jws, jws.claims()?))) {
        Some((jws, claims)) => {
            let (kid, invalid) = check_signature(&call, &profile, jws).await?;
            let skew = call.signer.margins.clock_skew;
            let expected = profile.rules.expected(request.audience.as_deref(), skew);
            (kid, invalid.or_else(|| claims.check(expected, call.signer.world.now()).err()))
        }
        None => (None, Some(Invalid::Malformed)),
    };
    let claims = jws
        .as_ref()
        .filter(|_| invalid.is_none())
        .and_then(|jws| serde_json::from_slice(&jws.payload).ok());
    let reason = invalid.map(Invalid::name);
    let answer = Answer::new(
        &Verdict { valid: invalid.is_none(), claims, kid: kid.as_deref(), reason },
        kid.as_deref(),
    );
    Ok(Answer { outcome: reason.unwrap_or("ok"), ..answer })
}

/// The kid, if it is one of the profile's, and what is wrong. The algorithm is the key's.
async fn check_signature(
    call: &Call<'_>,
    profile: &Profile,
    jws: &Jws<'_>,
) -> Result<(Option<String>, Option<Invalid>), Refusal> {
    if jws.header.kid.as_ref().is_some_and(|kid| profile.has_revoked(kid)) {
        return Ok((jws.header.kid.clone(), Some(Invalid::Revoked)));
    }
    let mut invalid = Invalid::UnknownKid;
    for (number, key) in profile.verifying_keys(jws.header.kid.as_deref()).into_iter().enumerate() {
        before_try(number).await;
        invalid = Invalid::BadSignature;
        if jws.header.alg.parse() == Ok(key.key.algorithm())
            && key.key.verifies(jws.signed.as_bytes(), &jws.signature).await?
        {
            let is_early = key.is_standby
                && call.signer.keys.is_still_standby(&key.owner, key.key.id(), call.caller).await;
            return Ok((Some(key.kid.clone()), is_early.then_some(Invalid::NotYetValid)));
        }
    }
    Ok((jws.header.kid.clone().filter(|_| invalid == Invalid::BadSignature), Some(invalid)))
}

fn profile(call: &Call<'_>) -> Result<Arc<Profile>, Refusal> {
    call.signer
        .keys
        .profile(call.object)
        .ok_or_else(|| Refusal::not_found(format!("there is no SigningProfile {}", call.object)))
}

/// At least one.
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
            Err(Refusal::invalid(format!(
                "alg: the profile does not sign with {wanted} now; it signs with {}",
                Algorithm::list(&available)
            )))
        }
        _ => Err(no_key()),
    }
}

fn no_key() -> Refusal {
    Refusal::unavailable("NoUsableKey", "the profile has no key to sign with; see its status")
}

/// A backend that fails is passed over for the profile's next key.
async fn sign_with_first<'a>(
    keys: Vec<&'a SigningKey>,
    typ: Option<&str>,
    payload: &[u8],
) -> Result<(String, &'a SigningKey), Refusal> {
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
        let mut jws = jose::signing_input(key.key.algorithm(), &key.kid, typ, payload);
        match key.key.sign(jws.as_bytes()).await {
            Ok(signature) => {
                jose::append(&mut jws, &signature);
                return Ok((jws, key));
            }
            Err(error) => failure = error.into(),
        }
    }
    Err(failure)
}
