//! From a module's return codes to what the caller does next.

use cryptoki::error::{Error as CallError, RvError};
use keywright_keys::{Problem, Reason};
use keywright_providers::Error;

use crate::Fault;

/// A failure inside a session. What a return code means depends on how the session is afterwards.
pub(crate) enum Trouble {
    Call(CallError),
    /// A failed decryption. Modules report a bad ciphertext with any code they like.
    Decryption(CallError),
    Known(Fault),
}

impl From<CallError> for Trouble {
    fn from(error: CallError) -> Self {
        Self::Call(error)
    }
}

impl From<Fault> for Trouble {
    fn from(fault: Fault) -> Self {
        Self::Known(fault)
    }
}

impl From<Error> for Trouble {
    fn from(error: Error) -> Self {
        Self::Known(error.into())
    }
}

pub(crate) fn stall(reason: Reason, message: impl Into<String>) -> Error {
    Error::Stall(Problem::new(reason, message))
}

pub(super) fn code(error: &CallError) -> Option<RvError> {
    match error {
        CallError::Pkcs11(code, _) => Some(*code),
        _ => None,
    }
}

/// The function and the code, without the paragraph of the specification that explains it.
pub(super) fn describe(error: &CallError) -> String {
    match error {
        CallError::Pkcs11(code, function) => format!("C_{function:?} gave {code:?}"),
        other => other.to_string(),
    }
}

/// Whether the code says that the session or its token is no more.
pub(super) fn is_gone(error: &CallError) -> bool {
    use RvError::*;
    let gone = [
        DeviceRemoved,
        TokenNotPresent,
        SessionClosed,
        SessionHandleInvalid,
        CryptokiNotInitialized,
    ];
    code(error).is_some_and(|code| gone.contains(&code))
}

/// The error for a code that will come again however often the call is repeated.
pub(super) fn refusal(error: &CallError) -> Option<Error> {
    use RvError::*;
    let (reason, meaning) = match code(error)? {
        DeviceMemory => (Reason::BackendRefused, "the token is full; delete keys from it"),
        PinLocked | PinExpired | UserPinNotInitialized => {
            (Reason::BackendRefused, "the token's security officer must set its PIN")
        }
        TokenWriteProtected | SessionReadOnly => {
            (Reason::BackendRefused, "the token is write-protected")
        }
        ActionProhibited | KeyFunctionNotPermitted | FunctionRejected => {
            (Reason::BackendRefused, "the token's policy or the key's attributes forbid it")
        }
        TemplateIncomplete
        | TemplateInconsistent
        | AttributeTypeInvalid
        | AttributeReadOnly
        | AttributeValueInvalid
        | WrappedKeyInvalid
        | WrappedKeyLenRange => (Reason::BackendRefused, "the token does not take such a key"),
        MechanismInvalid
        | MechanismParamInvalid
        | CurveNotSupported
        | DomainParamsInvalid
        | KeySizeRange
        | FunctionNotSupported => {
            (Reason::UnsupportedAlgorithm, "the token lacks this algorithm or size; choose another")
        }
        // NSS leaves the tag out when it is asked how long a ciphertext will be.
        BufferTooSmall => (
            Reason::UnsupportedAlgorithm,
            "the token misstates the length of this algorithm's result; choose another",
        ),
        DataLenRange => return Some(Error::Rejected("the data is too long for the token".into())),
        _ => return None,
    };
    Some(stall(reason, format!("{meaning} ({})", describe(error))))
}
