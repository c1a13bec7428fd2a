//! What each route does, once its caller is let in.

mod attest;
mod ciphers;
pub(crate) mod public;
mod raw;
mod tokens;

use keywright_keys::{ObjectRef, quoted};
use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::{Refusal, Signer, access::Caller, jose};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Route {
    SignToken,
    SignPayload,
    VerifyToken,
    Encrypt,
    Decrypt,
    Rewrap,
    Sign,
    Verify,
    Mac,
    VerifyMac,
    Attest,
    PublicKey,
    Random,
}

impl Route {
    const POSTED: [Self; 11] = [
        Self::SignToken,
        Self::SignPayload,
        Self::VerifyToken,
        Self::Encrypt,
        Self::Decrypt,
        Self::Rewrap,
        Self::Sign,
        Self::Verify,
        Self::Mac,
        Self::VerifyMac,
        Self::Attest,
    ];

    pub(crate) fn parse(resource: &str, verb: &str) -> Option<Self> {
        Self::POSTED
            .into_iter()
            .find(|route| route.name().split_once('/') == Some((resource, verb)))
    }

    /// In metrics and audit lines, and for RBAC.
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::SignToken => "signingprofiles/sign",
            Self::SignPayload => "signingprofiles/sign-payload",
            Self::VerifyToken => "signingprofiles/verify",
            Self::Encrypt => "keyobjects/encrypt",
            Self::Decrypt => "keyobjects/decrypt",
            Self::Rewrap => "keyobjects/rewrap",
            Self::Sign => "keyobjects/sign",
            Self::Verify => "keyobjects/verify",
            Self::Mac => "keyobjects/mac",
            Self::VerifyMac => "keyobjects/verify-mac",
            Self::Attest => "keyobjects/attest",
            Self::PublicKey => "keyobjects",
            Self::Random => "random",
        }
    }

    /// The verb, resource and subresource that RBAC is asked about.
    pub(crate) fn permission(self) -> (&'static str, &'static str, Option<&'static str>) {
        self.name().split_once('/').map_or(("get", self.name(), None), |(resource, subresource)| {
            ("create", resource, Some(subresource))
        })
    }

    /// Room for the largest contents in base64url, and for what comes with them.
    pub(crate) fn body_limit(self) -> usize {
        match self {
            Self::PublicKey | Self::Random => 0,
            Self::SignToken | Self::VerifyToken | Self::Attest => 2 * MAX_CLAIMS_BYTES,
            _ => MAX_BODY_BYTES,
        }
    }
}

pub(crate) struct Call<'a> {
    pub signer: &'a Signer,
    pub caller: &'a Caller,
    pub object: &'a ObjectRef,
    /// The id of the version, if the path had a version's own Key ID.
    pub version: Option<&'a str>,
    pub query: &'a str,
    pub body: &'a [u8],
}

impl<'a> Call<'a> {
    fn json<T: Deserialize<'a>>(&self) -> Result<T, Refusal> {
        // Else `?ttl=1s` would get the longest lifetime. Kubernetes' clients add a timeout.
        let is_ignorable = |pair: &&str| pair.is_empty() || pair.starts_with("timeout=");
        if let Some(pair) = self.query.split('&').find(|pair| !is_ignorable(pair)) {
            let detail = format!("the query {} is unknown; put fields in the body", quoted(pair));
            return Err(Refusal::invalid(detail));
        }
        let body = self.body.strip_prefix(b"\xEF\xBB\xBF").unwrap_or(self.body);
        if !body.trim_ascii_start().starts_with(b"{") {
            return Err(Refusal::invalid("the body must be a JSON object"));
        }
        let mut json = serde_json::Deserializer::from_slice(body);
        let request = serde_path_to_error::deserialize(&mut json).map_err(Refusal::unfit_body)?;
        json.end().map_err(|error| {
            Refusal::invalid(format!("the body must end with its JSON object: {error}"))
        })?;
        Ok(request)
    }
}

