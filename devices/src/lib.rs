//! Drivers for the key devices of a node. Every call blocks: the agent gives each device a thread.

mod drivers;
#[cfg(any(feature = "pkcs11", feature = "yubikey"))]
mod oaep;
#[cfg(any(feature = "pkcs11", feature = "yubikey"))]
mod pkcs1;
#[cfg(feature = "pkcs11")]
pub mod pkcs11;
#[cfg(any(feature = "tpm2", feature = "yubikey"))]
mod raw;
pub mod smartcardhsm;
#[cfg(feature = "tpm2")]
pub mod tpm2;
#[cfg(feature = "yubikey")]
pub mod yubikey;

use keywright_crds::KeyProviderSpec;
use keywright_keys::{
    Algorithm, Backend, KeySpec, PublicKey,
    ledger::{Blueprint, Handle, Loss, Made},
};
use keywright_providers::{Error, Sealed};
use zeroize::Zeroizing;

pub use drivers::drivers;

/// Finds the devices of one backend.
pub trait Driver: Send {
    /// The devices that are there now, but for those whose id is `known`. It sends no secret, and
    /// does not wait for a device that is busy.
    fn discover(&mut self, known: &[String]) -> Result<Vec<Box<dyn Device>>, Error>;
}

/// What a device says of itself without a login. It never changes.
#[derive(Clone, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct Identity {
    /// The backend that it serves.
    pub backend: Backend,
    /// The same from any node and after any restart, and different for any other device.
    pub id: String,
    /// Its serial number, if it has one.
    pub serial: Option<String>,
    /// The PKCS#11 module that reaches it, by its name in the allowlist.
    pub module: Option<String>,
    /// Its token label.
    pub label: Option<String>,
    /// Maker, model and firmware, for people.
    pub model: String,
    /// What it can make.
    pub algorithms: Vec<Algorithm>,
}

/// How a device is, by what costs no try.
#[derive(Clone, Debug, Default, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct Health {
    /// Facts for the KeyProvider's status, such as a DKEK's check value.
    pub details: std::collections::BTreeMap<String, String>,
}

/// Whether a login is needed, and what a wrong one would leave.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Login {
    /// The device is open, or has no PIN.
    NotNeeded,
    /// It wants its PIN.
    Needed {
        /// The tries that are left, if the device tells.
        tries: Option<u8>,
    },
}

/// Why a device did not do as asked.
#[derive(Debug, thiserror::Error)]
pub enum Fault {
    /// It has forgotten its login. A driver never sends a PIN again by itself.
    #[error("the device wants its PIN")]
    LoggedOut,
    /// It said that the PIN is wrong.
    #[error("the device refused the PIN")]
    WrongPin,
    /// It is unplugged, or its daemon is down. The next call connects again.
    #[error("{0}")]
    Absent(String),
    /// Anything else.
    #[error(transparent)]
    Other(#[from] Error),
}

impl From<Fault> for Error {
    fn from(fault: Fault) -> Self {
        match fault {
            Fault::Other(error) => error,
            fault => Self::Retry(fault.to_string()),
        }
    }
}

/// What a caller brings to each request.
#[derive(Clone, Copy)]
pub struct Access<'a> {
    /// The KeyProvider's spec.
    pub spec: &'a KeyProviderSpec,
    /// A YubiKey's management key, or a TPM's owner password. Neither has a count of tries.
    pub management_secret: Option<&'a [u8]>,
}

/// A key that a ledger holds.
#[derive(Clone, Copy)]
pub struct Held<'a> {
    /// What it was made as.
    pub key: &'a Blueprint,
    /// What `create`, `adopt` or `import` gave.
    pub handle: &'a Handle,
    /// A symmetric key has none.
    pub public_key: Option<&'a PublicKey>,
}

