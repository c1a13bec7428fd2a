//! Why a call has failed.

use std::time::Duration;

use http::{StatusCode, header, response::Parts};
use serde_json::Value;

/// It never holds a token, a key or a plaintext.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The signer has answered with an error.
    #[error(transparent)]
    Refused(Refusal),
    /// No answer came.
    #[error("cannot reach the signer: {0}")]
    Unreachable(String),
    /// The answer is not what this route gives.
    #[error("the signer's reply cannot be read; is the URL a Keywright signer's?")]
    Garbled,
    /// A file, a setting or an argument is at fault.
    #[error("{0}")]
    Setup(String),
}

/// The signer's answer that is not a success.
#[derive(Debug, thiserror::Error)]
#[error("{reason}: {detail}")]
#[non_exhaustive]
pub struct Refusal {
    /// The HTTP status.
    pub status: StatusCode,
    /// The signer's word for it, such as `Revoked`. [`Refusal::kind`] sorts these.
    pub reason: String,
    /// For people: what is wrong, and how to fix it.
    pub detail: String,
    /// How long the signer asks the caller to wait.
    pub retry_after: Option<Duration>,
}

/// What a caller can do about a refusal.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Kind {
    /// The token is missing, has expired or is for another audience.
    Unauthenticated,
    /// RBAC does not allow it.
    Forbidden,
    /// There is no such object or version.
    NotFound,
    /// The version has been replaced. Pin the key again.
    NotActive,
    /// The version is disabled, and can be enabled again.
    Disabled,
    /// The version is revoked.
    Revoked,
    /// The version has expired.
    Expired,
    /// The ciphertext was altered, or is for another key or another `aad`.
    Undecryptable,
    /// The caller is over a limit. It may try again.
    RateLimited,
    /// The signer or its backend cannot serve now. The caller may try again.
    Unavailable,
    /// Anything else: the request is at fault.
    Invalid,
}

impl Error {
    /// The kind of a refusal. Other errors have none.
    pub fn kind(&self) -> Option<Kind> {
        match self {
            Self::Refused(refusal) => Some(refusal.kind()),
            _ => None,
        }
    }

    /// Whether the same request may succeed later.
    pub fn is_temporary(&self) -> bool {
        match self {
            Self::Refused(refusal) => refusal.is_temporary(),
            other => matches!(other, Self::Unreachable(_)),
        }
    }
}

impl Refusal {
    /// What a caller can do about it.
    pub fn kind(&self) -> Kind {
        match (self.status.as_u16(), self.reason.as_str()) {
            (401, _) => Kind::Unauthenticated,
            (403, _) | (_, "unauthorized_client") => Kind::Forbidden,
            (429, _) => Kind::RateLimited,
            (502..=504, _) => Kind::Unavailable,
            (_, "KeyNotFound") | (404, "invalid_request") => Kind::NotFound,
            (_, "NotActive") => Kind::NotActive,
            (_, "Disabled") => Kind::Disabled,
            (_, "Revoked") => Kind::Revoked,
            (_, "Expired") => Kind::Expired,
            (_, "Malformed" | "Undecryptable" | "UnknownKid") => Kind::Undecryptable,
            _ => Kind::Invalid,
        }
    }

    pub(crate) fn is_temporary(&self) -> bool {
        matches!(self.kind(), Kind::RateLimited | Kind::Unavailable)
    }

    /// The body may be a proxy's, and not the signer's.
    pub(crate) fn read(head: &Parts, body: &str) -> Self {
        let problem: Value = serde_json::from_str(body).unwrap_or_default();
        let first = |names: &[&str]| names.iter().find_map(|name| problem[name].as_str());
        let detail = first(&["detail", "error_description", "message"]);
        let seconds = |value: &http::HeaderValue| value.to_str().ok()?.parse().ok();
        Self {
            status: head.status,
            reason: first(&["reason", "error"]).unwrap_or(head.status.as_str()).to_owned(),
            detail: detail.map_or_else(|| body.chars().take(300).collect(), str::to_owned),
            retry_after: (head.headers.get(header::RETRY_AFTER).and_then(seconds))
                .map(Duration::from_secs),
        }
    }
}
