//! Works out which key is meant by a file, a token or a kid, and all that it is known by.

use std::{collections::BTreeSet, fmt, path::PathBuf};

use anyhow::{bail, ensure};
use base64::{Engine, engine::general_purpose};
use clap::Args;
use keywright_keyfile::Request;
use keywright_keys::{
    Algorithm, ObjectRef, Problem, PublicKey, Reason,
    ledger::{Handle, Version},
    names::Names,
    profile::History,
    quoted,
    token::Jws,
};
use keywright_providers::Verifier;
use keywright_store::World;
use serde_json::{Value, json};
use zeroize::Zeroizing;

use crate::{output, read_back::Marks};

#[derive(Args)]
pub(crate) struct Subject {
    /// A key's file in any form that import reads, or a token's; - for standard input; or a token, a kid or a Key ID
    #[arg(value_name = "FILE|KID", allow_hyphen_values = true)]
    pub(super) given: String,
    /// Which key of a file that has several
    #[arg(long, allow_hyphen_values = true)]
    pub(super) kid: Option<String>,
    /// The file with the password of an encrypted key
    #[arg(long, value_name = "FILE")]
    pub(super) password_file: Option<PathBuf>,
}

/// One key, in whichever ledgers and under whichever names.
#[derive(Default)]
pub(crate) struct Key {
    pub(super) public: Option<PublicKey>,
    /// A secret in a file may be spelled in several ways, so it can have several.
    fingerprints: BTreeSet<String>,
    /// Of its versions.
    pub(super) ids: BTreeSet<String>,
    /// That profiles and exports have given it.
    pub(super) kids: BTreeSet<String>,
}

/// Every version that some record has, with its KeyObject.
pub(super) type Versions = [(ObjectRef, Version)];

impl Subject {
    /// `namespace` decides among keys that have the same name.
    pub(super) fn key(
        &self,
        world: &World,
        versions: &Versions,
        namespace: &str,
    ) -> anyhow::Result<Key> {
        let path = PathBuf::from(&self.given);
        let file = (self.given == "-" || path.exists())
            .then(|| output::read(&path, keywright_keyfile::MAX_BYTES));
        let file = file.transpose()?;
        let text =
            file.as_ref().map_or(Some(self.given.clone()), |bytes| output::decode(bytes).ok());
        let text = Zeroizing::new(text.unwrap_or_default());
        let stored = world.histories.all();
        let histories: Vec<&History> = stored.iter().flat_map(|it| &it.record).collect();
        let token = text.trim().trim_start_matches("Bearer ");
        let mut key = match (Jws::parse(token), &file) {
            (Some(jws), _) => Key::of_token(&jws, world, versions, &histories, namespace)?,
            (None, Some(bytes)) => {
                let password =
                    self.password_file.as_ref().map(|it| output::read(it, 4096)).transpose()?;
                Key::in_file(bytes, password.as_ref().map(|it| &it[..]), self.kid.as_deref())?.0
            }
            (None, None) => Key::named(text.trim(), world, versions, &histories, namespace)?,
        };
        key.learn_names(versions, &histories);
        Ok(key)
    }
}

impl Key {
    /// The key in a file, and whether that has its private part.
    pub(super) fn in_file(
        bytes: &[u8],
        password: Option<&[u8]>,
        kid: Option<&str>,
    ) -> Result<(Self, bool), Problem> {
        let read = |algorithm| keywright_keyfile::read(bytes, Request { algorithm, password, kid });
        let usual = keywright_keyfile::usual_algorithm(bytes, password, kid);
        let mut key = Self::default();
        let imported = match usual {
            Ok(algorithm) => read(algorithm)?,
            Err(problem) if problem.reason != Reason::InvalidKey => return Err(problem),
            Err(problem) => {
                key.fingerprints.extend(spellings(bytes).map(|it| Handle::new(it).digest()));
                match read(Algorithm::Oct) {
                    Ok(secret) => secret,
                    // It is too short to be a secret.
                    Err(short) if short.reason == Reason::WeakKey => return Ok((key, true)),
                    Err(_) => return Err(problem),
                }
            }
        };
        let secret = imported.private.as_ref().filter(|_| imported.public_key.is_none());
        key.fingerprints.extend(secret.map(Handle::digest));
        key.add(imported.public_key.as_ref(), None);
        Ok((key, imported.private.is_some()))
    }

