//! The making of a kit. The same request gives the same manifest, byte for byte.

use std::collections::BTreeMap;

use keywright_keys::{ObjectRef, PublicKey, Timestamp, jwks, quoted, sha256_hex};

use super::{Files, Kit, Manifest, Profile, Signed, digest, public_key};
use crate::{Error, invalid};

/// What a SigningProfile has published.
#[derive(Clone, Debug)]
pub struct Published {
    /// The profile.
    pub profile: ObjectRef,
    /// Its `token.issuer`.
    pub issuer: Option<String>,
    /// Its `token.audiences`.
    pub audiences: Vec<String>,
    /// Its files.
    pub files: Files,
}

/// Everything that a kit depends on.
pub struct Request<'a> {
    /// The profiles to put in, in any order.
    pub profiles: Vec<Published>,
    /// The files of the profile that signs.
    pub signer: &'a Files,
    /// The kit that this one follows, or is to be made again.
    pub previous: Option<&'a Kit>,
    /// By default, one more than the previous kit's.
    pub sequence: Option<u64>,
    /// From when it is refused.
    pub expires_at: Timestamp,
}

/// A kit that has yet to be signed.
pub struct Draft {
    manifest: Manifest,
    files: Vec<Files>,
    chain: Vec<Signed>,
    keys: BTreeMap<String, PublicKey>,
}

impl Draft {
    /// Refuses to bring back what the previous kit lists as revoked, as a restored cluster might.
    pub fn new(request: Request<'_>) -> Result<Self, Error> {
        let Request { mut profiles, signer, previous, sequence, expires_at } = request;
        profiles.sort_by(|a, b| a.profile.cmp(&b.profile));
        profiles.dedup_by(|a, b| a.profile == b.profile);
        if profiles.len() > Kit::MAX_PROFILES {
            return Err(invalid(format!("a kit holds at most {} profiles", Kit::MAX_PROFILES)));
        }
        let last = previous.map_or(0, |previous| previous.manifest().sequence);
        let sequence = sequence.unwrap_or(last + 1);
        if !(last.max(1)..=Kit::MAX_SEQUENCE).contains(&sequence) {
            let range = format!("{} to {}", last + 1, Kit::MAX_SEQUENCE);
            return Err(invalid(format!("the sequence number must be from {range}")));
        }
        let set = jwks::parse_set(&signer.jwks).into_iter();
        let keys: BTreeMap<String, PublicKey> =
            set.filter_map(|(kid, jwk)| Some((kid, public_key(&jwk)?))).collect();
        let mut revoked_signers = signer.revoked_kids();
        let mut chain = Vec::new();
        if let Some(previous) = previous {
            previous.check_successor(&profiles)?;
            let named = previous.links().flat_map(|link| &link.manifest.signers);
            let revoked = named.filter(|(kid, _)| revoked_signers.contains(*kid));
            let thumbprints: Vec<String> =
                revoked.map(|(_, thumbprint)| thumbprint.clone()).collect();
            revoked_signers.extend(thumbprints);
            revoked_signers.extend(previous.manifest().revoked_signers.iter().cloned());
            chain = if sequence == last { previous.chain.clone() } else { previous.next_chain() };
        }
        let signers: BTreeMap<String, String> =
            keys.iter().map(|(kid, key)| (kid.clone(), key.thumbprint())).collect();
        if let Some((kid, _)) = signers.iter().find(|(_, key)| revoked_signers.contains(*key)) {
            return Err(revived("the signing profile", kid));
        }
        let manifest = Manifest {
            format: Kit::FORMAT,
            sequence,
            expires_at,
            profiles: profiles.iter().map(Published::summary).collect(),
            signers,
            revoked_signers,
            chain_sha256: digest(&chain),
        };
        if previous.is_some_and(|previous| sequence == last && *previous.manifest() != manifest) {
            return Err(invalid(format!(
                "the previous kit has the sequence number {last} and other contents; use a greater one"
            )));
        }
        let files = profiles.into_iter().map(|published| published.files).collect();
        Ok(Self { manifest, files, chain, keys })
    }

    /// What it will say of itself.
    pub fn manifest(&self) -> &Manifest {
        &self.manifest
    }

    /// What is to be signed.
    pub fn payload(&self) -> String {
        jwks::canonical(&self.manifest)
    }

    /// Adds the detached JWS that the key with this kid has made of the payload.
    pub fn sign(self, kid: &str, signature: String) -> Result<Kit, Error> {
        let Self { manifest, files, chain, mut keys } = self;
        let kit = keys.remove(kid).map(|key| Kit {
            format: Kit::FORMAT,
            signed: Signed { manifest, key, signature },
            files,
            chain,
        });
        kit.filter(Kit::is_intact).ok_or_else(|| {
            invalid(format!(
                "the signer used {}, which is no public key of the signing profile; if it has just \
                 rotated, export again",
                quoted(kid)
            ))
        })
    }
}

impl Published {
    fn summary(&self) -> Profile {
        Profile {
            profile: self.profile.clone(),
            issuer: self.issuer.clone(),
            audiences: self.audiences.clone(),
            jwks_sha256: sha256_hex(self.files.jwks.as_bytes()),
            revocations_sha256: sha256_hex(self.files.revocations.as_bytes()),
        }
    }
}

impl Kit {
    /// Whether `previous` has vouched for the key that signed this kit.
    pub fn follows(&self, previous: &Self) -> bool {
        previous.manifest().names_signer(&self.signed.key.thumbprint())
    }

    /// Whether it is the first kit to say that some signing key is revoked.
    pub fn revokes_more_than(&self, previous: &Self) -> bool {
        self.manifest().revoked_signers != previous.manifest().revoked_signers
    }

    fn next_chain(&self) -> Vec<Signed> {
        let mut chain = self.chain.clone();
        chain.pop_if(|last| last.key == self.signed.key);
        chain.push(self.signed.clone());
        chain.split_off(chain.len().saturating_sub(Self::MAX_CHAIN))
    }

    fn check_successor(&self, profiles: &[Published]) -> Result<(), Error> {
        if !self.is_intact() {
            return Err(invalid("the previous kit has been altered; use a sound copy of it"));
        }
        for (before, files) in self.manifest().profiles.iter().zip(&self.files) {
            let now = profiles.iter().filter(|now| now.profile == before.profile);
            let mut kids = now.flat_map(|now| jwks::parse_set(&now.files.jwks).into_keys());
            let revoked = files.revoked_kids();
            if let Some(kid) = kids.find(|kid| revoked.contains(kid)) {
                return Err(revived(&before.profile.to_string(), &kid));
            }
        }
        Ok(())
    }
}

fn revived(profile: &str, kid: &str) -> Error {
    invalid(format!(
        "{profile} publishes {}, which the previous kit lists as revoked; revoke it again",
        quoted(kid)
    ))
}
