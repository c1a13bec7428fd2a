//! Takes a snapshot of a profile's sources and their ledgers, so that they cannot change while it
//! is planned.

use std::{collections::BTreeSet, sync::Arc};

use keywright_crds::{CertificateIssuer::SelfSigned, SigningProfileSpec};
use keywright_keys::{
    ObjectRef,
    certificate::Certificate,
    ledger::{Ledger, Version},
    profile::{
        Candidate, Entry, History, Owner, ProfileSpec, Selection, Sharing, Source, SourceState,
    },
};

use crate::{Catalog, Index, KeyObjectView, Link, Stored, resource::needed_labels};

/// A snapshot of a profile's KeyObjects and their ledgers.
#[derive(Default)]
pub struct Sources {
    /// In order of precedence.
    referenced: Vec<SourceSnapshot>,
    /// Those that only the history knows.
    former: Vec<SourceSnapshot>,
}

struct SourceSnapshot {
    object: ObjectRef,
    named: bool,
    view: Option<Arc<KeyObjectView>>,
    sharing: Option<Sharing>,
    profile_ids: Vec<String>,
    ledger: Option<Arc<Stored<Ledger>>>,
    all_ledgers: Vec<Arc<Stored<Ledger>>>,
    certificates: Vec<Arc<Stored<Certificate>>>,
}

impl SourceSnapshot {
    fn add_certificate<'a>(&'a self, candidate: &mut Candidate<'a>) {
        let version = candidate.version;
        let stored = self.certificates.iter().find(|stored| stored.id == version.key.id);
        candidate.certificate = stored.and_then(|it| Some(&it.record.as_ref().ok()?.chain));
        let mut entries = self.view.iter().flat_map(|view| &view.spec).flat_map(|spec| &spec.keys);
        let makes_one = entries.any(|entry| {
            entry.algorithm == version.algorithm()
                && entry.certificate.as_ref().is_some_and(|it| it.issuer == SelfSigned)
        });
        // An import's certificate is stored just after its key.
        candidate.awaits_certificate =
            stored.is_none() && version.public_key.is_some() && (makes_one || version.key.imported);
    }
}

impl Sources {
    /// The versions that the profile takes.
    pub fn select(&self, spec: &ProfileSpec) -> Selection<'_> {
        let sources = self.referenced.iter().map(|snapshot| {
            let state = match (&snapshot.view, &snapshot.sharing) {
                (Some(view), _) if view.deleting => SourceState::Absent,
                (None, _) => SourceState::Absent,
                (Some(_), None) => SourceState::Unreadable,
                (Some(_), Some(sharing)) => SourceState::Present(
                    sharing,
                    snapshot.ledger.as_ref().and_then(|stored| stored.record.as_ref().ok()),
                ),
            };
            Source { object: &snapshot.object, named: snapshot.named, state }
        });
        let mut selection = Selection::new(spec, &sources.collect::<Vec<_>>());
        for candidate in selection.candidates.iter_mut().filter(|_| spec.certificates.is_some()) {
            if let Some(snapshot) = self.snapshot(&candidate.ledger.header.owner) {
                snapshot.add_certificate(candidate);
            }
        }
        selection
    }

    /// Whether the operator has yet to look at one of the KeyObjects for the first time.
    pub fn has_unvisited(&self) -> bool {
        let is_unvisited = |view: &Arc<KeyObjectView>| view.status.health.conditions.is_empty();
        self.referenced.iter().any(|snapshot| {
            snapshot.ledger.is_none() && snapshot.view.as_ref().is_some_and(is_unvisited)
        })
    }

    /// Whether there are KeyObjects, and each has the keys that its spec asks for.
    pub fn is_settled(&self) -> bool {
        let is_settled = |snapshot: &SourceSnapshot| {
            snapshot
                .view
                .as_ref()
                .is_none_or(|view| view.status.health.observed_generation == view.generation)
                && snapshot
                    .ledger
                    .iter()
                    .flat_map(|stored| &stored.record)
                    .all(|ledger| ledger.intents.is_empty())
        };
        !self.referenced.is_empty() && self.referenced.iter().all(is_settled)
    }

    /// The version with this id, in any ledger of a KeyObject that the profile draws on.
    pub fn version(&self, object: &ObjectRef, id: &str) -> Option<(&Ledger, &Version)> {
        self.snapshot(object)?
            .all_ledgers
            .iter()
            .flat_map(|stored| &stored.record)
            .find_map(|ledger| Some((ledger, ledger.version(id)?)))
    }

    /// Whether the profile names or selects this KeyObject.
    pub fn refers_to(&self, object: &ObjectRef) -> bool {
        self.referenced.iter().any(|snapshot| snapshot.object == *object)
    }

    /// One of the KeyObjects, if it existed.
    pub fn view(&self, object: &ObjectRef) -> Option<&KeyObjectView> {
        self.snapshot(object)?.view.as_deref()
    }

    /// What each KeyObject has said of its keys.
    pub fn owners(&self) -> Vec<Owner<'_>> {
        let owner = self.referenced.iter().chain(&self.former).map(|snapshot| Owner {
            object: &snapshot.object,
            revoke: snapshot.view.as_ref().map_or(&[], |view| &view.revoke),
            profile_ids: &snapshot.profile_ids,
            ledgers: snapshot.all_ledgers.iter().flat_map(|stored| &stored.record).collect(),
        });
        owner.collect()
    }

    fn snapshot(&self, object: &ObjectRef) -> Option<&SourceSnapshot> {
        self.referenced.iter().chain(&self.former).find(|snapshot| snapshot.object == *object)
    }
}