    /// A token's kid is only its maker's word, so the signature decides wherever it can.
    fn of_token(
        jws: &Jws<'_>,
        world: &World,
        versions: &Versions,
        histories: &[&History],
        namespace: &str,
    ) -> anyhow::Result<Self> {
        let algorithm: Option<Algorithm> = jws.header.alg.parse().ok();
        let of_versions = versions.iter().map(|(_, it)| (it.algorithm(), &it.public_key));
        let of_entries =
            histories.iter().flat_map(|it| &it.entries).map(|it| (it.algorithm, &it.public_key));
        let signer = of_versions.chain(of_entries).find_map(|(own, public)| {
            let public = public.as_ref().filter(|_| Some(own) == algorithm)?;
            Verifier::new(own, public)
                .ok()?
                .verifies(jws.signed.as_bytes(), &jws.signature)
                .then_some(public)
        });
        match (signer, &jws.header.kid) {
            (Some(public), _) => {
                let mut key = Self::default();
                key.add(Some(public), None);
                Ok(key)
            }
            (None, Some(kid)) if algorithm.is_some_and(Algorithm::is_symmetric) => {
                Self::named(kid, world, versions, histories, namespace)
            }
            (None, _) => bail!(
                "no public key of this cluster has signed the token; give the key's file or kid"
            ),
        }
    }

    fn named(
        name: &str,
        world: &World,
        versions: &Versions,
        histories: &[&History],
        namespace: &str,
    ) -> anyhow::Result<Self> {
        let entries = || histories.iter().flat_map(|history| &history.entries);
        let revoked = histories.iter().flat_map(|history| &history.revoked);
        let published = entries()
            .map(|it| (&it.kid, &it.version))
            .chain(revoked.map(|it| (&it.kid, &it.version)));
        let ids: BTreeSet<&String> =
            published.filter(|(kid, _)| *kid == name).map(|(_, id)| id).collect();
        let answers = |(owner, version): &&(ObjectRef, Version)| {
            let profiles =
                world.catalog.key_objects.get(owner).map(|it| world.catalog.profiles_of(&it));
            let specs = profiles.iter().flatten().filter_map(|it| world.catalog.usable_profile(it));
            let profile_ids: Vec<String> = specs.map(|spec| spec.profile_id).collect();
            ids.contains(&version.key.id)
                || version.public_key.iter().any(|public| public.fingerprint() == name)
                || Names::of_version(version, &profile_ids).contains(name)
        };
        let mut found: Vec<_> = versions.iter().filter(answers).collect();
        let is_one = |all: &[&(ObjectRef, Version)]| {
            let marks = all.iter().map(|(_, it)| it.fingerprint().unwrap_or(it.key.id.clone()));
            marks.collect::<BTreeSet<_>>().len() <= 1
        };
        if !is_one(&found) {
            let owners: BTreeSet<String> =
                found.iter().map(|(owner, _)| owner.to_string()).collect();
            found.retain(|(owner, _)| owner.namespace == namespace);
            ensure!(
                !found.is_empty() && is_one(&found),
                "{} names different keys, in {}; pass -n, or give a thumbprint or a version's id",
                quoted(name),
                owners.into_iter().collect::<Vec<_>>().join(", ")
            );
        }
        let mut key = Self::default();
        found.iter().for_each(|(_, version)| key.add_version(version));
        // A history outlives its ledger, and has the keys of peers.
        for entry in
            entries().filter(|it| found.is_empty() && Names::of_entry(it).contains(name)).take(1)
        {
            key.add(entry.public_key.as_ref(), Some(&entry.version));
        }
        key.ids.extend(ids.into_iter().filter(|_| found.is_empty()).cloned());
        ensure!(
            !key.ids.is_empty(),
            "{} is no file, and no record knows it as a kid",
            quoted(name)
        );
        Ok(key)
    }

