//! Whether to believe a kit.

use std::collections::BTreeSet;

use keywright_keyfile::decode_text;
use keywright_keys::{Problem, PublicKey, Timestamp, jwks};
use serde::{Deserialize, Serialize};

use super::{Files, Kit, Manifest, Profile};
use crate::{Error, check_size, parse};

/// The keys that a verifier was given by hand, each with its kid if that is known.
pub struct Trust(Vec<(PublicKey, Option<String>)>);

impl Trust {
    /// Reads a JWK set, a JWK, PEM or DER.
    pub fn parse(file: &[u8]) -> Result<Self, Problem> {
        keywright_keyfile::public_keys(file).map(Self)
    }
}

/// What a verifier has learned from the kits so far. Keys are named by their thumbprints.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Memory {
    format: u32,
    /// The keys that it was given, from which all the rest was learned.
    given: BTreeSet<String>,
    /// The last kit that it has accepted.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    last: Option<Last>,
    /// The keys that this kit has vouched for.
    signers: BTreeSet<String>,
    /// Those that have been let go or revoked. They are not trusted again, even if they are given.
    ended: BTreeSet<String>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Last {
    sequence: u64,
    manifest: String,
    signer: String,
}

impl Memory {
    /// The format that this program writes.
    pub const FORMAT: u32 = 1;
    /// The newest format that it reads.
    pub const READS: u32 = 1;
    /// The largest file.
    pub const MAX_BYTES: usize = 1024 * 1024;

    /// Reads its file.
    pub fn parse(file: &[u8]) -> Result<Self, Error> {
        check_size(file, Self::MAX_BYTES)?;
        parse(decode_text(file).as_bytes(), Self::READS, "a verifier's state")
    }

    /// The bytes of its file.
    pub fn encode(&self) -> Result<Vec<u8>, Error> {
        let file = jwks::canonical(self).into_bytes();
        check_size(&file, Self::MAX_BYTES).map(|()| file)
    }

    /// What holds for one who is given these keys. New ones overrule what a thief may have taught it.
    fn under(&self, trust: &Trust) -> Self {
        let given: BTreeSet<String> = trust.0.iter().map(|(key, _)| key.thumbprint()).collect();
        if given == self.given {
            return self.clone();
        }
        let last = self.last.clone().filter(|last| given.contains(&last.signer));
        Self { given, last, ..Self::default() }
    }
}

impl Default for Memory {
    fn default() -> Self {
        let [given, signers, ended] = Default::default();
        Self { format: Self::FORMAT, given, last: None, signers, ended }
    }
}

/// Why a kit is refused, and what to do.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Refusal {
    /// What scripts match on.
    pub reason: Rejection,
    /// The same in words.
    pub message: String,
}

/// The reasons for a [`Refusal`], in the order checked.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rejection {
    /// It is not as it was signed.
    KitAltered,
    /// No trusted key has vouched for its signer.
    KitUntrusted,
    /// Only a revoked key has.
    TrustRevoked,
    /// The verifier knows of a later one.
    KitSuperseded,
    /// Its time is over.
    KitExpired,
}

/// A kit that is to be believed.
#[derive(Clone, Copy, Debug)]
pub struct Checked<'a>(&'a Kit);

impl<'a> Checked<'a> {
    /// What it says of itself.
    pub fn manifest(self) -> &'a Manifest {
        self.0.manifest()
    }

    /// Its profiles, each with its files.
    pub fn profiles(self) -> impl Iterator<Item = (&'a Profile, &'a Files)> {
        self.manifest().profiles.iter().zip(&self.0.files)
    }
}

impl Kit {
    /// Judges the kit. `memory` takes in what a trusted key says, even in a kit that is refused.
    pub fn check(
        &self,
        trust: &Trust,
        memory: &mut Memory,
        least_sequence: u64,
        now: Timestamp,
    ) -> Result<Checked<'_>, Refusal> {
        let refuse = |reason, message: &str| Err(Refusal { reason, message: message.into() });
        let manifest = self.manifest();
        if !self.is_intact() {
            return refuse(Rejection::KitAltered, "it is not as it was signed; get it again");
        }
        let known = memory.under(trust);
        let roots = &known.given | &known.signers;
        if !self.is_vouched_for(&roots, &known.ended) {
            // One that was trusted in its day is simply old.
            return match &known.last {
                Some(last)
                    if last.sequence > manifest.sequence
                        && self.is_vouched_for(&roots, &BTreeSet::new()) =>
                {
                    Err(superseded(manifest, last.sequence))
                }
                _ => refuse(
                    Rejection::KitUntrusted,
                    "no key that is still trusted has signed it or vouched for its signer; if it \
                     is genuine, get the signing profile's present JWKS by a way that you trust",
                ),
            };
        }

        *memory = known;
        let revoked = self.revoked_keys(trust);
        let was_misled = memory.last.as_ref().is_some_and(|last| revoked.contains(&last.signer));
        if !self.is_vouched_for(&roots, &(&memory.ended | &revoked)) {
            memory.ended.extend(revoked);
            if was_misled {
                memory.signers.clear();
            }
            return refuse(
                Rejection::TrustRevoked,
                "its signer is vouched for only by a key that has been revoked; get the signing \
                 profile's present JWKS by a way that you trust",
            );
        }

        // A thief may have run the sequence number up, so a revoked key's kit sets no floor.
        let digest = manifest.digest();
        let last = memory.last.as_ref().filter(|last| !was_misled && last.manifest != digest);
        if let Some(last) = last.filter(|last| last.sequence >= manifest.sequence) {
            return Err(superseded(manifest, last.sequence));
        }
        if manifest.sequence < least_sequence {
            return Err(superseded(manifest, least_sequence));
        }
        let named = self.chain.iter().flat_map(|link| link.manifest.signers.values());
        let let_go = named.chain(&memory.signers).filter(|key| !manifest.names_signer(key));
        memory.ended.extend(let_go.cloned().chain(revoked));
        memory.signers = manifest.signers.values().cloned().collect();
        let signer = self.signed.key.thumbprint();
        memory.last = Some(Last { sequence: manifest.sequence, manifest: digest, signer });

        if manifest.expires_at <= now {
            let message = format!("it expired at {}; get a newer one", manifest.expires_at);
            return refuse(Rejection::KitExpired, &message);
        }
        Ok(Checked(self))
    }

    /// Whether its signer is one of `roots`, or is reached from one without a `barred` key.
    fn is_vouched_for(&self, roots: &BTreeSet<String>, barred: &BTreeSet<String>) -> bool {
        let mut trusted = roots - barred;
        for link in &self.chain {
            if trusted.contains(&link.key.thumbprint()) {
                let named = link.manifest.signers.values();
                trusted.extend(named.filter(|key| !barred.contains(*key)).cloned());
            }
        }
        trusted.contains(&self.signed.key.thumbprint())
    }

    /// The thumbprints of the signing keys that it says are revoked, among other names for them.
    fn revoked_keys(&self, trust: &Trust) -> BTreeSet<String> {
        let mut revoked = self.manifest().revoked_signers.clone();
        for (key, kid) in &trust.0 {
            if kid.as_ref().is_some_and(|kid| revoked.contains(kid)) {
                revoked.insert(key.thumbprint());
            }
        }
        revoked
    }
}

fn superseded(manifest: &Manifest, known: u64) -> Refusal {
    let sequence = manifest.sequence;
    let message = format!(
        "it has the sequence number {sequence}, and another kit has {known}; use the latest"
    );
    Refusal { reason: Rejection::KitSuperseded, message }
}
