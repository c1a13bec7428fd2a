//! The kinds of key that a card has, and the encodings that it leaves to the host.

use aws_lc_rs::digest::{self, Digest};
use keywright_keys::{Algorithm, Family, KeySpec, PublicKey};
use keywright_providers::{number, random_bytes};

use super::apdu::field;
use crate::{oaep, pkcs1::digest_info, raw};

/// By PIV's algorithm identifier.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Kind {
    Rsa1024 = 0x06,
    Rsa2048 = 0x07,
    Rsa3072 = 0x05,
    Rsa4096 = 0x16,
    P256 = 0x11,
    P384 = 0x14,
    Ed25519 = 0xe0,
}

impl Kind {
    pub(super) const USABLE: [Self; 6] =
        [Self::P256, Self::P384, Self::Rsa2048, Self::Rsa3072, Self::Rsa4096, Self::Ed25519];

    pub(super) fn of(spec: KeySpec) -> Option<Self> {
        match (spec.algorithm, spec.bits) {
            (Algorithm::Es256, _) => Some(Self::P256),
            (Algorithm::Es384, _) => Some(Self::P384),
            (Algorithm::EdDsa, _) => Some(Self::Ed25519),
            (_, Some(2048)) => Some(Self::Rsa2048),
            (_, Some(3072)) => Some(Self::Rsa3072),
            (_, Some(4096)) => Some(Self::Rsa4096),
            _ => None,
        }
    }

    pub(super) fn of_key(key: &PublicKey) -> Option<Self> {
        match key.jwk().get("crv").map(String::as_str) {
            Some("P-256") => Some(Self::P256),
            Some("P-384") => Some(Self::P384),
            Some("Ed25519") => Some(Self::Ed25519),
            _ => [Self::Rsa2048, Self::Rsa3072, Self::Rsa4096]
                .into_iter()
                .find(|kind| oaep::modulus(key).is_some_and(|n| n.len() == kind.width())),
        }
    }

    /// An algorithm that such a key can sign with.
    pub(super) fn algorithm(self) -> Algorithm {
        match self {
            Self::P256 => Algorithm::Es256,
            Self::P384 => Algorithm::Es384,
            Self::Ed25519 => Algorithm::EdDsa,
            _ => Algorithm::Rs256,
        }
    }

    /// The bytes in its modulus, or in a coordinate.
    pub(super) fn width(self) -> usize {
        match self {
            Self::P256 | Self::Ed25519 => 32,
            Self::P384 => 48,
            Self::Rsa1024 => 128,
            Self::Rsa2048 => 256,
            Self::Rsa3072 => 384,
            Self::Rsa4096 => 512,
        }
    }

    pub(super) fn public_key(self, parts: &[u8]) -> Option<PublicKey> {
        match self.algorithm() {
            Algorithm::Rs256 => raw::rsa_key(field(parts, 0x81)?, field(parts, 0x82)?),
            algorithm => raw::curve_key(algorithm, field(parts, 0x86)?),
        }
    }

    /// What the card is given to sign. Its RSA is bare, so the padding of RFC 8017 is done here.
    pub(super) fn input(self, algorithm: Algorithm, digest: &Digest) -> Vec<u8> {
        use Algorithm::*;
        match algorithm {
            Rs256 | Rs384 | Rs512 => pkcs1(digest, self.width()),
            Ps256 | Ps384 | Ps512 => pss(digest, self.width()),
            _ => digest.as_ref().to_vec(),
        }
    }

    /// The card's output in JOSE's form.
    pub(super) fn signature(self, output: &[u8]) -> Option<Vec<u8>> {
        match self.algorithm().family() {
            Family::Ec => keywright_providers::ecdsa::from_der(self.algorithm(), output),
            Family::Rsa => number::padded(output, self.width()),
            _ => Some(output.to_vec()),
        }
    }
}

/// Section 9.2.
fn pkcs1(digest: &Digest, width: usize) -> Vec<u8> {
    let info = digest_info(digest);
    [&[0, 1][..], &vec![0xff; width - info.len() - 3], &[0], &info].concat()
}

/// Section 9.1.1, with a salt as long as the digest.
fn pss(digest: &Digest, width: usize) -> Vec<u8> {
    let hash =
        |parts: &[&[u8]]| digest::digest(digest.algorithm(), &parts.concat()).as_ref().to_vec();
    let salt = random_bytes(digest.as_ref().len());
    let seed = hash(&[&[0; 8], digest.as_ref(), &salt]);
    let mut block = [&vec![0; width - seed.len() - salt.len() - 2][..], &[1], &salt].concat();
    let mask = (0u32..).flat_map(|counter| hash(&[&seed, &counter.to_be_bytes()]));
    block.iter_mut().zip(mask).for_each(|(byte, mask)| *byte ^= mask);
    block[0] &= 0x7f;
    [&block[..], &seed, &[0xbc]].concat()
}
