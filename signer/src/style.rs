//! How a caller wants its input hashed, padded and encoded. Vault's clients say that with each
//! request, while a Keywright key has one algorithm. These pure functions fit the one to the other.

use std::borrow::Cow;

use aws_lc_rs::digest::{self, digest};
use keywright_keys::{Algorithm, Family, PublicKey};
use keywright_providers::{Verifier, digest_of, ecdsa, hash_of, verifies_pss};

use crate::Refusal;

/// `None` in a field means that the caller did not say.
#[derive(Clone, Copy, Default)]
pub(crate) struct Style {
    pub hash: Option<Hash>,
    /// Whether the input is a digest already.
    pub is_prehashed: bool,
    pub padding: Option<Padding>,
    pub salt: Option<Salt>,
    /// Whether an ECDSA signature is in JOSE's form, and not DER.
    pub is_jws: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Hash {
    Sha256,
    Sha384,
    Sha512,
}

/// For RSA.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Padding {
    Pkcs1,
    Pss,
}

/// The length of a PSS salt.
#[derive(Clone, Copy)]
pub(crate) enum Salt {
    OfHash,
    Bytes(usize),
}

/// What a key is given.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Signable<'a> {
    Data(&'a [u8]),
    Digest(Cow<'a, [u8]>),
}

impl Style {
    /// Refuses what a key of this algorithm cannot do, and names the parameter.
    pub(crate) fn signable(self, key: Algorithm, input: &[u8]) -> Result<Signable<'_>, Refusal> {
        let refuse = |parameter: &str, fix: &str| {
            Err(Refusal::invalid(format!("{parameter}: the key is for {key}; {fix}")))
        };
        match (key.family(), Hash::of(key)) {
            (Family::Ec, Some(own)) => self.for_ecdsa(own, input),
            (_, Some(own)) if self.hash.is_some_and(|hash| hash != own) => {
                let parameter = if key.is_symmetric() { "algorithm" } else { "hash_algorithm" };
                refuse(parameter, &format!("use sha2-{}", own.length() * 8))
            }
            (Family::Rsa, Some(own)) => match (Padding::of(key), self.padding) {
                (Padding::Pkcs1, Some(Padding::Pss)) => {
                    refuse("signature_algorithm", "use pkcs1v15")
                }
                (Padding::Pss, Some(Padding::Pkcs1)) => refuse("signature_algorithm", "use pss"),
                (Padding::Pss, _) if self.salt_bytes(own).is_some_and(|it| it != own.length()) => {
                    refuse("salt_length", "use hash")
                }
                _ if self.is_prehashed => Ok(Signable::Digest(input.into())),
                _ => Ok(Signable::Data(input)),
            },
            // Vault signs the input of these as it is, whatever else the request says.
            (Family::Ed25519 | Family::Hmac, _) => Ok(Signable::Data(input)),
            _ if self.is_prehashed => refuse("prehashed", "send the data itself"),
            _ if key.is_national() && self.hash.is_some() => {
                refuse("hash_algorithm", "leave it out")
            }
            _ => Ok(Signable::Data(input)),
        }
    }

    /// The same, whatever the input.
    pub(crate) fn check(self, key: Algorithm) -> Result<(), Refusal> {
        self.signable(key, &[0; 32]).map(drop)
    }

    /// ECDSA reads a digest as a number, and drops the bits that its curve has no room for. So a
    /// digest that is padded or cut to the key's own length gives the same signature.
    fn for_ecdsa(self, own: Hash, input: &[u8]) -> Result<Signable<'_>, Refusal> {
        let hash = self.hash.unwrap_or(Hash::Sha256);
        if hash == own && !self.is_prehashed {
            return Ok(Signable::Data(input));
        }
        let given = self.digest(hash, input);
        if !Hash::ALL.iter().any(|hash| hash.length() == given.len()) {
            return Err(Refusal::invalid(
                "input: with prehashed, give a digest of 32, 48 or 64 bytes",
            ));
        }
        let mut fitted = vec![0; own.length().saturating_sub(given.len())];
        fitted.extend(given.iter().take(own.length()));
        Ok(Signable::Digest(fitted.into()))
    }

    /// From JOSE's form.
    pub(crate) fn encode(self, key: Algorithm, signature: Vec<u8>) -> Option<Vec<u8>> {
        if self.is_jws { Some(signature) } else { ecdsa::to_der(key, &signature) }
    }

    /// To JOSE's form.
    pub(crate) fn decode(self, key: Algorithm, signature: &[u8]) -> Option<Vec<u8>> {
        if self.is_jws { Some(signature.to_vec()) } else { ecdsa::from_der(key, signature) }
    }

    /// Checks a signature that an RSA key made before it came here. Vault lets one key sign with
    /// any padding, hash and salt.
    pub(crate) fn verifies_earlier(self, key: &PublicKey, input: &[u8], signature: &[u8]) -> bool {
        let hash = self.hash.unwrap_or(Hash::Sha256);
        let digest = self.digest(hash, input);
        let by_pkcs1 = || {
            let algorithm = hash.with_pkcs1();
            let parsed = Verifier::new(algorithm, key).ok().zip(digest_of(algorithm, &digest).ok());
            parsed.is_some_and(|(key, digest)| key.verifies_digest(&digest, signature))
        };
        self.padding != Some(Padding::Pss) && by_pkcs1()
            || self.padding != Some(Padding::Pkcs1)
                && digest.len() == hash.length()
                && verifies_pss(key, &digest, self.salt_bytes(hash), signature)
    }

    fn digest(self, hash: Hash, input: &[u8]) -> Cow<'_, [u8]> {
        match self.is_prehashed {
            true => input.into(),
            false => digest(hash.function(), input).as_ref().to_vec().into(),
        }
    }

    fn salt_bytes(self, hash: Hash) -> Option<usize> {
        self.salt.map(|salt| match salt {
            Salt::OfHash => hash.length(),
            Salt::Bytes(bytes) => bytes,
        })
    }
}

impl Hash {
    const ALL: [Self; 3] = [Self::Sha256, Self::Sha384, Self::Sha512];

    fn of(key: Algorithm) -> Option<Self> {
        match key {
            Algorithm::Hs256 => Some(Self::Sha256),
            Algorithm::Hs384 => Some(Self::Sha384),
            Algorithm::Hs512 => Some(Self::Sha512),
            _ => Self::ALL.into_iter().find(|hash| Some(hash.function()) == hash_of(key)),
        }
    }

    fn function(self) -> &'static digest::Algorithm {
        match self {
            Self::Sha256 => &digest::SHA256,
            Self::Sha384 => &digest::SHA384,
            Self::Sha512 => &digest::SHA512,
        }
    }

    fn length(self) -> usize {
        self.function().output_len()
    }

    fn with_pkcs1(self) -> Algorithm {
        match self {
            Self::Sha256 => Algorithm::Rs256,
            Self::Sha384 => Algorithm::Rs384,
            Self::Sha512 => Algorithm::Rs512,
        }
    }
}

impl Padding {
    fn of(key: Algorithm) -> Self {
        match key {
            Algorithm::Ps256 | Algorithm::Ps384 | Algorithm::Ps512 => Self::Pss,
            _ => Self::Pkcs1,
        }
    }
}
