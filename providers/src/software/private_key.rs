use async_trait::async_trait;
use aws_lc_rs::{
    encoding::{AsDer, Pkcs8V1Der, PublicKeyX509Der},
    hmac,
    rand::SystemRandom,
    rsa::{self, KeySize, OAEP_SHA256_MGF1SHA256, OaepPrivateDecryptingKey, PrivateDecryptingKey},
    signature::{
        self, EcdsaKeyPair, EcdsaSigningAlgorithm, Ed25519KeyPair, KeyPair, PqdsaKeyPair,
        PqdsaSigningAlgorithm, RsaEncoding,
    },
};
use keywright_keys::{Algorithm, KeySpec, PublicKey, ledger::Handle};
use zeroize::Zeroizing;

use super::content::ContentKey;
use crate::{Error, Key, Sealed, national, random_bytes};

/// A parsed software key.
pub(super) struct PrivateKey {
    algorithm: Algorithm,
    inner: Inner,
}

enum Inner {
    Ecdsa(EcdsaKeyPair),
    Rsa(rsa::KeyPair, &'static dyn RsaEncoding),
    Ed25519(Ed25519KeyPair),
    MlDsa(PqdsaKeyPair),
    National(Box<dyn national::Private>),
    Hmac(Box<hmac::Key>),
    Oaep(OaepPrivateDecryptingKey, rsa::PublicEncryptingKey),
    Content(ContentKey),
    Bytes,
}

impl PrivateKey {
    pub(super) fn parse(algorithm: Algorithm, stored: &[u8]) -> Result<Self, Error> {
        let inner = match Scheme::of(algorithm) {
            Scheme::Ecdsa(curve) => Inner::Ecdsa(EcdsaKeyPair::from_pkcs8(curve, stored)?),
            Scheme::Rsa(padding) => Inner::Rsa(rsa::KeyPair::from_pkcs8(stored)?, padding),
            Scheme::Ed25519 => Inner::Ed25519(Ed25519KeyPair::from_pkcs8(stored)?),
            Scheme::MlDsa(level) => Inner::MlDsa(PqdsaKeyPair::from_pkcs8(level, stored)?),
            Scheme::National => {
                let key = national::scheme(algorithm).map_err(Error::Stall)?.private(stored);
                Inner::National(key.ok_or_else(|| Error::unusable(algorithm))?)
            }
            Scheme::Hmac(digest) => Inner::Hmac(Box::new(hmac::Key::new(digest, stored))),
            Scheme::Oaep => {
                let key = PrivateDecryptingKey::from_pkcs8(stored)?;
                let public_key = key.public_key();
                Inner::Oaep(OaepPrivateDecryptingKey::new(key)?, public_key)
            }
            Scheme::Content => Inner::Content(ContentKey::new(algorithm, stored)?),
            Scheme::Bytes => Inner::Bytes,
        };
        Ok(Self { algorithm, inner })
    }

    pub(super) fn public_key(&self) -> Result<Option<PublicKey>, Error> {
        let spki: PublicKeyX509Der<'_> = match &self.inner {
            Inner::Ecdsa(key) => key.public_key().as_der()?,
            Inner::Rsa(key, _) => key.public_key().as_der()?,
            Inner::Ed25519(key) => key.public_key().as_der()?,
            Inner::MlDsa(key) => key.public_key().as_der()?,
            Inner::National(key) => return key.public_key().map(Some).ok_or_else(Error::library),
            Inner::Oaep(_, public_key) => public_key.as_der()?,
            Inner::Hmac(_) | Inner::Content(_) | Inner::Bytes => return Ok(None),
        };
        PublicKey::from_spki(spki.as_ref().to_vec())
            .map(Some)
            .map_err(|error| Error::Rejected(error.to_string()))
    }
}

#[async_trait]
impl Key for PrivateKey {
    async fn sign(&self, message: &[u8]) -> Result<Vec<u8>, Error> {
        Ok(match &self.inner {
            Inner::Ecdsa(key) => key.sign(&SystemRandom::new(), message)?.as_ref().to_vec(),
            Inner::Ed25519(key) => key.try_sign(message)?.as_ref().to_vec(),
            Inner::National(key) => key.sign(message)?,
            Inner::Hmac(key) => hmac::sign(key, message).as_ref().to_vec(),
            Inner::Rsa(key, padding) => {
                let mut signature = vec![0; key.public_modulus_len()];
                key.sign(*padding, &SystemRandom::new(), message, &mut signature)?;
                signature
            }
            Inner::MlDsa(key) => {
                let mut signature = vec![0; key.algorithm().signature_len()];
                key.sign(message, &mut signature)?;
                signature
            }
            _ => return Err(Error::wrong_use(self.algorithm, "sign")),
        })
    }

    async fn sign_digest(&self, digest: &[u8]) -> Result<Vec<u8>, Error> {
        let digest = crate::digest_of(self.algorithm, digest)?;
        match &self.inner {
            Inner::Ecdsa(key) => Ok(key.sign_digest(&digest)?.as_ref().to_vec()),
            Inner::Rsa(key, padding) => {
                let mut signature = vec![0; key.public_modulus_len()];
                key.sign_digest(*padding, &digest, &mut signature)?;
                Ok(signature)
            }
            _ => Err(Error::wrong_use(self.algorithm, "sign")),
        }
    }

