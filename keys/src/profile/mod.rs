//! The planner for a profile: which keys it publishes, and which of them may sign.
//!
//! The caller writes the ConfigMaps from the planned history, notes the result with
//! [`History::note_published`], and only then stores the history. Signers follow the stored
//! history, so a key never signs because of a write that failed.

mod certificates;
mod compliance;
mod copies;
mod entries;
mod history;
mod peers;
mod revoke;
mod selection;
mod signing;
mod spec;
mod stores;
mod takeover;

use std::collections::BTreeSet;

use jiff::Timestamp;

pub use certificates::{CertificateUse, Listed};
pub use compliance::Compliance;
pub use copies::{Copy, Failure, FailureKind, Observed, Role};
pub use history::{Entry, Extras, History, Revoked};
pub use revoke::Owner;
pub use selection::{Candidate, Selection, Source, SourceState};
pub use signing::SigningKey;
pub use spec::{Access, ProfileSpec, Sharing};
pub use stores::{KnownStore, Peer, Standing, StoreCopy, StoreFailure};

/// The former name of [`Desired`].
pub use self::Desired as Wish;

use crate::{Algorithm, Margins, ObjectRef, Problem, Reason, RevokeRequest, Wake, jwks};

/// Everything that a plan depends on, beside the history.
#[derive(Clone, Copy)]
pub struct Input<'a> {
    /// What the profile asks for.
    pub wish: Desired<'a>,
    /// The owners of the keys in the selection and in the history.
    pub owners: &'a [Owner<'a>],
    /// The profile's own `keywright.dev/revoke` annotation.
    pub revoke: &'a [RevokeRequest],
    /// The entries of the namespace's other profiles, whose kids are taken.
    pub neighbours: &'a [&'a Entry],
    /// The namespaces that get a copy.
    pub copy_to: &'a [String],
    /// Whether the namespace that the history was made for still exists.
    pub at_home: bool,
    /// The ConfigMaps as they are now.
    pub observed: &'a Observed,
    /// Allowances for skew and staleness.
    pub margins: Margins,
    /// The present.
    pub now: Timestamp,
}

/// What a SigningProfile asks for.
#[derive(Clone, Copy, Debug)]
pub enum Desired<'a> {
    /// Publish this selection.
    Publish(&'a ProfileSpec, &'a Selection<'a>),
    /// The spec cannot be followed. The set stays as it is, but for revocation and expiry.
    Unknown,
    /// The profile is gone. Its keys stay until their tokens have expired.
    Deleted,
}

/// The result of [`plan`].
#[derive(Clone, Debug)]
pub struct Plan {
    /// The history to publish and then store.
    pub history: History,
    /// A key has gone missing from a copy. The history is stored before the repair too, so that
    /// a crash cannot hide that the key must wait again. Likewise for a peer's new key, which a
    /// new leader would take out again until it has read the store.
    pub store_first: bool,
    /// Write the ConfigMaps even if their contents are right, so that a second writer's stale
    /// write of them fails.
    pub fence: bool,
    /// The KeyObjects whose keys the profile stops signing with. The caller first reads them and
    /// the profile afresh: a former leader's view may be out of date while its history is not.
    pub withdrawn: BTreeSet<ObjectRef>,
    /// The kid that signs before this plan is carried out.
    pub signing: Option<String>,
    /// Keys that cannot be published.
    pub problems: Vec<Problem>,
    /// The profile's own revocations that name no known key.
    pub unmatched: Vec<String>,
    /// When to plan again if nothing else changes.
    pub wake_at: Option<Timestamp>,
}

/// Decides what a profile's ConfigMaps hold.
pub fn plan(history: &History, input: Input<'_>) -> Plan {
    plan_with(history, input, &[])
}

/// The same, given what is known of the stores that the history lists.
pub fn plan_with(history: &History, input: Input<'_>, stores: &[KnownStore]) -> Plan {
    let mut planner = Planner::new(history, input);
    let mut signing = None;
    if let Desired::Publish(spec, selection) = input.wish {
        let keys = selection.signing_keys(history, input.margins, &mut planner.wake);
        signing = keys.first().map(|key| key.candidate.kid.clone());
        planner.history.tenant.clone_from(&spec.tenant);
        planner.history.issuer.clone_from(&spec.issuer);
        planner.history.audiences.clone_from(&spec.audiences);
        planner.apply_extras(&spec.extras);
    }
    let unmatched = planner.revoke(stores);
    planner.update_entries();
    planner.place_stores();
    planner.follow_peers(stores);
    planner.take_in_stores(stores);
    planner.place_copies();
    planner.update_certificates();
    planner.follow_renames();

    let is_new = |entry: &&Entry| history.entry(&entry.kid, entry.tenant.as_deref()).is_none();
    let adds_a_peers = planner.history.entries.iter().filter(is_new).any(|it| it.peer().is_some());
    let Planner { mut history, wake, problems, fence, withdrawn, .. } = planner;
    history.sort();
    let missing: Vec<bool> = (history.entries.iter())
        .map(|entry| {
            entry.published_at.is_some()
                && signing.as_ref() != Some(&entry.kid)
                && history.is_missing(entry, input.observed)
        })
        .collect();
    for (entry, _) in history.entries.iter_mut().zip(&missing).filter(|(_, missing)| **missing) {
        entry.published_at = None;
    }
    Plan {
        history,
        store_first: missing.contains(&true) || adds_a_peers,
        fence,
        withdrawn,
        signing,
        problems,
        unmatched,
        wake_at: wake.next(),
    }
}

