//! The algorithms that Keywright knows, by their JWA names, and the key sizes that each allows.

use std::{fmt, str::FromStr};

use serde::{Deserialize, Serialize};

use crate::{Problem, Reason, quoted};

macro_rules! algorithms {
    ($($variant:ident $name:literal $family:ident $usage:ident,)*) => {
        /// A key's algorithm, by its JWA name.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
        #[serde(try_from = "String", into = "&'static str")]
        pub enum Algorithm {
            $(#[doc = $name] $variant,)*
        }

        impl Algorithm {
            /// Every algorithm.
            pub const ALL: &[Self] = &[$(Self::$variant,)*];

            /// The JWA name.
            pub fn name(self) -> &'static str {
                match self { $(Self::$variant => $name,)* }
            }

            /// The kind of key it needs.
            pub fn family(self) -> Family {
                match self { $(Self::$variant => Family::$family,)* }
            }

            /// What its keys are for.
            pub fn usage(self) -> Usage {
                match self { $(Self::$variant => Usage::$usage,)* }
            }
        }
    };
}

algorithms! {
    Es256 "ES256" Ec Sig,
    Es384 "ES384" Ec Sig,
    Es512 "ES512" Ec Sig,
    Rs256 "RS256" Rsa Sig,
    Rs384 "RS384" Rsa Sig,
    Rs512 "RS512" Rsa Sig,
    Ps256 "PS256" Rsa Sig,
    Ps384 "PS384" Rsa Sig,
    Ps512 "PS512" Rsa Sig,
    EdDsa "EdDSA" Ed25519 Sig,
    Es256k "ES256K" Ec Sig,
    MlDsa44 "ML-DSA-44" MlDsa Sig,
    MlDsa65 "ML-DSA-65" MlDsa Sig,
    MlDsa87 "ML-DSA-87" MlDsa Sig,
    Sm2 "SM2" Sm2 Sig,
    Gost256 "GOST256" Gost Sig,
    Gost512 "GOST512" Gost Sig,
    Hs256 "HS256" Hmac Sig,
    Hs384 "HS384" Hmac Sig,
    Hs512 "HS512" Hmac Sig,
    A128Gcm "A128GCM" Aes Enc,
    A256Gcm "A256GCM" Aes Enc,
    A128CbcHs256 "A128CBC-HS256" Aes Enc,
    A256CbcHs512 "A256CBC-HS512" Aes Enc,
    RsaOaep256 "RSA-OAEP-256" Rsa Enc,
    Oct "oct" Bytes Enc,
}

impl Algorithm {
    /// Whether its keys have no public part.
    pub fn is_symmetric(self) -> bool {
        matches!(self.family(), Family::Hmac | Family::Aes | Family::Bytes)
    }

    /// Whether stored data may depend on its keys, so that they are not destroyed unasked.
    pub fn guards_data(self) -> bool {
        self.usage() == Usage::Enc
    }

    /// Whether its key type makes some verifiers drop a whole set.
    pub fn is_novel(self) -> bool {
        self == Self::Es256k || self.family() == Family::MlDsa || self.is_national()
    }

    /// Whether it is SM2 or GOST, which JOSE does not register and not every build has.
    pub fn is_national(self) -> bool {
        matches!(self.family(), Family::Sm2 | Family::Gost)
    }

    /// Whether a profile with no allowlist takes it.
    pub fn is_usual(self) -> bool {
        self.usage() == Usage::Sig && !self.is_symmetric() && !self.is_novel()
    }

    /// Names algorithms for a message.
    pub fn list(algorithms: &[Self]) -> String {
        algorithms.iter().map(|algorithm| algorithm.name()).collect::<Vec<_>>().join(", ")
    }
}

impl FromStr for Algorithm {
    type Err = Problem;

    fn from_str(text: &str) -> Result<Self, Problem> {
        let name = if text == "Ed25519" { "EdDSA" } else { text };
        Self::ALL.iter().copied().find(|known| known.name() == name).ok_or_else(|| {
            let message =
                format!("{} is unknown; use one of {}", quoted(text), Self::list(Self::ALL));
            Problem::new(Reason::UnsupportedAlgorithm, message)
        })
    }
}

impl TryFrom<String> for Algorithm {
    type Error = Problem;

    fn try_from(text: String) -> Result<Self, Problem> {
        text.parse()
    }
}

impl From<Algorithm> for &'static str {
    fn from(algorithm: Algorithm) -> Self {
        algorithm.name()
    }
}

