//! What a key on a token does.

use aws_lc_rs::digest::{self, Digest};
use cryptoki::{
    context::Function,
    error::{Error as CallError, RvError},
    mechanism::{
        Mechanism, MechanismType,
        eddsa::{EddsaParams, EddsaSignatureScheme},
        rsa::{PkcsMgfType, PkcsOaepParams, PkcsOaepSource, PkcsPssParams},
    },
    object::ObjectHandle,
};
use keywright_keys::{Algorithm, Family, KeySpec, PublicKey, Reason, Usage};
use keywright_providers::{Error, Verifier, digest_of, hash_of, wrap_key};
use zeroize::Zeroizing;

use super::{
    link::Open,
    trouble::{Trouble, code, stall},
};
use crate::{Use, oaep, pkcs1};

#[derive(Clone, Copy)]
pub(super) struct Key<'a> {
    pub open: &'a Open,
    pub object: ObjectHandle,
    pub spec: KeySpec,
    /// What its signatures must verify with.
    pub public_key: Option<&'a PublicKey>,
}

/// What keys are tried on. Its spaces keep it from ever being a token.
pub(super) const TRIAL: &[u8] = b"a test of a new Keywright key";

impl Key<'_> {
    pub fn apply(&self, what: Use<'_>) -> Result<Zeroizing<Vec<u8>>, Trouble> {
        let algorithm = self.spec.algorithm;
        let signature = match what {
            Use::Sign(message) => self.sign(message)?,
            Use::SignDigest(digest) => self.sign_digest(&digest_of(algorithm, digest)?)?,
            Use::Unwrap(wrapped) => return self.unwrap(wrapped),
            Use::Decrypt(sealed, aad) => return self.decrypt(sealed, aad),
        };
        let message =
            "the token's signature does not verify: another key has taken this one's name";
        Ok(signature.ok_or_else(|| stall(Reason::KeyMismatch, message))?.into())
    }

    /// Has the key do its job once, and checks the result here.
    pub fn works(&self) -> Result<bool, Trouble> {
        let returned = match (self.spec.algorithm.usage(), self.public_key) {
            (Usage::Sig, _) => return Ok(self.sign(TRIAL)?.is_some()),
            (Usage::Enc, Some(key)) => self.unwrap(&wrap_key(key, TRIAL)?),
            (Usage::Enc, None) => self.decrypt(&self.encrypt(TRIAL, TRIAL)?, TRIAL),
        };
        match returned {
            // This ciphertext is sound, so the fault is the token's.
            Err(Trouble::Decryption(error)) => Err(error.into()),
            other => Ok(*other? == TRIAL),
        }
    }

    /// Tells this key from any other, and gives nothing away. An AES key has none on a token that
    /// chooses the IV.
    pub fn fingerprint(&self) -> Result<Option<String>, Trouble> {
        let answer = match (self.public_key, self.spec.algorithm.family()) {
            (Some(key), _) => Some(key.spki().to_vec()),
            (None, Family::Aes) => self.trial_tag()?,
            (None, _) => self.sign(TRIAL)?,
        };
        Ok(answer.as_deref().map(keywright_keys::sha256_hex))
    }

    /// A signature that does not verify is never handed out.
    fn sign(&self, message: &[u8]) -> Result<Option<Vec<u8>>, Trouble> {
        let algorithm = self.spec.algorithm;
        // Hashing here works on every token, and spares a card the message.
        if let Some(hash) = hash_of(algorithm) {
            return self.sign_digest(&digest::digest(hash, message));
        }
        let mechanism = match algorithm {
            Algorithm::EdDsa => Mechanism::Eddsa(EddsaParams::new(EddsaSignatureScheme::Pure)),
            Algorithm::Hs256 => Mechanism::Sha256Hmac,
            Algorithm::Hs384 => Mechanism::Sha384Hmac,
            Algorithm::Hs512 => Mechanism::Sha512Hmac,
            _ => return Err(Error::wrong_use(algorithm, "sign").into()),
        };
        let signature = self.open.session.sign(&mechanism, self.object, message)?;
        let is_sound = self.verifier()?.is_none_or(|key| key.verifies(message, &signature));
        Ok(is_sound.then_some(signature))
    }

    fn sign_digest(&self, digest: &Digest) -> Result<Option<Vec<u8>>, Trouble> {
        use Algorithm::*;
        let bytes = digest.as_ref();
        let (hash_alg, mgf) = match bytes.len() {
            32 => (MechanismType::SHA256, PkcsMgfType::MGF1_SHA256),
            48 => (MechanismType::SHA384, PkcsMgfType::MGF1_SHA384),
            _ => (MechanismType::SHA512, PkcsMgfType::MGF1_SHA512),
        };
        let (mechanism, input) = match self.spec.algorithm {
            Rs256 | Rs384 | Rs512 => (Mechanism::RsaPkcs, pkcs1::digest_info(digest)),
            Ps256 | Ps384 | Ps512 => {
                let s_len = bytes.len().try_into()?;
                (Mechanism::RsaPkcsPss(PkcsPssParams { hash_alg, mgf, s_len }), bytes.to_vec())
            }
            _ => (Mechanism::Ecdsa, bytes.to_vec()),
        };
        let sign = || self.open.session.sign(&mechanism, self.object, &input);
        let mut signature = sign();
        // OpenSC before 0.26 misreads one P-521 signature in 16, and tries only twice.
        for _ in 0..4 {
            if self.spec.algorithm == Es512
                && signature.as_ref().err().and_then(code) == Some(RvError::DataInvalid)
            {
                signature = sign();
            }
        }
        let signature = signature?;
        let is_sound = self.verifier()?.is_none_or(|key| key.verifies_digest(digest, &signature));
        Ok(is_sound.then_some(signature))
    }

    fn unwrap(&self, wrapped: &[u8]) -> Result<Zeroizing<Vec<u8>>, Trouble> {
        self.require(self.spec.algorithm == Algorithm::RsaOaep256, "unwrap keys")?;
        if u32::try_from(wrapped.len() * 8).ok() != self.spec.bits {
            return Err(Error::undecryptable().into());
        }
        let decrypt = |how: &Mechanism<'_>| {
            self.open.session.decrypt(how, self.object, wrapped).map(Zeroizing::new)
        };
        let source = PkcsOaepSource::empty();
        let oaep = PkcsOaepParams::new(MechanismType::SHA256, PkcsMgfType::MGF1_SHA256, source);
        match decrypt(&Mechanism::RsaPkcsOaep(oaep)) {
            // It has not seen the ciphertext yet, so this choice tells nothing about that.
            Err(CallError::Pkcs11(
                RvError::ArgumentsBad | RvError::MechanismInvalid | RvError::MechanismParamInvalid,
                Function::DecryptInit,
            )) => {}
            other => return other.map_err(decryption),
        }
        let number = decrypt(&Mechanism::RsaX509).map_err(decryption)?;
        let zeros = vec![0; wrapped.len().saturating_sub(number.len())];
        let block = Zeroizing::new([&zeros[..], &number].concat());
        Ok(oaep::unpad(&block).ok_or_else(Error::undecryptable)?)
    }

    fn verifier(&self) -> Result<Option<Verifier>, Error> {
        self.public_key.map(|key| Verifier::new(self.spec.algorithm, key)).transpose()
    }

    pub fn require(&self, is_its_job: bool, verb: &str) -> Result<(), Error> {
        is_its_job.then_some(()).ok_or_else(|| Error::wrong_use(self.spec.algorithm, verb))
    }
}

/// Only a call that was given the ciphertext can have failed because of it.
pub(super) fn decryption(error: CallError) -> Trouble {
    match error {
        CallError::Pkcs11(_, Function::Decrypt) => Trouble::Decryption(error),
        _ => Trouble::Call(error),
    }
}
