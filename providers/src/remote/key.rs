use async_trait::async_trait;
use aws_lc_rs::digest::digest;
use keywright_keys::{Algorithm, Family, KeySpec, PublicKey, Reason, Usage};

use super::{Fault, Plaintext, Remote, Service, Signable, connection::Lane, service::Pin};
use crate::{Error, Key, Sealed, Verifier, digest_of, random_bytes, verify::hash_of, wrap_key};

/// An open key in a service. It follows its provider's settings.
pub(super) struct RemoteKey {
    pub remote: Remote,
    pub opened: PinnedKey,
}

/// A pinned key, and the checks on what a service does with it.
pub(super) struct PinnedKey {
    pin: Pin,
    spec: KeySpec,
    verifier: Option<Verifier>,
}

/// Runs an operation of [`PinnedKey`] in the lane for workloads, at the key's own place.
macro_rules! in_service {
    ($key:ident.$operation:ident($($argument:expr),*)) => {{
        let connection = $key.remote.connection()?;
        let attempt = || async {
            connection.expect_place(&$key.opened.pin).await?;
            $key.opened.$operation(&*connection.service, $($argument),*).await
        };
        connection.call(Lane::Use, attempt).await
    }};
}

#[async_trait]
impl Key for RemoteKey {
    async fn sign(&self, message: &[u8]) -> Result<Vec<u8>, Error> {
        self.require(self.algorithm().usage() == Usage::Sig, "sign")?;
        in_service!(self.sign_message(message))
    }

    async fn sign_digest(&self, digest: &[u8]) -> Result<Vec<u8>, Error> {
        let digest = digest_of(self.algorithm(), digest)?;
        in_service!(self.sign(Signable::Digest(&digest)))
    }

    async fn encrypt(&self, plaintext: &[u8], aad: &[u8]) -> Result<Sealed, Error> {
        self.require(self.algorithm().family() == Family::Aes, "encrypt")?;
        in_service!(self.encrypt(plaintext, aad))
    }

    async fn decrypt(&self, sealed: &Sealed, aad: &[u8]) -> Result<Plaintext, Error> {
        self.require(self.algorithm().family() == Family::Aes, "decrypt")?;
        if !sealed.is_gcm() {
            return Err(Error::undecryptable());
        }
        in_service!(self.decrypt(sealed, aad))
    }

    async fn unwrap_key(&self, wrapped: &[u8]) -> Result<Plaintext, Error> {
        self.require(self.algorithm() == Algorithm::RsaOaep256, "unwrap keys")?;
        if u32::try_from(wrapped.len() * 8).ok() != self.opened.spec.bits {
            return Err(Error::undecryptable());
        }
        in_service!(self.unwrap(wrapped))
    }
}

impl RemoteKey {
    fn algorithm(&self) -> Algorithm {
        self.opened.spec.algorithm
    }

    fn require(&self, is_its_job: bool, verb: &str) -> Result<(), Error> {
        is_its_job.then_some(()).ok_or_else(|| Error::wrong_use(self.algorithm(), verb))
    }
}

impl PinnedKey {
    pub(super) fn new(pin: Pin, spec: KeySpec, public: Option<&PublicKey>) -> Result<Self, Error> {
        let public = public.filter(|_| spec.algorithm.usage() == Usage::Sig);
        let verifier = public.map(|key| Verifier::new(spec.algorithm, key)).transpose()?;
        Ok(Self { pin, spec, verifier })
    }

    /// Has the key do its job once, and checks the result here.
    pub(super) async fn prove(
        &self,
        service: &dyn Service,
        public_key: Option<&PublicKey>,
    ) -> Result<(), Fault> {
        // Its spaces keep this from ever being a token.
        let message = b"a test of a new Keywright key";
        let secret = random_bytes(32);
        let returned = match (self.spec.algorithm.usage(), public_key) {
            (Usage::Sig, _) => return self.sign_message(service, message).await.map(drop),
            (Usage::Enc, Some(key)) => self.unwrap(service, &wrap_key(key, &secret)?).await?,
            (Usage::Enc, None) => {
                let sealed = self.encrypt(service, &secret, message).await?;
                self.decrypt(service, &sealed, message).await?
            }
        };
        (returned == secret).then_some(()).ok_or_else(|| Fault::garbled("plaintext"))
    }

    async fn sign_message(&self, service: &dyn Service, message: &[u8]) -> Result<Vec<u8>, Fault> {
        match hash_of(self.spec.algorithm) {
            Some(hash) => self.sign(service, Signable::Digest(&digest(hash, message))).await,
            None => self.sign(service, Signable::Message(message)).await,
        }
    }

    /// Every signature is checked, which costs little beside the call. So none by another key, or
    /// damaged on the way, is ever handed out.
    async fn sign(&self, service: &dyn Service, input: Signable<'_>) -> Result<Vec<u8>, Fault> {
        let signature = service.sign(self.pin.key(self.spec), input).await?;
        let is_sound = match (&self.verifier, input) {
            (Some(key), Signable::Digest(digest)) => key.verifies_digest(digest, &signature),
            (Some(key), Signable::Message(message)) => key.verifies(message, &signature),
            (None, _) => {
                let mac_length = KeySpec::from(self.spec.algorithm).bytes;
                mac_length.is_none_or(|length| signature.len() == length as usize)
            }
        };
        is_sound.then_some(signature).ok_or_else(|| {
            let reference = &self.pin.reference;
            let message = format!("the backend's signature with {reference} does not verify");
            Fault::stall(Reason::KeyMismatch, message)
        })
    }

    async fn encrypt(
        &self,
        service: &dyn Service,
        text: &[u8],
        aad: &[u8],
    ) -> Result<Sealed, Fault> {
        let sealed = service.encrypt(self.pin.key(self.spec), text, aad).await?;
        let is_sound = sealed.is_gcm() && sealed.ciphertext.len() == text.len();
        is_sound.then_some(sealed).ok_or_else(|| Fault::garbled("ciphertext"))
    }

    async fn decrypt(
        &self,
        service: &dyn Service,
        sealed: &Sealed,
        aad: &[u8],
    ) -> Result<Plaintext, Fault> {
        service.decrypt(self.pin.key(self.spec), sealed, aad).await.map_err(no_oracle)
    }

    async fn unwrap(&self, service: &dyn Service, wrapped: &[u8]) -> Result<Plaintext, Fault> {
        service.unwrap(self.pin.key(self.spec), wrapped).await.map_err(no_oracle)
    }
}

fn no_oracle(fault: Fault) -> Fault {
    match fault {
        Fault::Invalid(_) => Error::undecryptable().into(),
        other => other,
    }
}
