//! The operations that a caller can be allowed, and the RBAC permission that each takes.

use super::limits::{MAX_BODY_BYTES, MAX_CLAIMS_BYTES};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Operation {
    SignToken,
    IssueToken,
    SignPayload,
    VerifyToken,
    Encrypt,
    Decrypt,
    Rewrap,
    DataKey,
    Unwrap,
    Sign,
    Verify,
    Mac,
    VerifyMac,
    Attest,
    Export,
    PublicKey,
    Versions,
    Ledger,
    Usage,
    List,
    Random,
    Identify,
}

impl Operation {
    /// In metrics and audit lines.
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::SignToken => "signingprofiles/sign",
            Self::IssueToken => "signingprofiles/token",
            Self::Export => "keyobjects/export",
            Self::SignPayload => "signingprofiles/sign-payload",
            Self::VerifyToken => "signingprofiles/verify",
            Self::Encrypt => "keyobjects/encrypt",
            Self::Decrypt => "keyobjects/decrypt",
            Self::Rewrap => "keyobjects/rewrap",
            Self::DataKey => "keyobjects/datakey",
            Self::Unwrap => "keyobjects/unwrap",
            Self::Sign => "keyobjects/sign",
            Self::Verify => "keyobjects/verify",
            Self::Mac => "keyobjects/mac",
            Self::VerifyMac => "keyobjects/verify-mac",
            Self::Attest => "keyobjects/attest",
            Self::PublicKey => "keyobjects",
            Self::Versions => "keyobjects/versions",
            Self::Ledger => "keyobjects/ledger",
            Self::Usage => "keyobjects/usage",
            Self::List => "keyobjects/list",
            Self::Random => "random",
            Self::Identify => "identity",
        }
    }

    /// The verb and the resource that RBAC must allow. For most, the resource is the name.
    pub(crate) fn permission(self) -> (&'static str, &'static str) {
        match self {
            Self::PublicKey | Self::Versions | Self::Ledger | Self::Usage => ("get", "keyobjects"),
            Self::List => ("list", "keyobjects"),
            Self::DataKey => Self::Encrypt.permission(),
            Self::Unwrap => Self::Decrypt.permission(),
            _ => ("create", self.name()),
        }
    }

    /// An operation that uses no key has no object, and needs no permission and no current view.
    pub(super) fn uses_keys(self) -> bool {
        !matches!(self, Self::Random | Self::Identify)
    }

    pub(super) fn is_on_key_object(self) -> bool {
        self.name().starts_with("keyobjects")
    }

    /// Room for the largest contents in base64url, and for what comes with them.
    pub(super) fn body_limit(self) -> usize {
        match self {
            Self::PublicKey
            | Self::Ledger
            | Self::Usage
            | Self::List
            | Self::Random
            | Self::IssueToken => 0,
            Self::Versions | Self::Identify | Self::Export => 4096,
            Self::SignToken | Self::VerifyToken | Self::Attest | Self::DataKey | Self::Unwrap => {
                2 * MAX_CLAIMS_BYTES
            }
            _ => MAX_BODY_BYTES,
        }
    }
}
