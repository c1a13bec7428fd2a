//! The HTTP routes. They only translate: a request into a call of the [service](crate::service),
//! and its result into a reply. Every decision is the service's.

mod label;
mod login;
mod native;
pub(crate) mod oauth;
mod problem;
mod public;
pub(crate) mod transit;

use std::{sync::Arc, time::Duration};

use axum::{
    Router,
    body::{Body, Bytes, HttpBody},
    http::{HeaderMap, header},
    response::{IntoResponse, Response},
    routing::get,
};
use futures::{Stream, StreamExt};
use keywright_crds::names;
use serde::Serialize;
use tokio::time::timeout;

use self::problem::ProblemReply;
use crate::{OPENAPI, Refusal, Signer, service::Upload};

pub(crate) fn all() -> Router<Arc<Signer>> {
    let openapi = get(async || ([(header::CONTENT_TYPE, "application/json")], OPENAPI));
    let api = native::router().merge(oauth::router()).route("/openapi.json", openapi);
    // A mount may start with any namespace, so the transit API gets the paths that are left over.
    with_fallbacks(api.merge(login::router()).merge(public::router())).fallback(transit::serve)
}

pub(crate) fn public_only() -> Router<Arc<Signer>> {
    with_fallbacks(public::router())
}

fn with_fallbacks(router: Router<Arc<Signer>>) -> Router<Arc<Signer>> {
    router
        .fallback(async || ProblemReply::no_route())
        .method_not_allowed_fallback(async || ProblemReply::wrong_method())
}

fn bearer_token(headers: &HeaderMap) -> Option<&str> {
    // `HeaderValue::to_str` checks a byte at a time, and a token has a thousand.
    let text =
        |name: &str| str::from_utf8(headers.get(name)?.as_bytes()).ok().filter(|it| it.is_ascii());
    let bearer = text(header::AUTHORIZATION.as_str()).and_then(|value| value.split_once(' '));
    let bearer =
        bearer.filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer")).map(|(_, token)| token);
    text(names::TOKEN_HEADER).or(bearer).map(str::trim)
}

/// JSON that is for one caller, so no cache may keep it.
fn private_reply(json: Result<impl IntoResponse, Refusal>) -> Response {
    let headers = [(header::CONTENT_TYPE, "application/json"), (header::CACHE_CONTROL, "no-store")];
    json.map(|json| (headers, json)).map_err(ProblemReply::from).into_response()
}

fn to_json(reply: &impl Serialize) -> String {
    // Only maps whose keys are not strings fail.
    serde_json::to_string(reply).unwrap_or_default()
}

fn upload(body: Body) -> Upload<impl Stream<Item = Option<Bytes>> + Unpin> {
    Upload {
        stated_length: usize::try_from(body.size_hint().lower()).unwrap_or(usize::MAX),
        chunks: body.into_data_stream().map(Result::ok),
    }
}

/// A body that says who is calling. It counts against no share, so it must be small.
async fn read_small(body: Body, limit: usize) -> Result<Bytes, Refusal> {
    const DEADLINE: Duration = Duration::from_secs(10);
    timeout(DEADLINE, axum::body::to_bytes(body, limit))
        .await
        .map_err(|_| Refusal::late_body(DEADLINE))?
        .map_err(|_| Refusal::too_large("the body", limit))
}
