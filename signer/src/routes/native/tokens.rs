//! The JSON of a SigningProfile's routes: `sign`, `sign-payload` and `verify`.

use std::borrow::Cow;

use keywright_keys::{Algorithm, Duration, Timestamp};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json, value::RawValue};

use super::fields::{Input, binary, to_json};
use crate::{
    Refusal,
    service::{Claims, Session, SignPayload, SignToken, VerifyToken},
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
struct SignReply<'a> {
    token: &'a str,
    kid: &'a str,
    alg: Algorithm,
    expires_at: Timestamp,
}

pub(super) async fn sign(session: &mut Session<'_>, input: Input<'_>) -> Result<String, Refusal> {
    let request: SignRequest<'_> = input.json()?;
    let claims = Claims::new(request.claims)?;
    let ttl = request
        .ttl
        .map(|ttl| ttl.as_str().map_or_else(|| ttl.to_string(), str::to_owned).parse::<Duration>());
    let ttl = ttl.transpose().map_err(|problem| problem.at("ttl"))?;
    let (algorithm, typ) = (request.alg, request.typ.as_deref());
    let token = session.perform(SignToken { claims, ttl, algorithm, typ }).await?;
    Ok(to_json(&SignReply {
        token: &token.jws.compact,
        kid: &token.jws.kid,
        alg: token.jws.algorithm,
        expires_at: token.expires_at,
    }))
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

pub(super) async fn sign_payload(
    session: &mut Session<'_>,
    input: Input<'_>,
) -> Result<String, Refusal> {
    let request: PayloadRequest<'_> = input.json()?;
    let sign = SignPayload {
        payload: binary("payload", &request.payload)?,
        is_detached: request.detached,
        algorithm: request.alg,
        typ: request.typ.as_deref(),
    };
    let jws = session.perform(sign).await?;
    let mut reply = json!({"jws": null, "kid": jws.kid, "alg": jws.algorithm});
    // The macro would copy it.
    reply["jws"] = jws.compact.into();
    Ok(to_json(&reply))
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct VerifyRequest<'a> {
    #[serde(borrow)]
    token: Cow<'a, str>,
    audience: Option<String>,
}

#[derive(Serialize)]
struct VerifyReply<'a> {
    valid: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    claims: Option<&'a RawValue>,
    #[serde(skip_serializing_if = "Option::is_none")]
    kid: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    reason: Option<&'static str>,
}

pub(super) async fn verify(session: &mut Session<'_>, input: Input<'_>) -> Result<String, Refusal> {
    let request: VerifyRequest<'_> = input.json()?;
    let verify = VerifyToken { token: &request.token, audience: request.audience.as_deref() };
    let checked = session.perform(verify).await?;
    let claims = checked.claims.as_ref();
    Ok(to_json(&VerifyReply {
        valid: claims.is_ok(),
        claims: claims.ok().and_then(|json| serde_json::from_slice(json).ok()),
        kid: checked.kid.as_deref(),
        reason: claims.err().map(|invalid| invalid.name()),
    }))
}
