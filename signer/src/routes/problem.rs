//! Error replies in the form of RFC 9457, and the status code of each reason.

use std::sync::Arc;

use axum::{
    http::{HeaderValue, StatusCode, header},
    response::{IntoResponse, Response},
};
use serde_json::json;

use crate::{Reason, Refusal, service::Api};

/// Tells the service which codes to put in the audit lines of these routes.
pub(super) const API: Api =
    Api { success_code: StatusCode::OK.as_u16(), refusal_code: |reason| status(reason).as_u16() };

pub(super) struct ProblemReply {
    status: StatusCode,
    reason: String,
    detail: String,
    key_id: Option<Arc<str>>,
}

impl ProblemReply {
    pub(super) fn no_route() -> Self {
        let (reason, detail) = ("NoSuchRoute".into(), "there is no such route".into());
        Self { status: StatusCode::NOT_FOUND, reason, detail, key_id: None }
    }

    pub(super) fn wrong_method() -> Self {
        let (reason, detail) =
            ("MethodNotAllowed".into(), "this route takes another method".into());
        Self { status: StatusCode::METHOD_NOT_ALLOWED, reason, detail, key_id: None }
    }
}

impl From<Refusal> for ProblemReply {
    fn from(Refusal { reason, detail, key_id }: Refusal) -> Self {
        Self { status: status(reason), reason: reason.to_string(), detail, key_id }
    }
}

impl IntoResponse for ProblemReply {
    fn into_response(self) -> Response {
        let Self { status, reason, detail, key_id } = self;
        let mut body = json!({
            "type": "about:blank",
            "title": status.canonical_reason(),
            "status": status.as_u16(),
            "reason": reason,
            "detail": detail,
        });
        if let Some(key_id) = key_id {
            body["keyID"] = json!(key_id);
        }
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

pub(super) fn status(reason: Reason) -> StatusCode {
    use Reason::*;
    match reason {
        InvalidRequest | InvalidValue(_) | ClaimNotAllowed | LifetimeTooLong | Malformed
        | Undecryptable | NoFittingKey | AmbiguousKey | UnknownKid | NotYetValid | AadRequired
        | ScopeNotAllowed | AudienceNotAllowed | UnsupportedGrant => StatusCode::BAD_REQUEST,
        Unauthenticated | LoginFailed | ChallengeSpent => StatusCode::UNAUTHORIZED,
        Forbidden | NotExported => StatusCode::FORBIDDEN,
        KeyNotFound => StatusCode::NOT_FOUND,
        Timeout => StatusCode::REQUEST_TIMEOUT,
        NotActive => StatusCode::CONFLICT,
        Disabled | Expired | Revoked => StatusCode::GONE,
        TooLarge => StatusCode::PAYLOAD_TOO_LARGE,
        RateLimited => StatusCode::TOO_MANY_REQUESTS,
        NoUsableKey | BackendUnavailable | AuthUnavailable | AuditUnavailable | SignerStale => {
            StatusCode::SERVICE_UNAVAILABLE
        }
    }
}
