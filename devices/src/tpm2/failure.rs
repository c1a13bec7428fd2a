//! What the TPM's response codes mean for a caller.

use keywright_keys::Reason;
use keywright_providers::Error;
use tss_esapi::constants::{Tss2ResponseCode, Tss2ResponseCodeKind as Kind};

use crate::{Fault, raw::stall};

/// Why a step failed. The library's errors stay as they are until the last, to be matched on.
#[derive(Debug)]
pub(super) enum Failure {
    Library(tss_esapi::Error),
    Known(Fault),
}

impl Failure {
    /// The response code, if the TPM itself gave one.
    pub(super) fn kind(&self) -> Option<Kind> {
        self.response().filter(|(_, layer)| TPM_LAYERS.contains(layer))?.0.kind()
    }

    /// Whether the TPM found fault with one of the command's parameters, or with its password.
    pub(super) fn is_refusal(&self) -> bool {
        self.kind().is_some()
            && matches!(self.response(), Some((Tss2ResponseCode::FormatOne(_), _)))
    }

    pub(super) fn into_fault(self, tcti: &str) -> Fault {
        let (kind, is_refusal) = (self.kind(), self.is_refusal());
        let is_cut_off = self.response().is_some_and(|(_, layer)| layer == TCTI_LAYER);
        match self {
            Self::Known(fault) => fault,
            Self::Library(_) if is_cut_off || kind == Some(Kind::Initialize) => {
                Fault::Absent(format!(
                    "the TPM at {tcti} does not answer; check that it is there and that the agent \
                     may open it"
                ))
            }
            Self::Library(error) if is_refusal => {
                stall(Reason::BackendRefused, format!("the TPM refuses: {error}"))
            }
            Self::Library(error) => Error::Retry(format!("the TPM failed: {error}")).into(),
        }
    }

    fn response(&self) -> Option<(Tss2ResponseCode, u32)> {
        let Self::Library(tss_esapi::Error::Tss2Error(code)) = self else { return None };
        let number = match code {
            Tss2ResponseCode::FormatZero(code) => code.0,
            Tss2ResponseCode::FormatOne(code) => code.0,
            Tss2ResponseCode::Success => 0,
        };
        Some((*code, number >> 16))
    }
}

impl From<tss_esapi::Error> for Failure {
    fn from(error: tss_esapi::Error) -> Self {
        Self::Library(error)
    }
}

impl From<Fault> for Failure {
    fn from(fault: Fault) -> Self {
        Self::Known(fault)
    }
}

const TCTI_LAYER: u32 = 10;
/// The chip, and a resource manager that answers in its name.
const TPM_LAYERS: [u32; 3] = [0, 11, 12];