impl fmt::Display for Algorithm {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

/// A kind of key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Family {
    /// ECDSA on a short Weierstrass curve.
    Ec,
    /// RSA, for signatures or OAEP.
    Rsa,
    /// Ed25519.
    Ed25519,
    /// FIPS 204.
    MlDsa,
    /// SM2 with SM3.
    Sm2,
    /// GOST R 34.10-2012 with Streebog.
    Gost,
    /// HMAC with SHA-2.
    Hmac,
    /// AES with authentication.
    Aes,
    /// Plain random bytes.
    Bytes,
}

/// What a key is for. It never serves the other purpose.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Usage {
    /// Signatures and MACs.
    Sig,
    /// Encryption.
    Enc,
}

impl Usage {
    /// The value of a JWK's `use`.
    pub fn name(self) -> &'static str {
        match self {
            Self::Sig => "sig",
            Self::Enc => "enc",
        }
    }
}

/// An algorithm with the size of its key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct KeySpec {
    /// The algorithm.
    pub algorithm: Algorithm,
    /// The RSA modulus length. Other keys have none.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub bits: Option<u32>,
    /// The length of a symmetric key. Other keys have none.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub bytes: Option<u32>,
}

impl KeySpec {
    /// The longest `oct` or HMAC key.
    pub const MAX_BYTES: u32 = 1024;

    /// Checks the sizes that a user gave and fills in the rest.
    pub fn new(
        algorithm: Algorithm,
        bits: Option<u32>,
        bytes: Option<u32>,
    ) -> Result<Self, Problem> {
        let refuse = |message: String| Err(Problem::new(Reason::InvalidSpec, message));
        let usual = Self::from(algorithm);
        match bits {
            Some(_) if usual.bits.is_none() => {
                return refuse(format!(
                    "bits is for RSA keys; remove it from this {algorithm} key"
                ));
            }
            Some(2048 | 3072 | 4096) | None => {}
            Some(bits) => return refuse(format!("bits is {bits}; use 2048, 3072 or 4096")),
        }
        if let Some(bytes) = bytes {
            let least = match (algorithm.family(), usual.bytes) {
                (Family::Bytes, _) => 16,
                (Family::Hmac, Some(digest_length)) => digest_length,
                _ => {
                    return refuse(format!(
                        "bytes is for oct and HS keys; remove it from this {algorithm} key"
                    ));
                }
            };
            if !(least..=Self::MAX_BYTES).contains(&bytes) {
                return refuse(format!(
                    "bytes is {bytes}; {algorithm} takes {least} to {}",
                    Self::MAX_BYTES
                ));
            }
        }
        Ok(Self { algorithm, bits: bits.or(usual.bits), bytes: bytes.or(usual.bytes) })
    }
}

impl From<Algorithm> for KeySpec {
    fn from(algorithm: Algorithm) -> Self {
        let bytes = match algorithm {
            Algorithm::A128Gcm => Some(16),
            Algorithm::Hs384 => Some(48),
            Algorithm::Hs512 | Algorithm::A256CbcHs512 => Some(64),
            _ => algorithm.is_symmetric().then_some(32),
        };
        Self { algorithm, bits: (algorithm.family() == Family::Rsa).then_some(2048), bytes }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ed25519_is_read_as_eddsa_and_none_is_unknown() {
        assert_eq!("Ed25519".parse(), Ok(Algorithm::EdDsa));
        assert!("none".parse::<Algorithm>().unwrap_err().message.contains("ES256"));
    }

    #[test]
    fn sizes_must_fit_the_algorithm() {
        assert_eq!(KeySpec::new(Algorithm::Ps256, None, None).unwrap().bits, Some(2048));
        assert_eq!(KeySpec::new(Algorithm::Oct, None, Some(64)).unwrap().bytes, Some(64));
        for (algorithm, bits, bytes) in [
            (Algorithm::Rs256, Some(1024), None),
            (Algorithm::Es256, Some(2048), None),
            (Algorithm::Hs512, None, Some(63)),
            (Algorithm::A256Gcm, None, Some(32)),
            (Algorithm::Oct, None, Some(15)),
            (Algorithm::Oct, None, Some(1025)),
        ] {
            assert!(
                KeySpec::new(algorithm, bits, bytes).is_err(),
                "{algorithm} {bits:?} {bytes:?}"
            );
        }
    }
}
