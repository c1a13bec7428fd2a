//! A user's request to revoke a version, and what is recorded once it is granted.

use std::fmt;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use crate::{Problem, Reason, quoted};

/// An entry of `spec.revoke` or of the `keywright.dev/revoke` annotation.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct RevokeRequest {
    /// A version's id, or any kid that it is published under.
    pub kid: String,
    /// Why.
    #[serde(default)]
    pub reason: RevocationReason,
}

impl RevokeRequest {
    /// The kid without the white space that copying and pasting adds.
    pub fn target(&self) -> &str {
        self.kid.trim()
    }

    /// The warning for requests that name no known version.
    pub fn unmatched(kids: &[String]) -> Option<Problem> {
        let others =
            if kids.len() > 1 { format!(" and {} more", kids.len() - 1) } else { String::new() };
        let message = format!(
            "nothing is revoked for {}{others}: no version has that name; use an id from \
             status.versions or a kid from the JWKS",
            quoted(kids.first()?)
        );
        Some(Problem::new(Reason::KeyNotFound, message))
    }

    /// The record of this request being granted.
    pub fn granted(&self, at: Timestamp) -> Revocation {
        Revocation { reason: self.reason, at, requested_as: self.target().to_owned() }
    }
}

/// The record that a version is revoked.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Revocation {
    /// Why.
    pub reason: RevocationReason,
    /// When.
    pub at: Timestamp,
    /// The name in the request, which still matches once the profile that gave it is gone.
    pub requested_as: String,
}

/// Why a version is revoked.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum RevocationReason {
    /// Someone else may have the key.
    Compromised,
    /// Another key has taken its place.
    Superseded,
    /// No reason was given.
    #[default]
    Unspecified,
}

impl fmt::Display for RevocationReason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&format!("{self:?}").to_ascii_lowercase())
    }
}
