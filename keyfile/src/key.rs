//! An asymmetric key, rebuilt from its numbers so that every form gives the same bytes.

use aws_lc_rs::{
    encoding::{AsBigEndian, AsDer},
    signature::{
        self, EcdsaKeyPair, EcdsaSigningAlgorithm, Ed25519KeyPair, KeyPair, ParsedPublicKey,
        PqdsaKeyPair, PqdsaSigningAlgorithm, VerificationAlgorithm,
    },
};
use keywright_keys::{Algorithm, Family, KeySpec, Problem, PublicKey, ledger::Handle};
use keywright_providers::{Software, national, number::unpadded};
use zeroize::Zeroizing;

use crate::{Imported, damaged, invalid, mismatch, rsa_key};

pub(crate) struct Key {
    pub(crate) kind: Kind,
    pub(crate) public: PublicKey,
    private: Option<Handle>,
}

impl Key {
    /// Takes what an SPKI's bit string holds: PKCS#1, an EC point, or the key's bytes.
    pub(crate) fn from_public(kind: Kind, bytes: &[u8]) -> Result<Self, Problem> {
        let scheme: &'static dyn VerificationAlgorithm = match kind {
            Kind::Rsa | Kind::RsaPss => {
                rsa_key::check_public(bytes)?;
                &signature::RSA_PKCS1_2048_8192_SHA256
            }
            Kind::Ec(Curve::P256) => &signature::ECDSA_P256_SHA256_FIXED,
            Kind::Ec(Curve::P384) => &signature::ECDSA_P384_SHA384_FIXED,
            Kind::Ec(Curve::P521) => &signature::ECDSA_P521_SHA512_FIXED,
            Kind::Ec(Curve::Secp256k1) => &signature::ECDSA_P256K1_SHA256_FIXED,
            Kind::Ed25519 => &signature::ED25519,
            Kind::MlDsa(Level::L44) => &signature::ML_DSA_44,
            Kind::MlDsa(Level::L65) => &signature::ML_DSA_65,
            Kind::MlDsa(Level::L87) => &signature::ML_DSA_87,
            Kind::National(algorithm) => {
                return Err(invalid(format!(
                    "give this {algorithm} key as PKCS#8 v1, or as an SPKI"
                )));
            }
        };
        let spki = ParsedPublicKey::new(scheme, bytes).ok().and_then(|key| key.as_der().ok());
        let public = spki.and_then(|spki| PublicKey::from_spki(spki.as_ref().to_vec()).ok());
        let public = public.ok_or_else(|| damaged(&format!("{} public key", kind.name())))?;
        Ok(Self { kind, public, private: None })
    }

    /// Takes PKCS#8 that is in its one encoding already.
    pub(crate) fn load(kind: Kind, pkcs8: &[u8]) -> Result<Self, Problem> {
        let made = Software::load(kind.usual(), Handle::new(pkcs8.to_vec()));
        let made = made.map_err(|_| kind.damaged())?;
        let public = made.public_key.ok_or_else(|| kind.damaged())?;
        Ok(Self { kind, public, private: Some(made.handle) })
    }

    /// Takes SEC1 or PKCS#8. With no curve named, the parameters or the point must settle it.
    pub(crate) fn from_ec_der(curve: Option<Curve>, der: &[u8]) -> Result<Self, Problem> {
        let parse = |curve: Curve| {
            Some((curve, EcdsaKeyPair::from_private_key_der(curve.scheme(), der).ok()?))
        };
        let (curve, pair) = match curve {
            Some(curve) => parse(curve).ok_or_else(|| Kind::Ec(curve).damaged())?,
            None => {
                let mut fitting = Curve::ALL.into_iter().filter_map(parse);
                fitting.next().filter(|_| fitting.next().is_none()).ok_or_else(|| {
                    invalid(
                        "this EC key is damaged, or does not name its curve; keep its \
                         EC PARAMETERS block, or check it with `openssl ec -in FILE -check`",
                    )
                })?
            }
        };
        let scalar = pair.private_key().as_be_bytes().map_err(|_| Kind::Ec(curve).damaged())?;
        Self::from_ec_parts(curve, scalar.as_ref(), pair.public_key().as_ref())
    }

    pub(crate) fn from_ec_parts(
        curve: Curve,
        scalar: &[u8],
        point: &[u8],
    ) -> Result<Self, Problem> {
        let kind = Kind::Ec(curve);
        let scalar = curve.padded(scalar).ok_or_else(|| kind.damaged())?;
        let pair = EcdsaKeyPair::from_private_key_and_public_key(curve.scheme(), &scalar, point)
            .map_err(|_| halves_differ())?;
        Self::load(kind, pair.to_pkcs8v1().map_err(|_| kind.damaged())?.as_ref())
    }

    pub(crate) fn from_ed25519_seed(seed: &[u8]) -> Result<Self, Problem> {
        let kind = Kind::Ed25519;
        let pair = Ed25519KeyPair::from_seed_unchecked(seed).ok().filter(|_| seed.len() == 32);
        let pkcs8 = pair.and_then(|pair| pair.to_pkcs8v1().ok());
        Self::load(kind, pkcs8.ok_or_else(|| kind.damaged())?.as_ref())
    }

    pub(crate) fn from_ml_dsa_seed(level: Level, seed: &[u8]) -> Result<Self, Problem> {
        let kind = Kind::MlDsa(level);
        let pair = PqdsaKeyPair::from_seed(level.scheme(), seed).map_err(|_| kind.damaged())?;
        Self::load(kind, pair.to_pkcs8v1().map_err(|_| kind.damaged())?.as_ref())
    }

    pub(crate) fn from_ml_dsa_pkcs8(level: Level, der: &[u8]) -> Result<Self, Problem> {
        let kind = Kind::MlDsa(level);
        let pair = PqdsaKeyPair::from_pkcs8(level.scheme(), der).map_err(|_| kind.damaged())?;
        match pair.seed() {
            Ok(seed) => Self::from_ml_dsa_seed(level, seed.as_ref()),
            // The seed cannot be had back from an expanded key.
            Err(_) => Self::load(kind, der),
        }
    }

    /// Takes PKCS#8, or an SM2 key's SEC1.
    pub(crate) fn from_national_der(algorithm: Algorithm, der: &[u8]) -> Result<Self, Problem> {
        let kind = Kind::National(algorithm);
        let pkcs8 = national::scheme(algorithm)?.private(der).and_then(|key| key.pkcs8());
        Self::load(kind, pkcs8.ok_or_else(|| kind.damaged())?.expose())
    }

    pub(crate) fn from_national_spki(algorithm: Algorithm, spki: &[u8]) -> Result<Self, Problem> {
        let public = national::scheme(algorithm)?.public(spki).and_then(|key| key.public_key());
        let public = public.ok_or_else(|| damaged(&format!("{algorithm} public key")))?;
        Ok(Self { kind: Kind::National(algorithm), public, private: None })
    }

    pub(crate) fn with_kind(self, kind: Kind) -> Self {
        Self { kind, ..self }
    }

    /// Checks the public half that a private key came with.
    pub(crate) fn matching(self, stated: &Self) -> Result<Self, Problem> {
        if self.public == stated.public { Ok(self) } else { Err(halves_differ()) }
    }

    pub(crate) fn import(self, algorithm: Algorithm) -> Result<Imported, Problem> {
        self.kind.check(algorithm)?;
        let loaded = self.private.map(|handle| Software::load(algorithm, handle));
        let private = loaded.transpose().map_err(|_| self.kind.damaged())?.map(|made| made.handle);
        let bits = self.public.rsa_bits().map(|(modulus, _)| modulus);
        let spec = KeySpec { algorithm, bits, bytes: None };
        Ok(Imported { spec, private, public_key: Some(self.public), kid: None })
    }
}

