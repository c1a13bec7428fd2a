//! Replies in Vault's form, and the status code of each reason.

use axum::{
    body::Bytes,
    http::{HeaderValue, StatusCode, header},
    response::{IntoResponse, Response},
};
use serde::Serialize;
use serde_json::json;

use super::path::Route;
use crate::{
    Reason, Refusal,
    routes::{problem, to_json},
    service::{Api, Reply},
};

/// A reply that has results in it. Only a batch's can have another status than 200.
pub(super) struct Answer {
    pub status: StatusCode,
    pub text: String,
}

impl Answer {
    pub(super) fn data(data: &impl Serialize) -> Self {
        Self::ok([ENVELOPE, r#""auth":null,"data":"#, &to_json(data), "}"].concat())
    }

    pub(super) fn auth(auth: &impl Serialize) -> Self {
        Self::ok([ENVELOPE, r#""data":null,"auth":"#, &to_json(auth), "}"].concat())
    }

    fn ok(text: String) -> Self {
        Self { status: StatusCode::OK, text }
    }
}

/// How each reply starts. Some clients fail on a member that is missing.
pub(super) const ENVELOPE: &str = r#"{"request_id":"","lease_id":"","renewable":false,"lease_duration":0,"wrap_info":null,"warnings":null,"#;

/// Tells the service which codes to put in the audit lines of a route.
pub(super) fn api(route: Route<'_>) -> Api {
    let refusal_code: fn(Reason) -> u16 = match route {
        Route::Read | Route::List => |reason| status_of_read(reason).as_u16(),
        _ => |reason| status(reason).as_u16(),
    };
    Api { success_code: StatusCode::OK.as_u16(), refusal_code }
}

pub(super) fn success(status: StatusCode, reply: Reply) -> Response {
    json_reply(status, Bytes::from_owner(reply))
}

pub(super) fn refusal(route: Route<'_>, refusal: &Refusal) -> Response {
    let status = match route {
        Route::Read | Route::List => status_of_read(refusal.reason),
        _ => status(refusal.reason),
    };
    // Clients know a missing key by a 404 with no message.
    error(status, (status != StatusCode::NOT_FOUND).then(|| message(refusal)).as_deref())
}

pub(super) fn error(status: StatusCode, message: Option<&str>) -> Response {
    json_reply(status, json!({"errors": message.as_slice()}).to_string().into())
}

pub(super) fn json_reply(status: StatusCode, body: Bytes) -> Response {
    let headers = [(header::CONTENT_TYPE, "application/json"), (header::CACHE_CONTROL, "no-store")];
    let mut response = (status, headers, body).into_response();
    if [StatusCode::TOO_MANY_REQUESTS, StatusCode::SERVICE_UNAVAILABLE].contains(&status) {
        response.headers_mut().insert(header::RETRY_AFTER, HeaderValue::from_static("1"));
    }
    response
}

/// Some clients log in again when they read "permission denied".
pub(super) fn message(Refusal { reason, detail, .. }: &Refusal) -> String {
    match status(*reason) {
        StatusCode::FORBIDDEN => format!("permission denied: {reason}: {detail}"),
        _ => format!("{reason}: {detail}"),
    }
}

/// Vault has fewer codes than the native routes.
pub(super) fn status(reason: Reason) -> StatusCode {
    match problem::status(reason) {
        StatusCode::UNAUTHORIZED => StatusCode::FORBIDDEN,
        StatusCode::NOT_FOUND | StatusCode::CONFLICT | StatusCode::GONE => StatusCode::BAD_REQUEST,
        same => same,
    }
}

fn status_of_read(reason: Reason) -> StatusCode {
    if reason == Reason::KeyNotFound { StatusCode::NOT_FOUND } else { status(reason) }
}