/// One use of a key, as in [`keywright_providers::Key`].
#[derive(Clone, Copy)]
pub enum Use<'a> {
    /// The signature or MAC of a message, in JOSE's form.
    Sign(&'a [u8]),
    /// The same from its digest, for ECDSA and RSA.
    SignDigest(&'a [u8]),
    /// RSA-OAEP-256 decryption.
    Unwrap(&'a [u8]),
    /// AES-GCM decryption, with the additional data.
    Decrypt(&'a Sealed, &'a [u8]),
}

/// One device. The methods keep the promises of those of [`keywright_providers::Provider`].
pub trait Device: Send {
    /// What it is.
    fn identity(&self) -> &Identity;

    /// Whether it answers.
    fn health(&mut self) -> Result<Health, Fault>;

    /// Whether it wants its PIN. Asking costs no try.
    fn login_state(&mut self) -> Result<Login, Fault>;

    /// Sends the PIN exactly once. The agent decides whether that is safe.
    fn login(&mut self, pin: &[u8]) -> Result<(), Fault>;

    /// Whether a key stays on it, so that a second request for that key finds the first.
    fn keeps_keys(&self) -> bool {
        true
    }

    /// Whether wrong PINs can lock it.
    fn counts_tries(&self) -> bool {
        true
    }

    /// Makes the key, or finds the one that was made for this blueprint.
    fn create(&mut self, access: Access<'_>, key: &Blueprint) -> Result<Made, Fault>;

    /// The key that was made for this blueprint, if the device keeps one.
    fn find(&mut self, access: Access<'_>, key: &Blueprint) -> Result<Option<Made>, Fault>;

    /// Destroys whatever `create` or `import` has made for this blueprint.
    fn abandon(&mut self, access: Access<'_>, key: &Blueprint) -> Result<(), Fault>;

    /// Takes up a key that someone else made.
    fn adopt(&mut self, access: Access<'_>, spec: KeySpec, name: &str) -> Result<Made, Fault>;

    /// Puts a key on the device, from the handle of the software backend. Its handle is the same
    /// on every device that is given the key.
    fn import(
        &mut self,
        access: Access<'_>,
        key: &Blueprint,
        material: &Made,
    ) -> Result<Made, Fault>;

    /// Puts a key that another device made on this one, from the backup in its handle. It says
    /// whether this device has the key now.
    fn restore(&mut self, _access: Access<'_>, _held: Held<'_>) -> Result<bool, Fault> {
        Ok(false)
    }

    /// Uses a key.
    fn apply(
        &mut self,
        access: Access<'_>,
        held: Held<'_>,
        what: Use<'_>,
    ) -> Result<Zeroizing<Vec<u8>>, Fault>;

    /// AES-GCM encryption.
    fn encrypt(
        &mut self,
        access: Access<'_>,
        held: Held<'_>,
        plaintext: &[u8],
        aad: &[u8],
    ) -> Result<Sealed, Fault>;

    /// What has become of a key, if it is no longer as it was made.
    fn inspect(&mut self, access: Access<'_>, held: Held<'_>) -> Result<Option<Loss>, Fault>;

    /// Destroys a key, unless it was adopted.
    fn destroy(&mut self, access: Access<'_>, held: Held<'_>) -> Result<(), Fault>;

    /// The device's own word that it holds the key, as JSON.
    fn attest(
        &mut self,
        access: Access<'_>,
        held: Held<'_>,
        nonce: &[u8],
    ) -> Result<serde_json::Value, Fault>;
}

/// Where an agent may look for devices. It comes from the agent's own flags alone.
#[derive(Clone, Debug, Default)]
pub struct Allowlist {
    /// PKCS#11 modules, by name.
    pub pkcs11_modules: Vec<(String, std::path::PathBuf)>,
    /// The PKCS#11 module for SmartCard-HSMs.
    pub smartcardhsm_module: Option<std::path::PathBuf>,
    /// TPMs, such as `device:/dev/tpmrm0`.
    pub tpms: Vec<String>,
    /// Whether to ask pcscd for YubiKeys.
    pub yubikeys: bool,
}
