//! The HTTP routes. They only translate: a request into a call of the [service](crate::service),
//! and its result into a reply. Every decision is the service's.

mod login;
mod native;
mod problem;
mod public;

use std::sync::Arc;

use axum::{
    Router,
    http::{HeaderMap, header},
    response::{IntoResponse, Response},
    routing::get,
};
use keywright_crds::names;

use self::problem::ProblemReply;
use crate::{OPENAPI, Refusal, Signer};

pub(crate) fn all() -> Router<Arc<Signer>> {
    let openapi = get(async || ([(header::CONTENT_TYPE, "application/json")], OPENAPI));
    let api = native::router().route("/openapi.json", openapi);
    with_fallbacks(api.merge(login::router()).merge(public::router()))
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
    let text = |name: &str| headers.get(name).and_then(|value| value.to_str().ok());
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
