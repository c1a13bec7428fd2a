//! A SigningProfile, ready for use: its keys for signing and verifying, its rules for claims, and
//! its public files.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::{Arc, OnceLock, atomic::AtomicBool},
};

use bytes::Bytes;
use keywright_crds::Subject;
use keywright_keys::{
    Algorithm, Duration, Header, Margins, ObjectRef, Timestamp, Wake, jwks,
    ledger::{Ledger, Version},
    profile::{self, Desired, Entry, History, Input, Observed},
    sha256_hex,
    usage::{is_standby, may_lack_kid},
};
use keywright_store::World;

use super::key::LazyKey;
use crate::jose::Rules;

/// What a profile signs and verifies with. It follows the stored history, less what is revoked.
pub(crate) struct Profile {
    /// When time alone changes the choice of key.
    pub(super) until: Option<Timestamp>,
    /// A deleted profile still verifies its last tokens.
    pub is_deleted: bool,
    pub rules: Rules,
    /// In order of precedence.
    pub signing: Vec<SigningKey>,
    /// The algorithm of each key that verifiers still have time to fetch, and until when.
    pub waiting: Vec<(Algorithm, Timestamp)>,
    /// When its latest revocation was granted.
    revoked_at: Option<Timestamp>,
    /// The KeyObjects that sign by the history, and that the spec no longer seems to select.
    pub(super) dropped: BTreeSet<ObjectRef>,
    /// Whether the API server has been asked about those.
    pub(super) is_confirmed: AtomicBool,
    max_age: u64,
    verifying: BTreeMap<String, VerifyingKey>,
    history: History,
    files: OnceLock<BTreeMap<String, PublicFile>>,
}

/// A JWKS, a list of revocations or a discovery document.
#[derive(Clone)]
pub(crate) struct PublicFile {
    pub contents: Bytes,
    /// The SHA-256 of the contents, in hex.
    pub digest: Arc<str>,
    /// For how many seconds a cache may keep it, and still have each key before that key signs.
    pub max_age: u64,
}

pub(crate) struct SigningKey {
    pub kid: Arc<str>,
    pub max_ttl: Duration,
    /// The members of its headers beside `alg`, `kid` and `typ`.
    pub headers: BTreeMap<String, String>,
    pub key: LazyKey,
}

pub(crate) struct VerifyingKey {
    pub kid: Arc<str>,
    pub owner: ObjectRef,
    pub is_standby: bool,
    pub key: LazyKey,
    may_lack_kid: bool,
}

