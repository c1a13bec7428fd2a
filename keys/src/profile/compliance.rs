//! The presets of `spec.compliance`, and the algorithms and key sizes that each allows.

use serde::{Deserialize, Serialize};

use crate::{Algorithm, Family, PublicKey};

/// A preset that narrows a profile's algorithms.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Compliance {
    /// The algorithms and sizes that NIST approves.
    Fips,
    /// ML-DSA.
    Pq,
    /// SM2 with SM3.
    Sm,
    /// GOST R 34.10-2012.
    Gost,
}

impl Compliance {
    /// The algorithms that a profile takes, given its allowlist and its preset.
    pub fn narrow(preset: Option<Self>, allowlist: &[Algorithm]) -> Vec<Algorithm> {
        // A preset of one family names its algorithms, as an allowlist would.
        let is_default = |algorithm: &Algorithm| {
            algorithm.is_usual() || preset.is_some_and(|preset| preset != Self::Fips)
        };
        let is_approved =
            |algorithm: &Algorithm| preset.is_none_or(|preset| preset.approves(*algorithm));
        match allowlist {
            [] => Algorithm::ALL.iter().copied().filter(is_default).filter(is_approved).collect(),
            named => named.iter().copied().filter(is_approved).collect(),
        }
    }

    /// Whether a key's size is approved. Only an imported or adopted RSA key's may not be:
    /// FIPS 186-5 wants an even length of at least 2048 bits, and an exponent over 2¹⁶.
    pub fn admits(self, key: &PublicKey) -> bool {
        self != Self::Fips
            || key.rsa_bits().is_none_or(|(modulus, exponent)| {
                modulus >= 2048 && modulus % 2 == 0 && (17..=256).contains(&exponent)
            })
    }

    fn approves(self, algorithm: Algorithm) -> bool {
        let family = algorithm.family();
        match self {
            Self::Fips => match family {
                Family::Ec => algorithm != Algorithm::Es256k,
                Family::Rsa | Family::Ed25519 | Family::MlDsa | Family::Hmac | Family::Aes => true,
                Family::Sm2 | Family::Gost | Family::Bytes => false,
            },
            Self::Pq => family == Family::MlDsa,
            Self::Sm => family == Family::Sm2,
            Self::Gost => family == Family::Gost,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::{Compliance::*, *};

    #[test]
    fn each_preset_keeps_its_own_algorithms() {
        use Algorithm::{Es256, Es256k, Gost512, MlDsa65, Oct, Sm2};
        let usual = "ES256, ES384, ES512, RS256, RS384, RS512, PS256, PS384, PS512, EdDSA";
        let named = [Gost512, Sm2, MlDsa65, Es256k, Oct, Es256];
        for (preset, by_default, of_named) in [
            (None, usual, "GOST512, SM2, ML-DSA-65, ES256K, oct, ES256"),
            (Some(Fips), usual, "ML-DSA-65, ES256"),
            (Some(Pq), "ML-DSA-44, ML-DSA-65, ML-DSA-87", "ML-DSA-65"),
            (Some(Sm), "SM2", "SM2"),
            (Some(Gost), "GOST256, GOST512", "GOST512"),
        ] {
            assert_eq!(Algorithm::list(&Compliance::narrow(preset, &[])), by_default);
            assert_eq!(Algorithm::list(&Compliance::narrow(preset, &named)), of_named);
        }
    }
}
