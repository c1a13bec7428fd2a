//! Builds a SigningProfile's status from what a pass found. It does no I/O.

use keywright_crds::{ProfileKey, ProfileStore, RevokedKeyInStore, SigningProfileStatus, Verdict};
use keywright_keys::{
    Algorithm, ObjectRef, Problem, Reason, RevokeRequest, Timestamp, jwks,
    ledger::State,
    profile::{
        self, Compliance, Copy, Entry, FailureKind, History, Role, Selection, SigningKey, StoreCopy,
    },
    sha256_hex,
};
use keywright_store::{Catalog, ProfileView, Sources};

use super::publish::Outcome;

pub(super) struct Report {
    verdict: Verdict,
    warnings: Vec<Problem>,
    facts: SigningProfileStatus,
}

impl Report {
    /// For a pass that could not look at the keys.
    pub(super) fn unchanged(view: &ProfileView, verdict: Verdict) -> Self {
        Self { verdict, warnings: Vec::new(), facts: view.status.clone() }
    }

    /// `broken` is a rule that the profile's own spec breaks.
    pub(super) fn new(
        view: &ProfileView,
        broken: Option<Problem>,
        sources: &Sources,
        selection: &Selection<'_>,
        outcome: Option<&Outcome>,
        signing: Option<&SigningKey<'_>>,
    ) -> Self {
        let plan = outcome.map(|outcome| &outcome.plan);
        let copies = || plan.into_iter().flat_map(|plan| &plan.history.copies);
        let refused =
            plan.into_iter().flat_map(|plan| &plan.problems).chain(&selection.refused).next();
        // A KeyObject's next ledger may put it right.
        let lasting = |problem| {
            if sources.is_settled() {
                Verdict::Stalled(problem)
            } else {
                Verdict::Reconciling(problem)
            }
        };
        let verdict = if let Some(problem) = broken {
            Verdict::Stalled(problem)
        } else if let Some(problem) = copies().filter(|copy| copy.blocks()).find_map(unwritten) {
            if problem.reason == Reason::ConfigMapConflict {
                Verdict::Stalled(problem)
            } else {
                Verdict::Reconciling(problem)
            }
        } else if let Some(problem) = refused {
            lasting(problem.clone())
        } else if let Some(problem) = selection.awaited.first() {
            Verdict::Reconciling(problem.clone())
        } else if let Some(key) = signing {
            Verdict::ready("Signing", format!("it signs with {}", key.candidate.version.key.key_id))
        } else if selection.candidates.iter().any(|it| it.signs && it.version.awaits_export()) {
            let message = "its key signs once the exported Secret lists it";
            Verdict::Reconciling(Problem::new(Reason::Creating, message))
        } else if selection
            .candidates
            .iter()
            .any(|it| it.signs && it.awaits_certificate && it.version.valid_from.is_some())
        {
            let message = "its key is published once it has its certificate";
            Verdict::Reconciling(Problem::new(Reason::Creating, message))
        } else if only_verifies(selection) {
            Verdict::ready("VerifyOnly", "it publishes keys that it does not sign with")
        } else {
            let message = "no valid key is left to it; check the status of its KeyObjects, spec.algorithms and spec.providers \
                           (ES256K, ML-DSA, SM2, GOST, HS and encryption keys count only where spec.algorithms names them)";
            lasting(Problem::new(Reason::NoUsableKey, message))
        };

        let mut warnings: Vec<Problem> =
            copies().filter(|copy| !copy.blocks()).filter_map(unwritten).collect();
        warnings.extend(view.revoke_fault.clone());
        if let Some(plan) = plan {
            let public = plan.history.entries.iter().filter(|entry| entry.public_key.is_some());
            let algorithms: Vec<Algorithm> = public.map(|entry| entry.algorithm).collect();
            warnings.extend(profile::warnings(&algorithms, algorithms.len() as u64));
            warnings.extend(RevokeRequest::unmatched(&plan.unmatched));
        }
        let entries = || plan.into_iter().flat_map(|plan| &plan.history.entries);
        let own = outcome.and_then(|outcome| outcome.own.as_ref());
        let facts = SigningProfileStatus {
            signing_key: signing
                .and_then(|key| entries().find(|entry| entry.kid == key.candidate.kid))
                .map(|entry| key_status(view, entry)),
            keys: entries()
                .filter(|entry| entry.first_published_at.is_some())
                .take(200)
                .map(|entry| key_status(view, entry))
                .collect(),
            config_map: own.map(|(name, _)| name.clone()),
            jwks_sha256: own
                .and_then(|(_, files)| files.get(jwks::JWKS))
                .map(|set| sha256_hex(set.as_bytes())),
            ..SigningProfileStatus::default()
        };
        Self { verdict, warnings, facts }
    }