impl Profile {
    pub(super) fn prepare(
        world: &Arc<World>,
        object: &ObjectRef,
        margins: Margins,
        now: Timestamp,
    ) -> Option<Self> {
        let view = world.catalog.profiles.get(object).filter(|view| !view.deleting);
        let stored = world.index().history_of(object);
        let known = stored.as_ref().and_then(|stored| stored.record.as_ref().ok());
        let namespace = world
            .catalog
            .namespace(&object.namespace)
            .filter(|_| view.is_some() || known.is_some())?;
        let blank = History::new(Header::new(
            String::new(),
            object.clone(),
            world.index().site(&namespace),
        ));
        let spec = view.as_ref().and_then(|view| view.spec.as_ref().ok());
        let usable = view.as_ref().and_then(|view| world.catalog.usable_profile(view));
        let sources =
            world.index().sources(&object.namespace, spec.filter(|_| usable.is_some()), known);
        let selection = usable.as_ref().map(|usable| sources.select(usable)).unwrap_or_default();
        let input = Input {
            wish: usable
                .as_ref()
                .map_or(Desired::Unknown, |usable| Desired::Publish(usable, &selection)),
            owners: &sources.owners(),
            revoke: view.as_ref().map_or(&[], |view| &view.revoke),
            neighbours: &[],
            copy_to: &[],
            at_home: true,
            observed: &Observed::new(),
            margins,
            now,
        };
        let history = profile::with_revocations(known.unwrap_or(&blank), input);

        let mut wake = Wake::new(now);
        let token = spec.and_then(|spec| spec.token.clone()).unwrap_or_default();
        let usage = usable.as_ref().and_then(|usable| usable.certificates).unwrap_or_default();
        let signing = selection.signing_keys(&history, margins, &mut wake).into_iter().map(|key| {
            let mut headers = token.headers.clone();
            if let Some(chain) = key.certificate(&history, margins, &mut wake) {
                headers.extend(usage.x5t.then(|| ("x5t".into(), chain.x5t())));
                headers.extend(usage.x5t_s256.then(|| ("x5t#S256".into(), chain.x5t_s256())));
            }
            SigningKey {
                headers,
                kid: key.candidate.kid.as_str().into(),
                max_ttl: key.max_ttl,
                key: LazyKey::new(world, key.candidate.ledger, key.candidate.version),
            }
        });
        let signing = signing.collect();
        for ledger in selection.candidates.iter().map(|candidate| candidate.ledger) {
            ledger.ends_at.into_iter().for_each(|end| _ = wake.reached(end));
        }
        let verifying = history.entries.iter().map(|entry| {
            let version = sources.version(&entry.key_object, &entry.version);
            version
                .and_then(|(_, version)| version.valid_from)
                .into_iter()
                .for_each(|from| _ = wake.reached(from));
            (entry.kid.clone(), VerifyingKey::new(world, entry, version, margins, now))
        });
        let verifying = verifying.collect();
        let soonest =
            selection.candidates.iter().map(|candidate| candidate.ledger.publish_ahead).min();
        let signers =
            history.entries.iter().filter(|it| it.signs && it.selected && usable.is_some());
        let dropped = signers.map(|it| &it.key_object).filter(|it| !sources.refers_to(it));
        Some(Self {
            dropped: dropped.cloned().collect(),
            is_confirmed: AtomicBool::new(false),
            revoked_at: history.revoked.iter().map(|it| it.revocation.at).max(),
            waiting: selection.waiting_keys(&history, margins, now),
            until: wake.next(),
            is_deleted: view.is_none(),
            rules: Rules {
                backdate: token.backdate().unwrap_or_default(),
                scopes: token.scopes,
                issuer: if spec.is_some() { token.issuer } else { history.issuer.clone() },
                audiences: if spec.is_some() { token.audiences } else { history.audiences.clone() },
                subject_is_caller: token.subject == Subject::Caller,
            },
            signing,
            max_age: (soonest.unwrap_or_default().as_millis() / 4000).min(300),
            verifying,
            history,
            files: OnceLock::new(),
        })
    }

    /// Whether it may lack a key only because one watch is behind another.
    pub(crate) fn is_in_doubt(&self) -> bool {
        !self.dropped.is_empty() && !self.is_confirmed.load(std::sync::atomic::Ordering::Relaxed)
    }

    /// Whether a revocation has only just taken its key. The operator then activates the standby.
    pub(crate) fn awaits_standby(&self, now: Timestamp) -> bool {
        let is_recent = |at: Timestamp| now.duration_since(at).unsigned_abs().as_secs() < 2;
        self.signing.is_empty() && !self.is_deleted && self.revoked_at.is_some_and(is_recent)
    }

    pub(crate) fn has_revoked(&self, kid: &str) -> bool {
        self.history.revoked.binary_search_by(|revoked| revoked.kid.as_str().cmp(kid)).is_ok()
    }

    /// The key with this kid. A token without one may be from before its key was imported.
    pub(crate) fn verifying_keys(&self, kid: Option<&str>) -> Vec<&VerifyingKey> {
        match kid {
            Some(kid) => self.verifying.get(kid).into_iter().collect(),
            None => self.verifying.values().filter(|key| key.may_lack_kid).collect(),
        }
    }

    pub(crate) fn file(&self, name: &str) -> Option<&PublicFile> {
        let render = || {
            let files = jwks::render(&self.history, &[])
                .into_iter()
                .filter(|(name, _)| self.history.publishes && !name.ends_with(".pem"));
            files
                .map(|(name, text)| {
                    let digest = sha256_hex(text.as_bytes()).into();
                    (name, PublicFile { contents: text.into(), digest, max_age: self.max_age })
                })
                .collect()
        };
        self.files.get_or_init(render).get(name)
    }
}

impl VerifyingKey {
    fn new(
        world: &Arc<World>,
        entry: &Entry,
        version: Option<(&Ledger, &Version)>,
        margins: Margins,
        now: Timestamp,
    ) -> Self {
        Self {
            kid: entry.kid.as_str().into(),
            owner: entry.key_object.clone(),
            is_standby: version.is_some_and(|(_, version)| is_standby(version, margins, now)),
            may_lack_kid: version.is_some_and(|(_, version)| may_lack_kid(version)),
            key: match version.filter(|_| entry.public_key.is_none()) {
                Some((ledger, secret)) => LazyKey::new(world, ledger, secret),
                None => LazyKey::public(&entry.version, entry.algorithm, entry.public_key.clone()),
            },
        }
    }
}
