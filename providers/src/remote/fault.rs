use std::time::Duration;

use keywright_keys::{Problem, Reason, shortened};

use crate::Error;

/// Why a call to a service failed.
#[derive(Clone, Debug)]
pub(crate) enum Fault {
    /// There was no answer, or the service is at fault. A change may have happened all the same.
    Down(String),
    /// The service asks for fewer calls.
    Throttled(String),
    /// The credentials are wrong, or lack a permission.
    Denied(String),
    /// The service itself says that it has no such key. A bare 404 is not that.
    NotFound(String),
    /// The service does not take the request's content.
    Invalid(String),
    /// The request is sound, and the state of things forbids it.
    Refused(String),
    /// The service is still at work.
    Pending(String),
    /// It has been judged already.
    Known(Error),
}

impl Fault {
    /// What an HTTP status means, where the service says nothing more precise.
    pub(crate) fn of_status(status: u16, words: &str) -> Self {
        let words = format!("{words} (HTTP {status})");
        match status {
            400 | 413 => Self::Invalid(words),
            401 | 403 => Self::Denied(words),
            429 => Self::Throttled(words),
            408 | 412 | 500.. => Self::Down(words),
            _ => Self::Refused(words),
        }
    }

    /// The last cause of an error, which is the one that says what happened.
    pub(crate) fn cause(mut error: &(dyn std::error::Error + 'static)) -> String {
        while let Some(deeper) = error.source() {
            error = deeper;
        }
        error.to_string()
    }

    /// For a library's error that came with no answer. It may wrap one of our own.
    pub(crate) fn beneath(error: &(dyn std::error::Error + 'static)) -> Self {
        let mut chain = std::iter::successors(Some(error), |error| error.source());
        match chain.find_map(|error| error.downcast_ref::<Carried>()) {
            Some(Carried(fault)) => fault.clone(),
            None => Self::Down(Self::cause(error)),
        }
    }

    /// The reply lacks something that the service's API promises.
    pub(crate) fn garbled(what: &str) -> Self {
        Self::Down(format!("its reply has no valid {what}"))
    }

    pub(crate) fn stall(reason: Reason, message: impl Into<String>) -> Self {
        Problem::new(reason, message).into()
    }
}

/// A fault on its way through a vendor's library.
#[derive(Debug, thiserror::Error)]
#[error("{}", Error::from(.0.clone()))]
pub(crate) struct Carried(pub Fault);

impl From<Error> for Fault {
    fn from(error: Error) -> Self {
        Self::Known(error)
    }
}

impl From<Problem> for Fault {
    fn from(problem: Problem) -> Self {
        Self::Known(Error::Stall(problem))
    }
}

impl From<Fault> for Error {
    fn from(fault: Fault) -> Self {
        let refused = |message| Self::Stall(Problem::new(Reason::BackendRefused, message));
        match fault {
            Fault::Down(words) => {
                Self::Retry(format!("the backend is unavailable: {}", line(&words)))
            }
            Fault::Throttled(words) => Self::Retry(format!(
                "the backend throttles calls: {}; lower the KeyProvider's limits or raise the \
                 quota",
                line(&words)
            )),
            // A new key may not have reached all of a service's servers yet.
            Fault::NotFound(words) => {
                Self::Retry(format!("the backend does not find the key: {}", line(&words)))
            }
            Fault::Denied(words) => refused(format!(
                "the backend denies access: {}; check the KeyProvider's credentials and their \
                 permissions",
                line(&words)
            )),
            Fault::Invalid(words) | Fault::Refused(words) => {
                refused(format!("the backend refuses: {}", line(&words)))
            }
            Fault::Pending(why) => Self::Wait { after: Duration::from_millis(500), why },
            Fault::Known(error) => error,
        }
    }
}

/// A service's words, fit for a condition or a log.
pub(crate) fn line(words: &str) -> String {
    let parts = words.split(|c: char| c.is_whitespace() || c.is_control());
    shortened(&parts.filter(|part| !part.is_empty()).collect::<Vec<_>>().join(" "), 500)
}
