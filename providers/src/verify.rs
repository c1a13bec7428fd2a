//! What needs only a public key.

use aws_lc_rs::{
    digest::{self, Digest},
    rsa::{OAEP_SHA256_MGF1SHA256, OaepPublicEncryptingKey, PublicEncryptingKey},
    signature::{self, ParsedPublicKey, VerificationAlgorithm},
};
use keywright_keys::{Algorithm, PublicKey};
use rsa::{pkcs8::DecodePublicKey, pss::Pss, traits::SignatureScheme};
use sha2::{Sha256, Sha384, Sha512, digest::FixedOutputReset};

use crate::{Error, has_fips_module, national};

/// Checks JWS signatures with a public key, without its backend.
pub struct Verifier(Parsed);

enum Parsed {
    Usual(ParsedPublicKey),
    National(Box<dyn national::Public>),
}

impl Verifier {
    /// Parses the key once.
    pub fn new(algorithm: Algorithm, key: &PublicKey) -> Result<Self, Error> {
        let scheme: &'static dyn VerificationAlgorithm = match algorithm {
            Algorithm::Es256 => &signature::ECDSA_P256_SHA256_FIXED,
            Algorithm::Es384 => &signature::ECDSA_P384_SHA384_FIXED,
            Algorithm::Es512 => &signature::ECDSA_P521_SHA512_FIXED,
            Algorithm::Es256k => &signature::ECDSA_P256K1_SHA256_FIXED,
            Algorithm::Rs256 => &signature::RSA_PKCS1_2048_8192_SHA256,
            Algorithm::Rs384 => &signature::RSA_PKCS1_2048_8192_SHA384,
            Algorithm::Rs512 => &signature::RSA_PKCS1_2048_8192_SHA512,
            Algorithm::Ps256 => &signature::RSA_PSS_2048_8192_SHA256,
            Algorithm::Ps384 => &signature::RSA_PSS_2048_8192_SHA384,
            Algorithm::Ps512 => &signature::RSA_PSS_2048_8192_SHA512,
            Algorithm::EdDsa => &signature::ED25519,
            Algorithm::MlDsa44 => &signature::ML_DSA_44,
            Algorithm::MlDsa65 => &signature::ML_DSA_65,
            Algorithm::MlDsa87 => &signature::ML_DSA_87,
            _ if algorithm.is_national() => {
                let parsed = national::scheme(algorithm).map_err(Error::Stall)?.public(key.spki());
                return Ok(Self(Parsed::National(
                    parsed.ok_or_else(|| Error::unusable(algorithm))?,
                )));
            }
            _ => return Err(Error::wrong_use(algorithm, "verify with a public key")),
        };
        Ok(Self(Parsed::Usual(ParsedPublicKey::new(scheme, key.spki())?)))
    }

    /// Whether `signature` is this key's over `message`.
    pub fn verifies(&self, message: &[u8], signature: &[u8]) -> bool {
        match &self.0 {
            Parsed::Usual(key) => key.verify_sig(message, signature).is_ok(),
            Parsed::National(key) => key.verifies(message, signature),
        }
    }

    /// Whether `signature` is this key's over the message with this digest.
    pub fn verifies_digest(&self, digest: &Digest, signature: &[u8]) -> bool {
        matches!(&self.0, Parsed::Usual(key) if key.verify_digest_sig(digest, signature).is_ok())
    }
}

/// Checks an RSA-PSS signature over a SHA-2 digest, with a salt of this length or else of any.
///
/// [`Verifier`] takes only a salt as long as the digest, as JOSE has it. Vault's default is longer.
/// FIPS 186-5 forbids that, so with the FIPS module the answer is always no.
pub fn verifies_pss(key: &PublicKey, digest: &[u8], salt: Option<usize>, signature: &[u8]) -> bool {
    fn scheme<D: sha2::Digest + FixedOutputReset>(salt_len: Option<usize>) -> Pss<D> {
        Pss { salt_len, ..Pss::new() }
    }
    let Ok(key) = rsa::PublicKey::from_public_key_der(key.spki()) else { return false };
    // No salt is as long as its signature, and the library adds to this number.
    if has_fips_module() || salt.is_some_and(|length| length >= signature.len()) {
        return false;
    }
    match digest.len() {
        32 => scheme::<Sha256>(salt).verify(&key, digest, signature).is_ok(),
        48 => scheme::<Sha384>(salt).verify(&key, digest, signature).is_ok(),
        64 => scheme::<Sha512>(salt).verify(&key, digest, signature).is_ok(),
        _ => false,
    }
}

/// Checks that an algorithm signs digests, and that this one has the right length.
pub fn digest_of(algorithm: Algorithm, bytes: &[u8]) -> Result<Digest, Error> {
    let hash = hash_of(algorithm)
        .ok_or_else(|| Error::wrong_use(algorithm, "take a digest; send the data"))?;
    Digest::import_less_safe(bytes, hash).map_err(|_| {
        Error::Rejected(format!(
            "the digest has {} bytes; {algorithm} takes {}",
            bytes.len(),
            hash.output_len()
        ))
    })
}

/// The hash function of an algorithm that signs digests.
pub fn hash_of(algorithm: Algorithm) -> Option<&'static digest::Algorithm> {
    match algorithm {
        Algorithm::Es256 | Algorithm::Es256k | Algorithm::Rs256 | Algorithm::Ps256 => {
            Some(&digest::SHA256)
        }
        Algorithm::Es384 | Algorithm::Rs384 | Algorithm::Ps384 => Some(&digest::SHA384),
        Algorithm::Es512 | Algorithm::Rs512 | Algorithm::Ps512 => Some(&digest::SHA512),
        _ => None,
    }
}

/// Encrypts a content key by RSA-OAEP-256.
pub fn wrap_key(recipient: &PublicKey, content_key: &[u8]) -> Result<Vec<u8>, Error> {
    let recipient = OaepPublicEncryptingKey::new(PublicEncryptingKey::from_der(recipient.spki())?)?;
    let mut wrapped = vec![0; recipient.ciphertext_size()];
    recipient.encrypt(&OAEP_SHA256_MGF1SHA256, content_key, &mut wrapped, None)?;
    Ok(wrapped)
}