    fn learn_names(&mut self, versions: &Versions, histories: &[&History]) {
        for (_, version) in versions {
            if self.is(version) {
                self.add_version(version);
            }
        }
        for history in histories {
            for entry in &history.entries {
                if self.public.is_some() && entry.public_key == self.public {
                    self.ids.insert(entry.version.clone());
                }
            }
            let entries = history.entries.iter().map(|it| (&it.version, &it.kid));
            let all = entries.chain(history.revoked.iter().map(|it| (&it.version, &it.kid)));
            self.kids
                .extend(all.filter(|(id, _)| self.ids.contains(*id)).map(|(_, kid)| kid.clone()));
        }
    }

    fn add_version(&mut self, version: &Version) {
        self.fingerprints.extend(version.fingerprint());
        self.kids.extend(
            version.key.kid.iter().chain(version.export.iter().flat_map(|it| &it.kids)).cloned(),
        );
        self.add(version.public_key.as_ref(), Some(&version.key.id));
    }

    fn add(&mut self, public: Option<&PublicKey>, id: Option<&String>) {
        self.fingerprints.extend(public.map(PublicKey::fingerprint));
        self.public = self.public.take().or(public.cloned());
        self.ids.extend(id.cloned());
    }

    pub(super) fn is(&self, version: &Version) -> bool {
        self.ids.contains(&version.key.id)
            || match &version.public_key {
                Some(public) => self.public.as_ref() == Some(public),
                None => {
                    version.secret_digest.as_ref().is_some_and(|it| self.fingerprints.contains(it))
                }
            }
    }

    pub(super) fn is_same_as(&self, other: &Self) -> bool {
        !self.fingerprints.is_disjoint(&other.fingerprints)
    }

    /// A public key is known by its thumbprint alone, since another may have its kid.
    pub(super) fn marks(&self) -> Marks {
        match &self.public {
            Some(public) => {
                Marks { thumbprints: [public.thumbprint()].into(), kids: BTreeSet::new() }
            }
            None => Marks { thumbprints: BTreeSet::new(), kids: &self.kids | &self.ids },
        }
    }

    /// A secret's digest would let a reader of the report test guesses.
    pub(crate) fn to_json(&self) -> Value {
        let public = self.public.as_ref();
        json!({
            "thumbprint": public.map(PublicKey::thumbprint), "fingerprint": public.map(PublicKey::fingerprint),
            "kids": self.kids, "ids": self.ids,
        })
    }
}

impl fmt::Display for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.public {
            Some(public) => {
                write!(f, "thumbprint {}, SHA-256 {}", public.thumbprint(), public.fingerprint())
            }
            None => f.write_str("a shared secret"),
        }
    }
}

/// The bytes that a file may stand for: as they are, without white space around them, or decoded.
fn spellings(bytes: &[u8]) -> impl Iterator<Item = Vec<u8>> {
    let text = bytes.trim_ascii();
    let unpadded = &text[..text.iter().rposition(|byte| *byte != b'=').map_or(0, |last| last + 1)];
    let from_base64 = [general_purpose::STANDARD_NO_PAD, general_purpose::URL_SAFE_NO_PAD]
        .map(|it| it.decode(unpadded).ok());
    let from_hex = text
        .chunks(2)
        .map(|pair| u8::from_str_radix(str::from_utf8(pair).ok()?, 16).ok())
        .collect();
    [Some(bytes.to_vec()), Some(text.to_vec()), from_hex].into_iter().chain(from_base64).flatten()
}