    /// A profile is not ready until its stores have the key that signs. After that, what goes wrong
    /// there is a warning.
    pub(super) fn with_stores(mut self, catalog: &Catalog, history: &History) -> Self {
        let signing = self.facts.signing_key.as_ref().and_then(|key| {
            history.entries.iter().find(|it| it.kid == key.kid && it.public_key.is_some())
        });
        for copy in &history.stores {
            let is_late = |it: &Entry| copy.remove_at.is_none() && !copy.keys.contains_key(&it.kid);
            let mut problems = copy.problems();
            if signing.is_some_and(is_late) && matches!(self.verdict, Verdict::Ready { .. }) {
                let waiting =
                    format!("it signs, and the JWKSStore {} is getting its keys", copy.name);
                let problem = copy.failure.as_ref().and_then(|_| problems.next());
                self.verdict = crate::stores::verdict(
                    problem.unwrap_or(Problem::new(Reason::Creating, waiting)),
                );
            }
            self.warnings.extend(problems);
            self.facts.stores.push(store_status(catalog, history, copy));
        }
        self
    }

    pub(super) fn with(mut self, warnings: Vec<Problem>) -> Self {
        self.warnings.extend(warnings);
        self
    }

    pub(super) fn is_waiting(&self) -> bool {
        matches!(self.verdict, Verdict::Reconciling(_))
    }

    pub(super) fn status(self, view: &ProfileView, now: Timestamp) -> SigningProfileStatus {
        let is_fips =
            view.spec.as_ref().is_ok_and(|spec| spec.compliance == Some(Compliance::Fips));
        SigningProfileStatus {
            health: view.status.health.next(view.generation, &self.verdict, &self.warnings, now),
            fips_module: is_fips.then(keywright_providers::has_fips_module),
            ..self.facts
        }
    }
}

/// What has entered and left a set. A new set gets no event, since status shows it.
pub(super) fn changes(before: Option<&History>, after: &History) -> Option<String> {
    let before = before?;
    let published = |history: &History, id: &str| {
        history
            .entries
            .iter()
            .any(|entry| entry.version == id && entry.first_published_at.is_some())
    };
    let added = after
        .entries
        .iter()
        .filter(|entry| published(after, &entry.version) && !published(before, &entry.version));
    let removed = before
        .entries
        .iter()
        .filter(|entry| entry.first_published_at.is_some() && !published(after, &entry.version));
    let notes = added
        .map(|entry| format!("{} entered the set as {}", entry.key_id, entry.kid))
        .chain(removed.map(|entry| {
            let why = if after.has_revoked(&entry.version) {
                "it is revoked"
            } else {
                "its tokens have expired"
            };
            format!("{} left the set, because {why}", entry.key_id)
        }));
    Some(notes.collect::<Vec<_>>().join("; ")).filter(|note| !note.is_empty())
}

fn only_verifies(selection: &Selection<'_>) -> bool {
    selection.candidates.iter().all(|candidate| !candidate.signs)
        && selection.candidates.iter().any(|candidate| {
            candidate.version.state == State::Valid
                || candidate.version.state == State::Retained && candidate.version.is_public_only()
        })
}

fn unwritten(copy: &Copy) -> Option<Problem> {
    let failure = copy.failure.as_ref()?;
    let reason = match (copy.role, failure.kind) {
        (Role::Own, FailureKind::Foreign) => Reason::ConfigMapConflict,
        _ if copy.blocks() => Reason::PublishFailed,
        (Role::Union, _) => Reason::UnionIncomplete,
        (Role::Own | Role::Other, _) => Reason::CopyUnwritable,
    };
    Some(Problem::new(
        reason,
        format!("the ConfigMap {} cannot be written: {}", copy.config_map, failure.message),
    ))
}

fn store_status(catalog: &Catalog, history: &History, copy: &StoreCopy) -> ProfileStore {
    let store = catalog.stores.get(&ObjectRef::cluster(&copy.name));
    let mut public = history.entries.iter().filter(|entry| entry.public_key.is_some());
    let mut status = ProfileStore::default();
    status.name.clone_from(&copy.name);
    status.url = store.and_then(|it| Some(it.spec.as_ref().ok()?.url_of(&history.header.owner)));
    status.state = match &copy.failure {
        Some(failure) => failure.reason.to_string(),
        None if copy.remove_at.is_some() => "Leaving".into(),
        None if public.all(|entry| copy.keys.contains_key(&entry.kid)) => "Published".into(),
        None => "Publishing".into(),
    };
    status.peers = copy.peers.iter().filter(|it| !it.is_absent).map(|it| it.name.clone()).collect();
    for (kid, peer) in history.revoked_in(copy).take(20) {
        let mut key = RevokedKeyInStore::default();
        (key.kid, key.peer) = (kid.to_owned(), peer.map(str::to_owned));
        status.still_has.push(key);
    }
    status
}

fn key_status(view: &ProfileView, entry: &Entry) -> ProfileKey {
    let owner = &entry.key_object;
    ProfileKey {
        kid: entry.kid.clone(),
        algorithm: entry.algorithm.to_string(),
        peer: entry.peer().map(str::to_owned),
        key_object: if entry.peer().is_some() {
            String::new()
        } else if owner.namespace == view.object.namespace {
            owner.name.to_string()
        } else {
            owner.to_string()
        },
        key_id: entry.key_id.clone(),
    }
}