impl Catalog {
    /// What a profile's `keyObjects` come to, in order, and whether each is named.
    pub fn referenced(&self, home: &str, spec: &SigningProfileSpec) -> Vec<(ObjectRef, bool)> {
        let mut seen = BTreeSet::new();
        let mut objects = Vec::new();
        for reference in &spec.key_objects {
            let namespace = reference.namespace(home);
            match &reference.name {
                Some(name) => {
                    objects.push((self.holder_for(ObjectRef::new(namespace, name)), true))
                }
                None => {
                    let labels = needed_labels(reference).into_iter();
                    let links = labels.map(|label| Link::label(namespace, label));
                    let found = match links.min_by_key(|link| self.key_objects.count(*link, 32)) {
                        Some(rarest) => self.key_objects.linked(rarest),
                        None => self.key_objects.within(namespace),
                    };
                    let selected = found
                        .iter()
                        .filter(|view| reference.matches(home, &view.object, &view.labels));
                    objects.extend(selected.map(|view| (view.object.clone(), false)));
                }
            }
        }
        objects.retain(|(object, _)| seen.insert(object.clone()));
        objects
    }
}

impl Index<'_> {
    /// The KeyObjects that a profile in `home` refers to, and those that its history has keys of.
    pub fn sources(
        self,
        home: &str,
        spec: Option<&SigningProfileSpec>,
        history: Option<&History>,
    ) -> Sources {
        let referenced =
            spec.map(|spec| self.world.catalog.referenced(home, spec)).unwrap_or_default();
        let mut former: BTreeSet<&ObjectRef> = history
            .iter()
            .flat_map(|history| &history.entries)
            .map(|entry| &entry.key_object)
            .collect();
        for (object, _) in &referenced {
            former.remove(object);
        }
        let mut sources = Sources {
            former: former
                .into_iter()
                .map(|object| self.take_snapshot(object.clone(), false))
                .collect(),
            referenced: referenced
                .into_iter()
                .map(|(object, named)| self.take_snapshot(object, named))
                .collect(),
        };
        for entry in history.iter().flat_map(|it| &it.entries).filter(|it| it.peer().is_none()) {
            if sources.version(&entry.key_object, &entry.version).is_none() {
                let renamed = self.ledger_with(&entry.key_object.namespace, &entry.version);
                let mut all = sources.referenced.iter_mut().chain(&mut sources.former);
                let snapshot = all.find(|snapshot| snapshot.object == entry.key_object);
                snapshot.into_iter().for_each(|it| it.all_ledgers.extend(renamed.clone()));
            }
        }
        for snapshot in sources.referenced.iter_mut().chain(&mut sources.former) {
            let Some(view) = snapshot.view.as_ref().filter(|it| !it.revoke.is_empty()) else {
                continue;
            };
            let ledgers = snapshot.all_ledgers.iter().flat_map(|stored| &stored.record);
            let entries = history.iter().flat_map(|history| &history.entries);
            let entries = entries.filter(|entry| entry.key_object == snapshot.object);
            let versions = ledgers.flat_map(|ledger| &ledger.versions).map(Version::identity);
            let keys: Vec<_> = versions.chain(entries.map(Entry::identity)).collect();
            snapshot.profile_ids = self.world.catalog.revoking_ids(view, &keys);
        }
        sources
    }

    fn take_snapshot(self, object: ObjectRef, named: bool) -> SourceSnapshot {
        let view = self.world.catalog.key_objects.get(&object);
        SourceSnapshot {
            profile_ids: Vec::new(),
            sharing: view
                .as_ref()
                .and_then(|view| view.spec.as_ref().ok())
                .map(|spec| spec.sharing()),
            ledger: view.as_ref().and_then(|view| self.ledger_of(view)),
            all_ledgers: self.world.ledgers.linked(Link::owner(&object)),
            certificates: self.world.certificates.linked(Link::owner(&object)),
            object,
            named,
            view,
        }
    }
}
