//! Putting a key on a token by wrapping, the one way that tokens in a FIPS mode allow.
//!
//! The token makes an RSA pair for the occasion. An AES key goes in under that, and the key under
//! the AES key.

use aws_lc_rs::{
    aead::{self, Aad, LessSafeKey, Nonce, UnboundKey},
    hmac,
    key_wrap::{self, AesKek, KeyWrap, KeyWrapPadded},
    rsa::{self, OaepPublicEncryptingKey, PublicEncryptingKey},
};
use cryptoki::{
    context::Pkcs11,
    error::{Error as CallError, RvError},
    mechanism::{
        Mechanism, MechanismType,
        rsa::{PkcsMgfType, PkcsOaepParams, PkcsOaepSource},
        vendor_defined::VendorDefinedMechanism,
    },
    object::{Attribute, AttributeType, KeyType, ObjectClass, ObjectHandle},
};
use keywright_keys::{
    Algorithm, PublicKey, Reason,
    ledger::{Blueprint, Made},
};
use keywright_providers::{Error, random_bytes};
use zeroize::Zeroizing;

use super::{
    encoding,
    gcm::IV,
    generate::first_accepted,
    key::TRIAL,
    link::Open,
    templates::{self, Form},
    trouble::{Trouble, code, describe, refusal, stall},
};

impl Open {
    /// Returns the objects that it has made, the secret one first.
    pub(super) fn put(
        &self,
        context: &Pkcs11,
        key: &Blueprint,
        material: &Made,
    ) -> Result<Vec<ObjectHandle>, Trouble> {
        let refused = |why: &str| {
            let message = format!(
                "the token would not unwrap a key for {} ({why}); put it there with the vendor's \
                 tool, and use import.backendKey",
                key.spec.algorithm
            );
            Trouble::from(stall(Reason::BackendRefused, message))
        };
        let mechanism = self.key_wrap(context)?.ok_or_else(|| refused("it has no AES key wrap"))?;
        match self.unwrap_into(&mechanism, key, material) {
            // FunctionFailed is what SoftHSM2 says of a kind of key that it cannot unwrap.
            Err(Trouble::Call(error)) if is_about_wrapping(&error) || refusal(&error).is_some() => {
                Err(refused(&describe(&error)))
            }
            other => other,
        }
    }

    fn key_wrap(&self, context: &Pkcs11) -> Result<Option<Mechanism<'static>>, Trouble> {
        // The library leaves a vendor's own mechanisms out of the list.
        let own = self.vendor.key_wrap.map(MechanismType::new_vendor_defined).transpose()?;
        if let Some(own) = own.filter(|own| context.get_mechanism_info(self.slot, *own).is_ok()) {
            return Ok(Some(Mechanism::VendorDefined(VendorDefinedMechanism::new::<()>(
                own, None,
            ))));
        }
        let is_listed =
            context.get_mechanism_list(self.slot)?.contains(&MechanismType::AES_KEY_WRAP_PAD);
        Ok((is_listed && !self.vendor.keeps_ids_apart).then_some(Mechanism::AesKeyWrapPad))
    }

    fn unwrap_into(
        &self,
        mechanism: &Mechanism<'_>,
        key: &Blueprint,
        material: &Made,
    ) -> Result<Vec<ObjectHandle>, Trouble> {
        let kek = random_bytes(32);
        let [wrapped, otherwise] = wrappings(&kek, material.handle.expose())?;
        let kek = self.put_kek(&kek)?;
        // The public half goes first, since a private key without one cannot be taken up again.
        let values = (material.public_key.as_ref())
            .and_then(|public| encoding::attributes(key.spec.algorithm, public));
        let create = |values: Vec<Attribute>| {
            first_accepted(Form::ALL, |form| {
                self.session.create_object(&[form.public(key), values.clone()].concat())
            })
        };
        let public = values.map(create).transpose()?;
        let unwrap = |wrapped: &[u8]| {
            first_accepted(Form::ALL, |form| {
                self.session.unwrap_key(mechanism, kek.0, wrapped, &form.secret(key))
            })
        };
        let private = match unwrap(&wrapped) {
            Err(first) if is_about_wrapping(&first) => unwrap(&otherwise).map_err(|_| first),
            other => other,
        };
        if let (Err(_), Some(public)) = (&private, public) {
            drop(Transient(public, self));
        }
        Ok([private?].into_iter().chain(public).collect())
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

/// The two things that CKM_AES_KEY_WRAP_PAD means: RFC 5649, and RFC 3394 after PKCS#7's padding.
/// Each has a check of its own, so a token cannot take one for the other.
fn wrappings(kek: &[u8], secret: &[u8]) -> Result<[Vec<u8>; 2], Error> {
    let (kek, mut room) = (|| AesKek::new(&key_wrap::AES_256, kek), vec![0; secret.len() + 16]);
    let first = kek()?.wrap_with_padding(secret, &mut room)?.to_vec();
    let count = 8 - secret.len() % 8;
    let padded = Zeroizing::new([secret, &vec![count as u8; count]].concat());
    Ok([first, kek()?.wrap(&padded, &mut room)?.to_vec()])
}

fn is_about_wrapping(error: &CallError) -> bool {
    use RvError::*;
    let codes = [
        FunctionFailed,
        WrappedKeyInvalid,
        WrappedKeyLenRange,
        EncryptedDataInvalid,
        EncryptedDataLenRange,
    ];
    code(error).is_some_and(|code| codes.contains(&code))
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
