//! An open key on a device, and the checks on what an agent does with it.

use std::time::Duration;

use async_trait::async_trait;
use aws_lc_rs::digest::{Digest, digest};
use keywright_keys::{
    Algorithm, Family, KeySpec, Problem, Reason, Usage,
    ledger::{Blueprint, Handle},
};
use keywright_providers::{
    Error, Key, Sealed, Verifier, digest_of, hash_of, random_bytes, wrap_key,
};
use zeroize::Zeroizing;

use super::{address::Address, garbled, provider::Devices};
use crate::wire::{MAX_DATA_BYTES, Reply, Step};

pub(super) struct DeviceKey {
    devices: Devices,
    key: Blueprint,
    address: Address,
    verifier: Option<Verifier>,
    deadline: Duration,
}

impl DeviceKey {
    pub(super) fn new(devices: Devices, key: &Blueprint, address: Address) -> Result<Self, Error> {
        let algorithm = key.spec.algorithm;
        if address.public_key.is_none() != algorithm.is_symmetric() {
            return Err(garbled());
        }
        let public = address.public_key.as_ref().filter(|_| algorithm.usage() == Usage::Sig);
        let verifier = public.map(|public| Verifier::new(algorithm, public)).transpose()?;
        Ok(Self { devices, key: key.clone(), address, verifier, deadline: USE_DEADLINE })
    }

    /// Has a new key do its job once. It may have to wait behind the making of another.
    pub(super) async fn prove(mut self) -> Result<(), Error> {
        self.deadline = SLOW_DEADLINE;
        // Its spaces keep this from ever being a token.
        let (message, secret) = (b"a test of a new Keywright key", random_bytes(32));
        let returned = match (self.algorithm().usage(), &self.address.public_key) {
            (Usage::Sig, _) => return self.sign(message).await.map(drop),
            (Usage::Enc, Some(public)) => self.unwrap_key(&wrap_key(public, &secret)?).await?,
            (Usage::Enc, None) => {
                self.decrypt(&self.encrypt(&secret, message).await?, message).await?
            }
        };
        (returned == secret).then_some(()).ok_or_else(|| self.mismatch())
    }

    async fn take(&self, step: Step) -> Result<Reply, Error> {
        let deadline = if matches!(step, Step::Attest(_)) { SLOW_DEADLINE } else { self.deadline };
        let (session, job) = (self.devices.session()?, self.address.job(&self.key, step));
        let late =
            |_| Error::Retry(format!("no answer from the device in {}s", deadline.as_secs()));
        tokio::time::timeout(deadline, session.ask_holder(&self.address, job))
            .await
            .map_err(late)?
    }

    async fn bytes(&self, step: Step) -> Result<Zeroizing<Vec<u8>>, Error> {
        match self.take(step).await? {
            Reply::Bytes(bytes) => Ok(bytes.expose().to_vec().into()),
            _ => Err(garbled()),
        }
    }

    async fn plaintext(&self, step: Step) -> Result<Zeroizing<Vec<u8>>, Error> {
        self.bytes(step).await.map_err(|error| match error {
            Error::Rejected(_) => Error::undecryptable(),
            other => other,
        })
    }

    /// Every signature is checked, so that none by another key is ever handed out.
    async fn sign_hashed(&self, digest: Digest) -> Result<Vec<u8>, Error> {
        let signature = self.bytes(Step::SignDigest(copy(digest.as_ref()))).await?;
        let is_sound = self.verifier.iter().any(|it| it.verifies_digest(&digest, &signature));
        is_sound.then(|| signature.to_vec()).ok_or_else(|| self.mismatch())
    }

    fn algorithm(&self) -> Algorithm {
        self.key.spec.algorithm
    }

    fn require(&self, is_its_job: bool, verb: &str, bytes: usize) -> Result<(), Error> {
        if !is_its_job {
            return Err(Error::wrong_use(self.algorithm(), verb));
        }
        let too_large =
            || Error::Rejected(format!("a device takes at most {MAX_DATA_BYTES} bytes"));
        (bytes <= MAX_DATA_BYTES).then_some(()).ok_or_else(too_large)
    }

    fn mismatch(&self) -> Error {
        let message = format!("the device's result is not that of {}", self.key);
        Error::Stall(Problem::new(Reason::KeyMismatch, message))
    }
}

#[async_trait]
impl Key for DeviceKey {
    async fn sign(&self, message: &[u8]) -> Result<Vec<u8>, Error> {
        if let Some(hash) = hash_of(self.algorithm()) {
            return self.sign_hashed(digest(hash, message)).await;
        }
        self.require(self.algorithm().usage() == Usage::Sig, "sign", message.len())?;
        let signature = self.bytes(Step::Sign(copy(message))).await?;
        let is_sound = match &self.verifier {
            Some(verifier) => verifier.verifies(message, &signature),
            None => KeySpec::from(self.algorithm()).bytes == signature.len().try_into().ok(),
        };
        is_sound.then(|| signature.to_vec()).ok_or_else(|| self.mismatch())
    }

    async fn sign_digest(&self, digest: &[u8]) -> Result<Vec<u8>, Error> {
        self.sign_hashed(digest_of(self.algorithm(), digest)?).await
    }

    async fn encrypt(&self, plaintext: &[u8], aad: &[u8]) -> Result<Sealed, Error> {
        let is_cipher = self.algorithm().family() == Family::Aes;
        self.require(is_cipher, "encrypt", plaintext.len() + aad.len())?;
        let step = Step::Encrypt { plaintext: copy(plaintext), aad: copy(aad) };
        let Reply::Sealed(parts) = self.take(step).await? else { return Err(garbled()) };
        let sealed = Sealed::from(&parts);
        let is_sound = sealed.is_gcm() && sealed.ciphertext.len() == plaintext.len();
        is_sound.then_some(sealed).ok_or_else(|| self.mismatch())
    }

    async fn decrypt(&self, sealed: &Sealed, aad: &[u8]) -> Result<Zeroizing<Vec<u8>>, Error> {
        let is_cipher = self.algorithm().family() == Family::Aes;
        self.require(is_cipher, "decrypt", sealed.ciphertext.len() + aad.len())?;
        if !sealed.is_gcm() {
            return Err(Error::undecryptable());
        }
        self.plaintext(Step::Decrypt { sealed: sealed.clone().into(), aad: copy(aad) }).await
    }

    async fn unwrap_key(&self, wrapped: &[u8]) -> Result<Zeroizing<Vec<u8>>, Error> {
        self.require(self.algorithm() == Algorithm::RsaOaep256, "unwrap keys", 0)?;
        if u32::try_from(wrapped.len() * 8).ok() != self.key.spec.bits {
            return Err(Error::undecryptable());
        }
        self.plaintext(Step::Unwrap(copy(wrapped))).await
    }

    async fn attest(&self, nonce: &[u8]) -> Result<serde_json::Value, Error> {
        match self.take(Step::Attest(copy(nonce))).await? {
            Reply::Attestation(attestation) => Ok(attestation),
            _ => Err(garbled()),
        }
    }
}

fn copy(bytes: &[u8]) -> Handle {
    Handle::new(bytes.to_vec())
}

/// A card takes seconds over a signature with 4096 bits.
const USE_DEADLINE: Duration = Duration::from_secs(5);
const SLOW_DEADLINE: Duration = Duration::from_secs(30);
