//! Putting a key on a token by wrapping, the one way that tokens in a FIPS mode allow.
//!
//! The token makes an RSA pair for the occasion. An AES key goes in under that, and the key under
//! the AES key (RFC 5649).

use aws_lc_rs::{
    aead::{self, Aad, LessSafeKey, Nonce, UnboundKey},
    hmac,
    key_wrap::{self, AesKek, KeyWrapPadded},
    rsa::{self, OaepPublicEncryptingKey, PublicEncryptingKey},
};
use cryptoki::{
    error::{Error as CallError, RvError},
    mechanism::{
        Mechanism, MechanismType,
        rsa::{PkcsMgfType, PkcsOaepParams, PkcsOaepSource},
    },
    object::{Attribute, AttributeType, KeyType, ObjectClass, ObjectHandle},
};
use keywright_keys::{
    Algorithm, PublicKey, Reason,
    ledger::{Blueprint, Made},
};
use keywright_providers::{Error, random_bytes};

use super::{
    encoding,
    key::{IV, TRIAL},
    link::Open,
    templates,
    trouble::{Trouble, stall},
};

impl Open {
    /// Returns the objects that it has made, the secret one first.
    pub(super) fn put(
        &self,
        key: &Blueprint,
        material: &Made,
    ) -> Result<Vec<ObjectHandle>, Trouble> {
        let secret = material.handle.expose();
        let kek = random_bytes(32);
        let mut wrapped = vec![0; secret.len() + 15];
        let wrapped = AesKek::new(&key_wrap::AES_256, &kek)
            .and_then(|kek| kek.wrap_with_padding(secret, &mut wrapped))
            .map_err(Error::from)?;
        let kek = self.put_kek(&kek)?;
        // The public half goes first, since a private key without one cannot be taken up again.
        let values = (material.public_key.as_ref())
            .and_then(|public| encoding::attributes(key.spec.algorithm, public));
        let public = values
            .map(|values| self.session.create_object(&[templates::public(key), values].concat()))
            .transpose()?;
        let template = templates::secret(key);
        let private = self.session.unwrap_key(&Mechanism::AesKeyWrapPad, kek.0, wrapped, &template);
        if let (Err(_), Some(public)) = (&private, public) {
            drop(Transient(public, self));
        }
        match private {
            // What SoftHSM2 says of a kind of key that it cannot unwrap.
            Err(CallError::Pkcs11(RvError::FunctionFailed, _)) => {
                let message = format!(
                    "the token would not unwrap a key for {}; put it there with the vendor's tool, \
                     and use import.backendKey",
                    key.spec.algorithm
                );
                Err(stall(Reason::BackendRefused, message).into())
            }
            other => Ok([other?].into_iter().chain(public).collect()),
        }
    }

    fn put_kek(&self, kek: &[u8]) -> Result<Transient<'_>, Trouble> {
        use Attribute::*;
        let only_unwraps = [
            Token(false),
            Private(true),
            Sensitive(true),
            Extractable(false),
            Unwrap(true),
            Decrypt(false),
            Sign(false),
            Derive(false),
        ];
        let only_wraps = [Token(false), Wrap(true), Encrypt(false), Verify(false)];
        let (public, private) = self.session.generate_key_pair(
            &Mechanism::RsaPkcsKeyPairGen,
            &[&only_wraps[..], &templates::rsa_size(3072)].concat(),
            &only_unwraps,
        )?;
        let (public, private) = (Transient(public, self), Transient(private, self));
        let modulus = self.bytes(public.0, AttributeType::Modulus)?;
        let recipient = PublicKey::from_rsa(&modulus, &[1, 0, 1])
            .and_then(|key| PublicEncryptingKey::from_der(key.spki()).ok())
            .and_then(|key| OaepPublicEncryptingKey::new(key).ok())
            .ok_or_else(|| stall(Reason::BackendRefused, "the token made no usable RSA key"))?;
        let kind = [Class(ObjectClass::SECRET_KEY), KeyType(self::KeyType::AES)];
        let template = [&only_unwraps[..], &kind, &[Wrap(false), Encrypt(false)]].concat();
        let send = |padding, hash, mask| -> Result<ObjectHandle, Trouble> {
            let mut wrapped = vec![0; recipient.ciphertext_size()];
            recipient.encrypt(padding, kek, &mut wrapped, None).map_err(Error::from)?;
            let oaep =
                Mechanism::RsaPkcsOaep(PkcsOaepParams::new(hash, mask, PkcsOaepSource::empty()));
            Ok(self.session.unwrap_key(&oaep, private.0, &wrapped, &template)?)
        };
        // OAEP does not rest on its hash resisting collisions, so SHA-1 is sound where it is all.
        send(&rsa::OAEP_SHA256_MGF1SHA256, MechanismType::SHA256, PkcsMgfType::MGF1_SHA256)
            .or_else(|_| {
                send(&rsa::OAEP_SHA1_MGF1SHA1, MechanismType::SHA1, PkcsMgfType::MGF1_SHA1)
            })
            .map(|object| Transient(object, self))
    }
}

/// What [`super::key::Key::fingerprint`] will be for this key.
pub(super) fn fingerprint(algorithm: Algorithm, material: &Made) -> Result<String, Error> {
    let secret = material.handle.expose();
    let mac = |hash| hmac::sign(&hmac::Key::new(hash, secret), TRIAL).as_ref().to_vec();
    let tag = |cipher| -> Result<Vec<u8>, Error> {
        let key = LessSafeKey::new(UnboundKey::new(cipher, secret)?);
        let iv = Nonce::assume_unique_for_key([0; IV]);
        let tag = key.seal_in_place_separate_tag(iv, Aad::from(TRIAL), &mut TRIAL.to_vec())?;
        Ok(tag.as_ref().to_vec())
    };
    Ok(keywright_keys::sha256_hex(&match (&material.public_key, algorithm) {
        (Some(key), _) => key.spki().to_vec(),
        (None, Algorithm::A128Gcm) => tag(&aead::AES_128_GCM)?,
        (None, Algorithm::A256Gcm) => tag(&aead::AES_256_GCM)?,
        (None, Algorithm::Hs384) => mac(hmac::HMAC_SHA384),
        (None, Algorithm::Hs512) => mac(hmac::HMAC_SHA512),
        (None, _) => mac(hmac::HMAC_SHA256),
    }))
}

/// An object that goes with this value.
struct Transient<'a>(ObjectHandle, &'a Open);

impl Drop for Transient<'_> {
    fn drop(&mut self) {
        let _ = self.1.session.destroy_object(self.0);
    }
}