/// A type of key.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Kind {
    Rsa,
    /// RSA that its file marks as only for PSS.
    RsaPss,
    Ec(Curve),
    Ed25519,
    MlDsa(Level),
    /// SM2 or GOST, whose keys each fit one algorithm.
    National(Algorithm),
}

impl Kind {
    pub(crate) fn usual(self) -> Algorithm {
        match self {
            Self::Rsa => Algorithm::Rs256,
            Self::RsaPss => Algorithm::Ps256,
            Self::Ec(Curve::P256) => Algorithm::Es256,
            Self::Ec(Curve::P384) => Algorithm::Es384,
            Self::Ec(Curve::P521) => Algorithm::Es512,
            Self::Ec(Curve::Secp256k1) => Algorithm::Es256k,
            Self::Ed25519 => Algorithm::EdDsa,
            Self::MlDsa(Level::L44) => Algorithm::MlDsa44,
            Self::MlDsa(Level::L65) => Algorithm::MlDsa65,
            Self::MlDsa(Level::L87) => Algorithm::MlDsa87,
            Self::National(algorithm) => algorithm,
        }
    }

    pub(crate) fn check(self, algorithm: Algorithm) -> Result<(), Problem> {
        let fits = |other: &Algorithm| match self {
            Self::Rsa => other.family() == Family::Rsa,
            Self::RsaPss => matches!(other, Algorithm::Ps256 | Algorithm::Ps384 | Algorithm::Ps512),
            _ => *other == self.usual(),
        };
        if fits(&algorithm) {
            return Ok(());
        }
        let fitting: Vec<_> = Algorithm::ALL.iter().copied().filter(fits).collect();
        Err(mismatch(format!(
            "this {} key does not fit {algorithm}; it fits {}: change the algorithm or the key",
            self.name(),
            Algorithm::list(&fitting)
        )))
    }