pub(crate) struct Answer {
    pub body: String,
    /// The key that was used.
    pub kid: Option<String>,
    pub outcome: &'static str,
}

impl Answer {
    fn new(body: &impl Serialize, kid: Option<&str>) -> Self {
        // Only maps whose keys are not strings fail.
        Self {
            body: serde_json::to_string(body).unwrap_or_default(),
            kid: kid.map(str::to_owned),
            outcome: "ok",
        }
    }
}

pub(crate) async fn answer(route: Route, call: Call<'_>) -> Result<Answer, Refusal> {
    match route {
        Route::SignToken => tokens::sign(call).await,
        Route::SignPayload => tokens::sign_payload(call).await,
        Route::VerifyToken => Box::pin(tokens::verify(call)).await,
        Route::Encrypt => ciphers::encrypt(call).await,
        Route::Decrypt => Box::pin(ciphers::decrypt(call)).await,
        Route::Rewrap => Box::pin(ciphers::rewrap(call)).await,
        Route::Sign | Route::Mac => raw::sign(call, route == Route::Mac).await,
        Route::Verify | Route::VerifyMac => {
            Box::pin(raw::verify(call, route == Route::VerifyMac)).await
        }
        Route::Attest => Box::pin(attest::attest(call)).await,
        Route::PublicKey => raw::public_key(&call),
        Route::Random => random(call.query),
    }
}

pub(crate) fn random(query: &str) -> Result<Answer, Refusal> {
    let count = parameter(query, "bytes")?
        .map_or(Ok(32), str::parse::<usize>)
        .ok()
        .filter(|count| (1..=MAX_RANDOM_BYTES).contains(count));
    let count = count.ok_or_else(|| {
        Refusal::invalid(format!("bytes must be a number from 1 to {MAX_RANDOM_BYTES}"))
    })?;
    Ok(Answer::new(
        &json!({"bytes": jose::encode(&keywright_providers::random_bytes(count))}),
        None,
    ))
}

/// The value of a query that may have only this one parameter.
fn parameter<'a>(query: &'a str, name: &str) -> Result<Option<&'a str>, Refusal> {
    match query.split_once('=') {
        _ if query.is_empty() => Ok(None),
        Some((given, value)) if given == name => Ok(Some(value)),
        _ => Err(Refusal::invalid(format!(
            "the query {} is unknown; the one parameter is {name}",
            quoted(query)
        ))),
    }
}

/// Lets others have a turn before each key but the first that a request is tried with.
async fn before_try(number: usize) {
    if number > 0 {
        tokio::task::yield_now().await;
    }
}

/// A binary field.
fn binary(field: &str, text: &str, limit: usize) -> Result<zeroize::Zeroizing<Vec<u8>>, Refusal> {
    let bytes = jose::decode_leniently(text)
        .ok_or_else(|| Refusal::invalid(format!("{field} must be base64url")))?;
    if bytes.len() > limit { Err(Refusal::too_large(field, limit)) } else { Ok(bytes.into()) }
}

pub(crate) const MAX_BODY_BYTES: usize = MAX_PAYLOAD_BYTES / 3 * 4 + 4 * MAX_CLAIMS_BYTES;
const MAX_CLAIMS_BYTES: usize = 64 * 1024;
const MAX_PAYLOAD_BYTES: usize = 10 * 1024 * 1024;
const MAX_RANDOM_BYTES: usize = 65_536;

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_openapi_document_has_every_posted_route_and_no_other() {
        let document: serde_json::Value = serde_json::from_str(crate::OPENAPI).unwrap();
        let posted = document["paths"]
            .as_object()
            .unwrap()
            .iter()
            .filter(|(path, item)| item["post"].is_object() && !path.starts_with("/v1/login/"));
        let mut documented: Vec<String> = posted
            .map(|(path, _)| path.replace("/v1/namespaces/{namespace}/", "").replace("/{name}", ""))
            .collect();
        let mut served = Route::POSTED.map(Route::name);
        documented.sort();
        served.sort();
        assert_eq!(documented, served);
    }
}
