//! How large an operation's inputs may be. The types here cannot hold more, so no API can forget a
//! limit.

use std::ops::Deref;

use serde_json::value::RawValue;
use zeroize::Zeroizing;

use crate::Refusal;

/// At most `LIMIT` bytes. They may be secret, so they are wiped when dropped.
#[derive(Default)]
pub(crate) struct Limited<const LIMIT: usize>(Zeroizing<Vec<u8>>);

/// What is signed or encrypted.
pub(super) type Payload = Limited<MAX_PAYLOAD_BYTES>;
/// Additional authenticated data.
pub(crate) type Aad = Limited<MAX_CLAIMS_BYTES>;
pub(super) type Signature = Limited<MAX_CLAIMS_BYTES>;
/// SHA-512's is the longest.
pub(super) type Digest = Limited<64>;
/// Every TPM takes this much.
pub(super) type Nonce = Limited<32>;

impl<const LIMIT: usize> Limited<LIMIT> {
    /// `field` is what the caller knows these bytes as.
    pub(crate) fn new(field: &str, bytes: Vec<u8>) -> Result<Self, Refusal> {
        let bytes = Zeroizing::new(bytes);
        if bytes.len() > LIMIT { Err(Refusal::too_large(field, LIMIT)) } else { Ok(Self(bytes)) }
    }
}

impl<const LIMIT: usize> Deref for Limited<LIMIT> {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.0
    }
}

/// The claims that a caller wants in a token, as it typed them.
pub(crate) struct Claims<'a>(&'a RawValue);

impl<'a> Claims<'a> {
    pub(crate) fn new(json: &'a RawValue) -> Result<Self, Refusal> {
        match json.get().len() > MAX_CLAIMS_BYTES {
            true => Err(Refusal::too_large("claims", MAX_CLAIMS_BYTES)),
            false => Ok(Self(json)),
        }
    }

    pub(super) fn json(&self) -> &'a RawValue {
        self.0
    }
}

pub(crate) const MAX_BODY_BYTES: usize = MAX_PAYLOAD_BYTES / 3 * 4 + 4 * MAX_CLAIMS_BYTES;
pub(super) const MAX_CLAIMS_BYTES: usize = 64 * 1024;
const MAX_PAYLOAD_BYTES: usize = 10 * 1024 * 1024;
