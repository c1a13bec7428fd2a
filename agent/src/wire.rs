//! What goes between a caller and an agent: a request, then its reply, each a 32-bit length and
//! that much JSON. Bytes travel as [`Handle`]s, which are zeroized.

use std::io;

use keywright_crds::KeyProviderSpec;
use keywright_devices::{Fault, Health, Identity};
use keywright_keys::{
    KeySpec, Problem, PublicKey, Reason, Timestamp,
    ledger::{Blueprint, Handle, Loss, Made},
    shortened,
};
use keywright_providers::{Error, Sealed};
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use zeroize::Zeroizing;

/// Every version of this format that this release speaks, newest first. Both ends offer all of
/// them in the TLS handshake, which picks the newest that they share. Keep a version here for as
/// long as a release that has no newer one may run beside this one.
pub(crate) const PROTOCOLS: &[&str] = &["keywright-agent/1"];
/// The most data that one use of a key may bring, additional data included.
pub(crate) const MAX_DATA_BYTES: usize = 1024 * 1024;
/// The most devices that one agent offers.
pub(crate) const MAX_DEVICES: usize = 64;
/// Room for the data in base64, and for a KeyProvider's spec.
const MAX_FRAME_BYTES: usize = 2 * MAX_DATA_BYTES;

#[derive(Serialize, Deserialize)]
pub(crate) enum Request {
    /// Asks for the agent's token.
    Introduce,
    /// Answered from memory, so that it waits for no device.
    Inventory,
    Work(Box<Work>),
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Work {
    pub device: String,
    pub spec: KeyProviderSpec,
    pub management_secret: Option<Handle>,
    pub job: Job,
    /// For a job that only the operator may ask for: its token. See [`crate::proof`].
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub proof: Option<Handle>,
}

/// The methods of [`keywright_devices::Device`]. All but `Login` may be repeated.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) enum Job {
    LoginState,
    /// Sent on only if the device still has as many `tries` as when the attempt was recorded.
    Login {
        pin: Handle,
        tries: Option<u8>,
        attempt: Timestamp,
    },
    Create(Blueprint),
    Abandon(Blueprint),
    Adopt(KeySpec, String),
    Import(Blueprint, Made),
    With(Stored, Step),
}

/// A key that a ledger holds.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Stored {
    pub key: Blueprint,
    pub handle: Handle,
    pub public_key: Option<PublicKey>,
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) enum Step {
    Sign(Handle),
    SignDigest(Handle),
    Unwrap(Handle),
    Encrypt { plaintext: Handle, aad: Handle },
    Decrypt { sealed: Parts, aad: Handle },
    Attest(Handle),
    Inspect,
    Restore,
    Destroy,
}

impl Job {
    /// Whether a signer has no need of it.
    pub(crate) fn is_the_operators(&self) -> bool {
        self.is_change() || matches!(self, Self::Adopt(..))
    }

    /// Whether it adds or removes a key, which a card may take minutes over.
    pub(crate) fn is_change(&self) -> bool {
        matches!(
            self,
            Self::Create(_)
                | Self::Import(..)
                | Self::Abandon(_)
                | Self::With(_, Step::Restore | Step::Destroy)
        )
    }
}

