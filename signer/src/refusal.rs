//! Why the signer turns a request down. Each API decides how to show a [`Refusal`] to its clients.

use std::{fmt, sync::Arc, time::Duration};

use keywright_keys::{Problem, shortened, usage::Unusable};

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Refusal {
    pub reason: Reason,
    /// For people: what is wrong, and how to fix it.
    pub detail: String,
    /// The version that has refused.
    pub key_id: Option<Arc<str>>,
}

/// What programs match on. A variant's name appears in replies and audit lines, so it must stay.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Reason {
    // The caller.
    Unauthenticated,
    LoginFailed,
    ChallengeSpent,
    Forbidden,
    RateLimited,

    // The request.
    InvalidRequest,
    /// A value that `keywright_keys` cannot parse. It is shown as that crate's reason.
    InvalidValue(keywright_keys::Reason),
    TooLarge,
    Timeout,
    ClaimNotAllowed,
    LifetimeTooLong,
    ScopeNotAllowed,
    AudienceNotAllowed,
    UnsupportedGrant,
    Malformed,
    Undecryptable,
    AadRequired,

    // The key.
    KeyNotFound,
    NoFittingKey,
    AmbiguousKey,
    UnknownKid,
    NotActive,
    NotExported,
    NotYetValid,
    Disabled,
    Expired,
    Revoked,

    // The signer, or something that it depends on. The same request may succeed later.
    NoUsableKey,
    BackendUnavailable,
    AuthUnavailable,
    AuditUnavailable,
    SignerStale,
}

impl Refusal {
    pub(crate) fn new(reason: Reason, detail: impl Into<String>) -> Self {
        Self { reason, detail: detail.into(), key_id: None }
    }

    /// Names the version, in the words too, since Vault's clients see only those.
    pub(crate) fn by(self, key_id: &Arc<str>) -> Self {
        Self { detail: format!("{} ({key_id})", self.detail), key_id: Some(key_id.clone()), ..self }
    }

    pub(crate) fn invalid(detail: impl Into<String>) -> Self {
        Self::new(Reason::InvalidRequest, detail)
    }

    pub(crate) fn unfit_body(error: impl ToString) -> Self {
        let why = shortened(&error.to_string(), 300);
        Self::invalid(format!("the body does not fit this route: {why}"))
    }

    pub(crate) fn late_body(deadline: Duration) -> Self {
        Self::new(Reason::Timeout, format!("the body was not read within {}s", deadline.as_secs()))
    }

    pub(crate) fn not_found(detail: impl Into<String>) -> Self {
        Self::new(Reason::KeyNotFound, detail)
    }

    pub(crate) fn too_large(what: &str, limit: usize) -> Self {
        Self::new(Reason::TooLarge, format!("{what} is over the limit of {limit} bytes"))
    }

    pub(crate) fn rate_limited(detail: impl Into<String>) -> Self {
        Self::new(Reason::RateLimited, detail)
    }
}

impl From<Problem> for Refusal {
    fn from(problem: Problem) -> Self {
        Self::new(Reason::InvalidValue(problem.reason), problem.message)
    }
}

impl From<Unusable> for Refusal {
    fn from(why: Unusable) -> Self {
        let reason = match why {
            Unusable::NoneFits { .. } => Reason::NoFittingKey,
            Unusable::Ambiguous(_) => Reason::AmbiguousKey,
            Unusable::NotActive => Reason::NotActive,
            Unusable::Expired => Reason::Expired,
            _ => Reason::NoUsableKey,
        };
        Self::new(reason, why.to_string())
    }
}

impl From<keywright_providers::Error> for Refusal {
    fn from(error: keywright_providers::Error) -> Self {
        match error {
            keywright_providers::Error::Rejected(why) => Self::invalid(why),
            other => Self::new(Reason::BackendUnavailable, other.to_string()),
        }
    }
}

impl fmt::Display for Reason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::InvalidValue(reason) => fmt::Display::fmt(reason, f),
            other => fmt::Debug::fmt(other, f),
        }
    }
}
