//! Public keys for verifiers that cannot reach the cluster.

mod export;
mod token;
mod trust;

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use keywright_keyfile::decode_text;
use keywright_keys::{ObjectRef, PublicKey, Timestamp, jwks, sha256_hex, token::Jws};
use keywright_providers::Verifier;
use serde::{Deserialize, Serialize};
use std::collections::{BTreeMap, BTreeSet};

pub use export::{Draft, Published, Request};
pub use token::TokenVerdict;
pub use trust::{Checked, Memory, Refusal, Rejection, Trust};

/// The former name of [`TokenVerdict`].
pub use token::TokenVerdict as Verdict;

use crate::{Error, check_size, invalid, parse};

/// A kit as it was read. Nothing in it is to be believed before [`Kit::check`].
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Kit {
    format: u32,
    signed: Signed,
    /// The files of each of the manifest's profiles, in its order.
    files: Vec<Files>,
    /// The last manifest of each earlier signing key, oldest first. Each vouches for the next.
    chain: Vec<Signed>,
}

impl Kit {
    /// The format that this program writes.
    pub const FORMAT: u32 = 1;
    /// The newest format that it reads.
    pub const READS: u32 = 1;
    /// The largest kit.
    pub const MAX_BYTES: usize = 16 * 1024 * 1024;
    /// The most profiles in a kit.
    pub const MAX_PROFILES: usize = 256;
    /// The most earlier signing keys that a kit leads on from.
    pub const MAX_CHAIN: usize = 64;
    /// The largest number that canonical JSON keeps exactly.
    pub const MAX_SEQUENCE: u64 = (1 << 53) - 1;
    /// The `typ` of a kit's signature, so that no token passes for one.
    pub const TYPE: &str = "keywright-kit";

    /// Reads a kit's file. How its JSON is laid out does not matter.
    pub fn parse(file: &[u8]) -> Result<Self, Error> {
        check_size(file, Self::MAX_BYTES)?;
        let kit: Self = parse(decode_text(file).as_bytes(), Self::READS, "a kit")?;
        let is_within_limits = |signed: &Signed| {
            signed.manifest.sequence <= Self::MAX_SEQUENCE
                && signed.manifest.profiles.len() <= Self::MAX_PROFILES
        };
        if kit.chain.len() > Self::MAX_CHAIN || !kit.links().all(is_within_limits) {
            return Err(invalid(format!(
                "it is over the limits of {} profiles, {} earlier keys or the sequence number {}",
                Self::MAX_PROFILES,
                Self::MAX_CHAIN,
                Self::MAX_SEQUENCE
            )));
        }
        Ok(kit)
    }

    /// The bytes of its file: canonical JSON.
    pub fn encode(&self) -> Result<Vec<u8>, Error> {
        let file = jwks::canonical(self).into_bytes();
        check_size(&file, Self::MAX_BYTES).map(|()| file)
    }

    /// What it says of itself.
    pub fn manifest(&self) -> &Manifest {
        &self.signed.manifest
    }

    /// Whether every part is as the key that it names has signed it. That key may be anyone's.
    fn is_intact(&self) -> bool {
        let manifest = self.manifest();
        let matches = |(profile, files): (&Profile, &Files)| {
            profile.jwks_sha256 == sha256_hex(files.jwks.as_bytes())
                && profile.revocations_sha256 == sha256_hex(files.revocations.as_bytes())
        };
        self.format == manifest.format
            && manifest.profiles.len() == self.files.len()
            && manifest.profiles.iter().zip(&self.files).all(matches)
            && manifest.chain_sha256 == digest(&self.chain)
            && self.links().all(Signed::verifies)
    }

    fn links(&self) -> impl Iterator<Item = &Signed> {
        self.chain.iter().chain([&self.signed])
    }
}

/// What a kit's signature covers.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Manifest {
    format: u32,
    /// A later kit has a greater one.
    pub sequence: u64,
    /// From when it is refused.
    pub expires_at: Timestamp,
    /// In order of namespace and name.
    pub profiles: Vec<Profile>,
    /// The keys that may sign this kit and the next: each one's thumbprint by its kid.
    pub signers: BTreeMap<String, String>,
    /// The kids and thumbprints of the keys that have been revoked from those.
    pub revoked_signers: BTreeSet<String>,
    #[serde(rename = "chainSHA256")]
    chain_sha256: String,
}

impl Manifest {
    /// The SHA-256 of its canonical JSON, which is the same whenever the same kit is made.
    pub fn digest(&self) -> String {
        digest(self)
    }

    fn names_signer(&self, thumbprint: &str) -> bool {
        self.signers.values().any(|named| named == thumbprint)
    }
}

/// One profile of a kit.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Profile {
    /// The SigningProfile.
    pub profile: ObjectRef,
    /// Its `token.issuer`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub issuer: Option<String>,
    /// Its `token.audiences`.
    pub audiences: Vec<String>,
    #[serde(rename = "jwksSHA256")]
    jwks_sha256: String,
    #[serde(rename = "revocationsSHA256")]
    revocations_sha256: String,
}

/// A profile's files, exactly as its ConfigMap has them.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Files {
    /// The key set.
    #[serde(rename = "jwks.json")]
    pub jwks: String,
    /// The revocation list.
    #[serde(rename = "revocations.json")]
    pub revocations: String,
}

impl Files {
    fn revoked_kids(&self) -> BTreeSet<String> {
        let list: serde_json::Value = serde_json::from_str(&self.revocations).unwrap_or_default();
        let items = list["revoked"].as_array().into_iter().flatten();
        items.filter_map(|item| item["kid"].as_str()).map(str::to_owned).collect()
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Signed {
    manifest: Manifest,
    key: PublicKey,
    /// A detached JWS over the manifest's canonical JSON.
    signature: String,
}

impl Signed {
    fn verifies(&self) -> bool {
        let Some((header, signature)) = self.signature.split_once("..") else { return false };
        let payload = URL_SAFE_NO_PAD.encode(jwks::canonical(&self.manifest));
        let whole = format!("{header}.{payload}.{signature}");
        Jws::parse(&whole).is_some_and(|jws| {
            let verifier =
                jws.header.alg.parse().ok().and_then(|alg| Verifier::new(alg, &self.key).ok());
            jws.typ().as_deref() == Some(Kit::TYPE)
                && self.manifest.names_signer(&self.key.thumbprint())
                && verifier.is_some_and(|verifier| {
                    verifier.verifies(jws.signed.as_bytes(), &jws.signature)
                })
        })
    }
}

fn digest(value: &impl Serialize) -> String {
    sha256_hex(jwks::canonical(value).as_bytes())
}

/// The key of one JWK of a set.
fn public_key(jwk: &str) -> Option<PublicKey> {
    Some(keywright_keyfile::public_keys(jwk.as_bytes()).ok()?.pop()?.0)
}
