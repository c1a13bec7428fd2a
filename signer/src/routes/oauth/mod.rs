//! The OAuth 2 token endpoint of each profile: `client_credentials` (RFC 6749) and token exchange
//! (RFC 8693).

mod form;

use std::sync::Arc;

use axum::{
    Router,
    body::{Body, Bytes},
    extract::{Path, Request, State, rejection::PathRejection},
    http::{HeaderMap, HeaderValue, StatusCode, header},
    response::{IntoResponse, Response},
    routing::post,
};
use serde_json::json;
use tokio::time::Instant;

use self::form::{Form, Grant};
use super::{
    problem::{self, ProblemReply},
    read_small, to_json, upload,
};
use crate::{
    Reason, Refusal, Signer,
    service::{Api, Asked, Credential, IssueToken, Operation, Session},
};

pub(super) fn router() -> Router<Arc<Signer>> {
    Router::new().route("/v1/namespaces/{namespace}/signingprofiles/{name}/token", post(serve))
}

async fn serve(
    State(signer): State<Arc<Signer>>,
    path: Result<Path<(String, String)>, PathRejection>,
    request: Request,
) -> Response {
    let Ok(Path((namespace, name))) = path else { return ProblemReply::no_route().into_response() };
    let (began, (head, body), route) = (Instant::now(), request.into_parts(), OPERATION.name());
    let turn_away = |refusal| signer.service.turn_away(API, route, refusal);
    let mut is_exchange = false;
    let reply = async {
        let body = read_small(body, MAX_BODY_BYTES).await.map_err(turn_away)?;
        let form = Form::parse(&body, &head.headers);
        let grant = form.grant().map_err(turn_away)?;
        is_exchange = grant.issued_type.is_some();
        let credential =
            Credential { token: grant.token, seat: head.extensions.get(), takes_urls: false };
        let api = if is_exchange { EXCHANGE_API } else { API };
        let asked = Asked::new(OPERATION, Some(&namespace), &name);
        let permit = signer.service.admit(api, credential, asked).await?;
        permit.run(upload(Body::empty()), async |session, _| issue(session, grant).await).await
    };
    let mut response = match reply.await {
        Ok(reply) => Bytes::from_owner(reply).into_response(),
        Err(refusal) => refused(&refusal, is_exchange),
    };
    for (name, value) in [
        (header::CONTENT_TYPE, "application/json"),
        (header::CACHE_CONTROL, "no-store"),
        (header::PRAGMA, "no-cache"),
    ] {
        response.headers_mut().insert(name, HeaderValue::from_static(value));
    }
    signer.metrics.count(route, response.status(), began.elapsed());
    response
}

async fn issue(session: &mut Session<'_>, grant: Grant<'_>) -> Result<String, Refusal> {
    let Grant { scopes, audiences, issued_type, .. } = grant;
    let scope = Some(scopes.join(" ")).filter(|scope| !scope.is_empty());
    let token = session.perform(IssueToken { scopes, audiences }).await?;
    let mut reply = json!({
        "access_token": token.jws.compact,
        "token_type": "Bearer",
        "expires_in": token.lifetime.as_millis() / 1000,
    });
    for (name, value) in [("scope", scope.as_deref()), ("issued_token_type", issued_type)] {
        value.into_iter().for_each(|value| reply[name] = value.into());
    }
    Ok(to_json(&reply))
}

fn refused(refusal: &Refusal, is_exchange: bool) -> Response {
    let (status, error) = error_of(refusal.reason, is_exchange);
    // RFC 6749 allows only these characters.
    let fitting = |c| match c {
        '"' => '\'',
        ' '..='~' if c != '\\' => c,
        _ => '?',
    };
    let description: String = refusal.detail.chars().map(fitting).collect();
    let mut response =
        (status, to_json(&json!({"error": error, "error_description": description})))
            .into_response();
    let advice = match error {
        "invalid_client" => Some((header::WWW_AUTHENTICATE, r#"Basic realm="keywright""#)),
        "temporarily_unavailable" => Some((header::RETRY_AFTER, "1")),
        _ => None,
    };
    response.headers_mut().extend(advice.map(|(name, it)| (name, HeaderValue::from_static(it))));
    response
}

fn error_of(reason: Reason, is_exchange: bool) -> (StatusCode, &'static str) {
    let (usual, bad) = (problem::status(reason), StatusCode::BAD_REQUEST);
    match reason {
        // RFC 8693, section 2.2.2: a subject_token that is not accepted.
        Reason::Unauthenticated | Reason::Forbidden if is_exchange => (bad, "invalid_request"),
        Reason::Unauthenticated => (usual, "invalid_client"),
        Reason::Forbidden => (bad, "unauthorized_client"),
        Reason::UnsupportedGrant => (bad, "unsupported_grant_type"),
        Reason::ScopeNotAllowed => (bad, "invalid_scope"),
        Reason::AudienceNotAllowed => (bad, "invalid_target"),
        Reason::RateLimited => (usual, "temporarily_unavailable"),
        _ if usual.is_server_error() => (usual, "temporarily_unavailable"),
        _ => (usual, "invalid_request"),
    }
}

/// For the fuzzer: whether a body is a request that goes on to the check of its token.
pub(crate) fn accepts(body: &[u8]) -> bool {
    Form::parse(body, &HeaderMap::new()).grant().is_ok_and(|grant| grant.token.is_some())
}

const OPERATION: Operation = Operation::IssueToken;
const API: Api = Api { success_code: 200, refusal_code: |it| error_of(it, false).0.as_u16() };
const EXCHANGE_API: Api = Api { refusal_code: |it| error_of(it, true).0.as_u16(), ..API };
/// The body is read before the caller is known.
const MAX_BODY_BYTES: usize = 16 * 1024;
