//! SM2 signatures with SM3 (GB/T 32918.2), by the `sm2` crate. A signature is r and then s.

use keywright_keys::{PublicKey, ledger::Handle};
use sm2::{
    SecretKey,
    dsa::{
        Signature, SigningKey, VerifyingKey,
        signature::{Signer, Verifier},
    },
    elliptic_curve::Generate,
    pkcs8::{DecodePrivateKey, DecodePublicKey, EncodePrivateKey, EncodePublicKey},
};

use super::{Private, Public, Scheme};
use crate::Error;

pub(super) struct Sm2;

impl Scheme for Sm2 {
    fn generate(&self) -> Result<Handle, Error> {
        SecretKey::try_generate().ok().and_then(|key| key.pkcs8()).ok_or_else(Error::library)
    }

    fn private(&self, der: &[u8]) -> Option<Box<dyn Private>> {
        let key = SecretKey::from_pkcs8_der(der).ok();
        Some(Box::new(key.or_else(|| SecretKey::from_sec1_der(der).ok())?))
    }

    fn public(&self, spki: &[u8]) -> Option<Box<dyn Public>> {
        let key = sm2::PublicKey::from_public_key_der(spki).ok()?;
        Some(Box::new(VerifyingKey::new(SIGNER_ID, key).ok()?))
    }
}

impl Private for SecretKey {
    fn sign(&self, message: &[u8]) -> Result<Vec<u8>, Error> {
        // A SigningKey is not wiped when it is dropped, so none is kept.
        let signed = SigningKey::new(SIGNER_ID, self).and_then(|key| key.try_sign(message));
        signed.map(|signature| signature.to_vec()).map_err(|_| Error::library())
    }

    fn pkcs8(&self) -> Option<Handle> {
        Some(Handle::new(self.to_pkcs8_der().ok()?.as_bytes().to_vec()))
    }

    fn public_key(&self) -> Option<PublicKey> {
        encoded(SecretKey::public_key(self))
    }
}

impl Public for VerifyingKey {
    fn verifies(&self, message: &[u8], signature: &[u8]) -> bool {
        Signature::from_slice(signature).is_ok_and(|parsed| self.verify(message, &parsed).is_ok())
    }

    fn public_key(&self) -> Option<PublicKey> {
        encoded(self.into())
    }
}

fn encoded(key: sm2::PublicKey) -> Option<PublicKey> {
    PublicKey::from_spki(key.to_public_key_der().ok()?.into_vec()).ok()
}

/// SM2 hashes the signer's identity with the message. This is the customary one.
const SIGNER_ID: &str = "1234567812345678";
