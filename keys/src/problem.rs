//! A problem to show to a user: a reason for scripts to match, and a message that names the fix.

use std::fmt;

/// Something a person should know about, worded the same in refusals, conditions and events.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{reason}: {message}")]
pub struct Problem {
    /// What scripts match on.
    pub reason: Reason,
    /// What is wrong, and the fix.
    pub message: String,
}

impl Problem {
    /// Pairs a reason with its message.
    pub fn new(reason: Reason, message: impl Into<String>) -> Self {
        Self { reason, message: message.into() }
    }

    /// Puts the path of the offending field before the message.
    pub fn at(self, field: impl fmt::Display) -> Self {
        Self::new(self.reason, format!("{field}: {}", self.message))
    }
}

/// Every reason that Keywright reports. Each is explained in `docs/conditions.md`.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, serde::Serialize, serde::Deserialize,
)]
#[allow(missing_docs)]
pub enum Reason {
    KeyIDTooLong,
    InvalidKeyIDFormat,
    InvalidBackendType,
    InvalidKeyName,
    BackendMismatch,
    DuplicateKeyID,
    KeyNotFound,
    InvalidSpec,
    InvalidDuration,
    InvalidAnnotation,
    UnsupportedAlgorithm,
    UnsupportedBackend,
    ProviderNotFound,
    ProviderNotAllowed,
    BackendUnavailable,
    BackendRefused,
    CredentialsNotFound,
    DeviceUnreachable,
    PinRefused,
    PinWithheld,
    WrongAccount,
    KeyLost,
    NotAdoptable,
    SlotsFull,
    ProviderInUse,
    InvalidKek,
    WrongPassphrase,
    KekCycle,
    KekUnavailable,
    KekRevoked,
    KekExposed,
    KekInUse,
    KeksRemoved,
    KeyringUnreadable,
    Resealing,
    ImportNotFound,
    InvalidKey,
    KeyMismatch,
    WeakKey,
    PasswordRequired,
    WrongPassword,
    KeyRevoked,
    ImportIgnored,
    ImportExportDisabled,
    ExportConflict,
    ExportFailed,
    Creating,
    Destroying,
    Deleting,
    Expired,
    NoValidVersion,
    RotationDisabled,
    RotationBlocked,
    SlowRotation,
    LedgerMissing,
    LedgerUnreadable,
    LedgerFull,
    EarlierLedgerExists,
    AwaitingClaim,
    HistoryMissing,
    HistoryUnreadable,
    TenantMismatch,
    RetentionTooShort,
    NoUsableKey,
    DuplicateKid,
    MixedKeyTypes,
    TooManyKeys,
    ConfigMapConflict,
    PublishFailed,
    CopyUnwritable,
    UnionIncomplete,
    ApiError,
    ClockSkewed,
    NamespaceFull,
    DataWillExpire,
    SettingIgnored,
    SignsEarly,
    SharedKid,
    KeyIDReused,
    AwaitingCertificate,
    CertificateExpiring,
    InvalidCertificate,
    NoCertificate,
    IssuerNotURL,
    SecretInDoubt,
    StrayWhiteSpace,
    StoreNotFound,
    StoreNotAllowed,
    StoreUnavailable,
    StoreRefused,
    StoreUnsafe,
    StoreConflict,
    StoreInUse,
    PeerSilent,
    IdentityUnreadable,
    PolicyViolation,
    KeyStillInSecret,
    AlgorithmChanges,
    DestroyHeld,
    KeyWornOut,
    AwaitingRename,
    RenameConflict,
    RenameSourceNotFound,
    AboveQuota,
    KekOnOneDevice,
    PinUntried,
}

impl fmt::Display for Reason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(self, f)
    }
}

/// A user's text made fit for a message: quoted, escaped and cut to 80 characters.
pub fn quoted(text: &str) -> String {
    let mut shown: String = text.chars().take(80).collect();
    if shown.len() < text.len() {
        shown.push('…');
    }
    format!("{shown:?}")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quoted_text_cannot_steer_a_terminal_or_flood_a_log() {
        assert_eq!(quoted("a\n\u{1b}[2J"), r#""a\n\u{1b}[2J""#);
        assert_eq!(quoted(&"é".repeat(500)).chars().count(), 83);
    }
}