/// A history with the revocations that its next plan will record, for those who cannot wait for it.
pub fn with_revocations(history: &History, input: Input<'_>) -> History {
    let mut planner = Planner::new(history, input);
    planner.revoke(&[]);
    planner.history.sort();
    planner.history
}

/// The plan for one who does not know the time. It revokes, and does nothing else.
pub fn plan_revocations(history: &History, input: Input<'_>, stores: &[KnownStore]) -> Plan {
    let mut planner = Planner::new(history, input);
    let unmatched = planner.revoke(stores);
    let Planner { mut history, problems, fence, withdrawn, .. } = planner;
    history.sort();
    let (store_first, signing, wake_at) = (false, None, None);
    Plan { history, store_first, fence, withdrawn, signing, problems, unmatched, wake_at }
}

/// What some verifiers would make of a set of `count` keys with these algorithms.
pub fn warnings(algorithms: &[Algorithm], count: u64) -> Vec<Problem> {
    let mut warnings = Vec::new();
    let novel = algorithms.iter().find(|algorithm| algorithm.is_novel());
    if let Some(novel) = novel.filter(|_| algorithms.iter().any(|algorithm| algorithm.is_usual())) {
        let message = format!(
            "{novel} keys make go-oidc and kube-apiserver drop the whole set, usual keys \
             included; give them a profile of their own"
        );
        warnings.push(Problem::new(Reason::MixedKeyTypes, message));
    }
    if count > 100 {
        let message = "the set comes to more than 100 keys, the most that AWS federation takes; rotate less often or lower retainFor";
        warnings.push(Problem::new(Reason::TooManyKeys, message));
    }
    warnings
}

/// A plan in the making.
struct Planner<'a> {
    history: History,
    input: Input<'a>,
    wake: Wake,
    problems: Vec<Problem>,
    fence: bool,
    withdrawn: BTreeSet<ObjectRef>,
}

impl<'a> Planner<'a> {
    fn new(history: &History, input: Input<'a>) -> Self {
        Self {
            history: history.clone(),
            input,
            wake: Wake::new(input.now),
            problems: Vec::new(),
            fence: false,
            withdrawn: BTreeSet::new(),
        }
    }

    /// Until when the tokens that were signed so far may live.
    fn owed_until(&self) -> Timestamp {
        let Input { margins, now, .. } = self.input;
        let last_token = |entry: &Entry| {
            entry.keep_until.max(entry.max_ttl.map(|ttl| now + ttl + margins.for_tokens()))
        };
        self.history.entries.iter().filter_map(last_token).max().unwrap_or(now)
    }

    fn place_copies(&mut self) {
        let Input { copy_to, at_home, observed, .. } = self.input;
        let home = self.history.header.owner.namespace.clone();
        let mut earlier = std::mem::take(&mut self.history.copies);
        earlier.retain(|copy| match copy.config_map.namespace == home {
            true => at_home,
            false => copy_to.iter().any(|name| *name == copy.config_map.namespace),
        });
        let mut wanted = Vec::new();
        match self.input.wish {
            Desired::Publish(spec, _) => {
                wanted.push((ObjectRef::new(&home, &spec.config_map), Role::Own));
                wanted.push((ObjectRef::new(&home, jwks::UNION_CONFIG_MAP), Role::Union));
                wanted.extend(
                    copy_to.iter().map(|namespace| {
                        (ObjectRef::new(namespace, &spec.config_map), Role::Other)
                    }),
                );
            }
            Desired::Deleted if self.history.entries.is_empty() => {
                self.history.publishes = false;
                return;
            }
            Desired::Deleted | Desired::Unknown => {
                wanted.extend(
                    earlier
                        .iter()
                        .filter(|copy| copy.remove_at.is_none())
                        .map(|copy| (copy.config_map.clone(), copy.role)),
                );
            }
        }
        for (config_map, role) in wanted {
            let known = earlier
                .iter()
                .position(|copy| copy.config_map == config_map)
                .map(|at| earlier.swap_remove(at));
            let (uid, failure, behind) =
                known.map(|copy| (copy.uid, copy.failure, copy.behind)).unwrap_or_default();
            self.history.copies.push(Copy {
                config_map,
                role,
                uid,
                failure,
                behind,
                remove_at: None,
            });
        }
        // Verifiers of a ConfigMap's former name are owed the tokens signed so far.
        let owed_until = self.owed_until();
        // A crash may have come between making a ConfigMap and noting its UID.
        let exists = |copy: &Copy| copy.uid.is_some() || observed.contains_key(&copy.config_map);
        for copy in earlier.into_iter().filter(exists) {
            let remove_at = copy.remove_at.unwrap_or(owed_until);
            if !self.wake.reached(remove_at) {
                self.history.copies.push(Copy {
                    role: Role::Other,
                    remove_at: Some(remove_at),
                    ..copy
                });
            }
        }
    }
}