    pub(crate) fn damaged(self) -> Problem {
        damaged(&format!("{} private key", self.name()))
    }

    fn name(self) -> &'static str {
        match self {
            Self::Rsa => "RSA",
            Self::RsaPss => "RSA-PSS",
            Self::Ec(curve) => curve.name(),
            Self::Ed25519 => "Ed25519",
            Self::MlDsa(_) | Self::National(_) => self.usual().name(),
        }
    }
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Curve {
    P256,
    P384,
    P521,
    Secp256k1,
}

impl Curve {
    pub(crate) const ALL: [Self; 4] = [Self::P256, Self::P384, Self::P521, Self::Secp256k1];

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::P256 => "P-256",
            Self::P384 => "P-384",
            Self::P521 => "P-521",
            Self::Secp256k1 => "secp256k1",
        }
    }

    /// A number at the curve's width. Some writers drop leading zeros, and some add one.
    pub(crate) fn padded(self, number: &[u8]) -> Option<Zeroizing<Vec<u8>>> {
        let width: usize = match self {
            Self::P256 | Self::Secp256k1 => 32,
            Self::P384 => 48,
            Self::P521 => 66,
        };
        let digits = unpadded(number);
        let mut padded = Zeroizing::new(vec![0; width]);
        padded[width.checked_sub(digits.len())?..].copy_from_slice(digits);
        Some(padded)
    }

    fn scheme(self) -> &'static EcdsaSigningAlgorithm {
        match self {
            Self::P256 => &signature::ECDSA_P256_SHA256_FIXED_SIGNING,
            Self::P384 => &signature::ECDSA_P384_SHA384_FIXED_SIGNING,
            Self::P521 => &signature::ECDSA_P521_SHA512_FIXED_SIGNING,
            Self::Secp256k1 => &signature::ECDSA_P256K1_SHA256_FIXED_SIGNING,
        }
    }
}

/// An ML-DSA parameter set.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Level {
    L44,
    L65,
    L87,
}

impl Level {
    fn scheme(self) -> &'static PqdsaSigningAlgorithm {
        match self {
            Self::L44 => &signature::ML_DSA_44_SIGNING,
            Self::L65 => &signature::ML_DSA_65_SIGNING,
            Self::L87 => &signature::ML_DSA_87_SIGNING,
        }
    }
}

pub(crate) fn halves_differ() -> Problem {
    mismatch("the key's public part does not match its private part; export the key again")
}
