//! The operations that a caller can be allowed, and the RBAC permission that each takes.

use super::limits::{MAX_BODY_BYTES, MAX_CLAIMS_BYTES};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Operation {
    SignToken,
    SignPayload,
    VerifyToken,
    Encrypt,
    Decrypt,
    Rewrap,
    Sign,
    Verify,
    Mac,
    VerifyMac,
    Attest,
    PublicKey,
    Random,
}

impl Operation {
    /// In metrics and audit lines, and for RBAC.
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::SignToken => "signingprofiles/sign",
            Self::SignPayload => "signingprofiles/sign-payload",
            Self::VerifyToken => "signingprofiles/verify",
            Self::Encrypt => "keyobjects/encrypt",
            Self::Decrypt => "keyobjects/decrypt",
            Self::Rewrap => "keyobjects/rewrap",
            Self::Sign => "keyobjects/sign",
            Self::Verify => "keyobjects/verify",
            Self::Mac => "keyobjects/mac",
            Self::VerifyMac => "keyobjects/verify-mac",
            Self::Attest => "keyobjects/attest",
            Self::PublicKey => "keyobjects",
            Self::Random => "random",
        }
    }

    /// The verb, resource and subresource that RBAC is asked about.
    pub(crate) fn permission(self) -> (&'static str, &'static str, Option<&'static str>) {
        self.name().split_once('/').map_or(("get", self.name(), None), |(resource, subresource)| {
            ("create", resource, Some(subresource))
        })
    }

    /// An operation that uses no key has no object, and needs no permission and no current view.
    pub(super) fn uses_keys(self) -> bool {
        self != Self::Random
    }

    pub(super) fn is_on_key_object(self) -> bool {
        self.permission().1 == "keyobjects"
    }

    /// Room for the largest contents in base64url, and for what comes with them.
    pub(super) fn body_limit(self) -> usize {
        match self {
            Self::PublicKey | Self::Random => 0,
            Self::SignToken | Self::VerifyToken | Self::Attest => 2 * MAX_CLAIMS_BYTES,
            _ => MAX_BODY_BYTES,
        }
    }
}
