use aws_lc_rs::signature::{self, ParsedPublicKey, VerificationAlgorithm};
use keywright_keys::{Algorithm, PublicKey};

use crate::Error;

/// Checks JWS signatures with a public key, without its backend.
pub struct Verifier(ParsedPublicKey);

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
            _ => return Err(Error::wrong_use(algorithm, "verify with a public key")),
        };
        Ok(Self(ParsedPublicKey::new(scheme, key.spki())?))
    }

    /// Whether `signature` is this key's over `message`.
    pub fn verifies(&self, message: &[u8], signature: &[u8]) -> bool {
        self.0.verify_sig(message, signature).is_ok()
    }
}