#[derive(Serialize, Deserialize)]
pub(crate) enum Reply {
    Token(Zeroizing<String>),
    Inventory(Inventory),
    WantsPin { tries: Option<u8> },
    Done,
    Made(Made),
    Bytes(Handle),
    Sealed(Parts),
    Loss(Option<Loss>),
    Restored(bool),
    Attestation(serde_json::Value),
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Inventory {
    pub devices: Vec<Report>,
    /// Why a driver could not look for devices.
    pub fault: Option<String>,
}

/// What a device's thread last found.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Report {
    pub identity: Identity,
    pub health: Result<Health, String>,
    pub wants_pin: bool,
    /// The time of the last attempt that succeeded, for a caller that missed the reply.
    pub opened_by: Option<Timestamp>,
    /// The [`pin_digest`] of the last PIN that it took.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub opened_with: Option<String>,
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Parts([Handle; 3]);

impl From<Sealed> for Parts {
    fn from(Sealed { iv, ciphertext, tag }: Sealed) -> Self {
        Self([iv, ciphertext, tag].map(Handle::new))
    }
}

impl From<&Parts> for Sealed {
    fn from(parts: &Parts) -> Self {
        let [iv, ciphertext, tag] = parts.0.each_ref().map(|part| part.expose().to_vec());
        Self { iv, ciphertext, tag }
    }
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Failure {
    LoggedOut,
    WrongPin,
    /// The device was not asked at all.
    NotTried(String),
    Retry(String),
    Stall(Reason, String),
    Rejected(String),
}

impl From<Fault> for Failure {
    fn from(fault: Fault) -> Self {
        match fault {
            Fault::LoggedOut => Self::LoggedOut,
            Fault::WrongPin => Self::WrongPin,
            Fault::Other(Error::Stall(problem)) => Self::Stall(problem.reason, problem.message),
            Fault::Other(Error::Rejected(why)) => Self::Rejected(why),
            other => Self::Retry(other.to_string()),
        }
    }
}

impl From<Failure> for Error {
    fn from(failure: Failure) -> Self {
        match failure {
            Failure::LoggedOut | Failure::WrongPin => Self::Retry("the device is locked".into()),
            Failure::NotTried(why) | Failure::Retry(why) => Self::Retry(plain(&why)),
            Failure::Stall(reason, why) => Self::Stall(Problem::new(reason, plain(&why))),
            Failure::Rejected(why) => Self::Rejected(plain(&why)),
        }
    }
}

/// Tells whether two PINs for a device are the same.
pub(crate) fn pin_digest(device: &str, pin: &[u8]) -> String {
    keywright_keys::hex(&*keywright_store::mac(pin, device.as_bytes()))
}

/// An agent's words, made fit for a status, a log or a terminal.
pub(crate) fn plain(text: &str) -> String {
    shortened(text, 500).replace(char::is_control, " ")
}

pub(crate) async fn send(
    stream: &mut (impl AsyncWrite + Unpin),
    message: &impl Serialize,
) -> io::Result<()> {
    // Most messages fit, so that growing leaves no copy of a PIN.
    let mut frame = Zeroizing::new(Vec::with_capacity(8192));
    frame.extend([0; 4]);
    serde_json::to_writer(&mut *frame, message)?;
    let length = within_limit(frame.len() - 4)? as u32;
    frame[..4].copy_from_slice(&length.to_be_bytes());
    stream.write_all(&frame).await?;
    stream.flush().await
}

pub(crate) async fn receive<T: DeserializeOwned>(
    stream: &mut (impl AsyncRead + Unpin),
) -> io::Result<T> {
    let mut frame = Zeroizing::new(vec![0; within_limit(stream.read_u32().await? as usize)?]);
    stream.read_exact(&mut frame).await?;
    // The parser's own words may quote a secret.
    serde_json::from_slice(&frame).map_err(|_| {
        let words = "a message cannot be read, so a later release may have sent it; upgrade the \
                     agents, the operator and the signer to one release";
        io::Error::new(io::ErrorKind::InvalidData, words)
    })
}

fn within_limit(length: usize) -> io::Result<usize> {
    match length <= MAX_FRAME_BYTES {
        true => Ok(length),
        false => Err(io::Error::other(format!("a message is over {MAX_FRAME_BYTES} bytes"))),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn the_largest_data_fits_and_a_larger_frame_is_refused_by_its_length_alone() {
        let (mut frame, data) = (Vec::new(), Handle::new(vec![0xff; MAX_DATA_BYTES]));
        send(&mut frame, &data).await.unwrap();
        assert_eq!(receive::<Handle>(&mut &frame[..]).await.unwrap(), data);

        let error = receive::<Handle>(&mut &[0, 0x20, 0, 1][..]).await.unwrap_err();
        assert_eq!(error.to_string(), "a message is over 2097152 bytes");
        assert!(send(&mut frame, &[data.clone(), data]).await.is_err());
    }

    #[tokio::test]
    async fn an_unreadable_message_is_not_quoted() {
        let error = receive::<Request>(&mut &b"\0\0\0\x08\"123456\""[..]).await.err().unwrap();
        assert!(!error.to_string().contains("123456"), "{error}");
    }
}