    async fn encrypt(&self, plaintext: &[u8], aad: &[u8]) -> Result<Sealed, Error> {
        match &self.inner {
            Inner::Content(key) => key.seal(plaintext, aad),
            _ => Err(Error::wrong_use(self.algorithm, "encrypt")),
        }
    }

    async fn decrypt(&self, sealed: &Sealed, aad: &[u8]) -> Result<Zeroizing<Vec<u8>>, Error> {
        match &self.inner {
            Inner::Content(key) => key.open(sealed, aad),
            _ => Err(Error::wrong_use(self.algorithm, "decrypt")),
        }
    }

    async fn unwrap_key(&self, wrapped: &[u8]) -> Result<Zeroizing<Vec<u8>>, Error> {
        let Inner::Oaep(key, _) = &self.inner else {
            return Err(Error::wrong_use(self.algorithm, "unwrap keys"));
        };
        let mut buffer = Zeroizing::new(vec![0; key.min_output_size()]);
        let unwrapped = key.decrypt(&OAEP_SHA256_MGF1SHA256, wrapped, &mut buffer, None);
        let length = unwrapped.map_err(|_| Error::undecryptable())?.len();
        buffer.truncate(length);
        Ok(buffer)
    }
}

pub(super) fn generate(spec: KeySpec) -> Result<Handle, Error> {
    let stored = match Scheme::of(spec.algorithm) {
        Scheme::Ecdsa(curve) => EcdsaKeyPair::generate(curve)?.to_pkcs8v1()?.as_ref().to_vec(),
        Scheme::Ed25519 => Ed25519KeyPair::generate()?.to_pkcs8v1()?.as_ref().to_vec(),
        Scheme::MlDsa(level) => PqdsaKeyPair::generate(level)?.to_pkcs8v1()?.as_ref().to_vec(),
        Scheme::National => {
            return national::scheme(spec.algorithm).map_err(Error::Stall)?.generate();
        }
        Scheme::Rsa(_) | Scheme::Oaep => {
            let size = match spec.bits {
                Some(4096) => KeySize::Rsa4096,
                Some(3072) => KeySize::Rsa3072,
                _ => KeySize::Rsa2048,
            };
            let pkcs8: Pkcs8V1Der<'_> = rsa::KeyPair::generate(size)?.as_der()?;
            pkcs8.as_ref().to_vec()
        }
        Scheme::Hmac(_) | Scheme::Content | Scheme::Bytes => {
            random_bytes(spec.bytes.unwrap_or(32) as usize).to_vec()
        }
    };
    Ok(Handle::new(stored))
}

/// An algorithm in the library's terms.
enum Scheme {
    Ecdsa(&'static EcdsaSigningAlgorithm),
    Rsa(&'static dyn RsaEncoding),
    Ed25519,
    MlDsa(&'static PqdsaSigningAlgorithm),
    National,
    Hmac(hmac::Algorithm),
    Oaep,
    Content,
    Bytes,
}

impl Scheme {
    fn of(algorithm: Algorithm) -> Self {
        match algorithm {
            Algorithm::Es256 => Self::Ecdsa(&signature::ECDSA_P256_SHA256_FIXED_SIGNING),
            Algorithm::Es384 => Self::Ecdsa(&signature::ECDSA_P384_SHA384_FIXED_SIGNING),
            Algorithm::Es512 => Self::Ecdsa(&signature::ECDSA_P521_SHA512_FIXED_SIGNING),
            Algorithm::Es256k => Self::Ecdsa(&signature::ECDSA_P256K1_SHA256_FIXED_SIGNING),
            Algorithm::Rs256 => Self::Rsa(&signature::RSA_PKCS1_SHA256),
            Algorithm::Rs384 => Self::Rsa(&signature::RSA_PKCS1_SHA384),
            Algorithm::Rs512 => Self::Rsa(&signature::RSA_PKCS1_SHA512),
            Algorithm::Ps256 => Self::Rsa(&signature::RSA_PSS_SHA256),
            Algorithm::Ps384 => Self::Rsa(&signature::RSA_PSS_SHA384),
            Algorithm::Ps512 => Self::Rsa(&signature::RSA_PSS_SHA512),
            Algorithm::EdDsa => Self::Ed25519,
            Algorithm::MlDsa44 => Self::MlDsa(&signature::ML_DSA_44_SIGNING),
            Algorithm::MlDsa65 => Self::MlDsa(&signature::ML_DSA_65_SIGNING),
            Algorithm::MlDsa87 => Self::MlDsa(&signature::ML_DSA_87_SIGNING),
            Algorithm::Sm2 | Algorithm::Gost256 | Algorithm::Gost512 => Self::National,
            Algorithm::Hs256 => Self::Hmac(hmac::HMAC_SHA256),
            Algorithm::Hs384 => Self::Hmac(hmac::HMAC_SHA384),
            Algorithm::Hs512 => Self::Hmac(hmac::HMAC_SHA512),
            Algorithm::RsaOaep256 => Self::Oaep,
            Algorithm::A128Gcm
            | Algorithm::A256Gcm
            | Algorithm::A128CbcHs256
            | Algorithm::A256CbcHs512 => Self::Content,
            Algorithm::Oct => Self::Bytes,
        }
    }
}
