//! Errors, as RFC 9457.

use std::time::Duration;

use axum::{
    http::{HeaderValue, StatusCode, header},
    response::{IntoResponse, Response},
};
use keywright_keys::{Problem, shortened};
use serde_json::json;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Refusal {
    pub status: StatusCode,
    /// What programs match on.
    pub reason: String,
    pub detail: String,
}

impl Refusal {
    pub(crate) fn new(
        status: StatusCode,
        reason: impl ToString,
        detail: impl Into<String>,
    ) -> Self {
        Self { status, reason: reason.to_string(), detail: detail.into() }
    }

    pub(crate) fn invalid(detail: impl Into<String>) -> Self {
        Self::new(StatusCode::BAD_REQUEST, "InvalidRequest", detail)
    }

    pub(crate) fn unfit_body(error: impl ToString) -> Self {
        let why = shortened(&error.to_string(), 300);
        Self::invalid(format!("the body does not fit this route: {why}"))
    }

    pub(crate) fn late_body(deadline: Duration) -> Self {
        let detail = format!("the body was not read within {}s", deadline.as_secs());
        Self::new(StatusCode::REQUEST_TIMEOUT, "Timeout", detail)
    }

    pub(crate) fn not_found(detail: impl Into<String>) -> Self {
        Self::new(StatusCode::NOT_FOUND, "KeyNotFound", detail)
    }

    pub(crate) fn no_route() -> Self {
        Self::new(StatusCode::NOT_FOUND, "NoSuchRoute", "there is no such route")
    }

    pub(crate) fn too_large(what: &str, limit: usize) -> Self {
        Self::new(
            StatusCode::PAYLOAD_TOO_LARGE,
            "TooLarge",
            format!("{what} is over the limit of {limit} bytes"),
        )
    }

    pub(crate) fn unavailable(reason: &str, detail: impl Into<String>) -> Self {
        Self::new(StatusCode::SERVICE_UNAVAILABLE, reason, detail)
    }

    pub(crate) fn rate_limited(detail: impl Into<String>) -> Self {
        Self::new(StatusCode::TOO_MANY_REQUESTS, "RateLimited", detail)
    }
}

impl From<Problem> for Refusal {
    fn from(problem: Problem) -> Self {
        Self::new(StatusCode::BAD_REQUEST, problem.reason, problem.message)
    }
}

impl From<keywright_providers::Error> for Refusal {
    fn from(error: keywright_providers::Error) -> Self {
        match error {
            keywright_providers::Error::Rejected(why) => Self::invalid(why),
            other => Self::unavailable("BackendUnavailable", other.to_string()),
        }
    }
}

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        let Self { status, reason, detail } = self;
        let body = json!({"type": "about:blank", "title": status.canonical_reason(), "status": status.as_u16(), "reason": reason, "detail": detail});
        let mut response =
            (status, [(header::CONTENT_TYPE, "application/problem+json")], body.to_string())
                .into_response();
        let advice = match status {
            StatusCode::UNAUTHORIZED => Some((header::WWW_AUTHENTICATE, "Bearer")),
            StatusCode::TOO_MANY_REQUESTS | StatusCode::SERVICE_UNAVAILABLE => {
                Some((header::RETRY_AFTER, "1"))
            }
            _ => None,
        };
        response
            .headers_mut()
            .extend(advice.map(|(name, value)| (name, HeaderValue::from_static(value))));
        response
    }
}
