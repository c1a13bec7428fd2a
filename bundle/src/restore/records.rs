//! Ledgers and histories. One that served its namespace in the backup is bound to that namespace's
//! present life, under the name that the operator would give it, so the two cannot both make one.

use std::collections::{BTreeMap, BTreeSet};

use keywright_crds::names;
use keywright_keys::{
    FormatError, Header, ObjectRef, Owned,
    ledger::{Ledger, State, Version},
    profile::History,
};

use super::{Planner, Stage, Write};
use crate::backup::{Bytes, Kind, Secret};

impl Planner<'_> {
    pub(super) fn records(&mut self) {
        let (saved, live) = (self.saved, self.live);
        let mut archives: BTreeMap<&String, Vec<&Version>> = BTreeMap::new();
        for (_, segment) in saved.segments.iter().chain(&live.segments) {
            archives.entry(&segment.ledger).or_default().extend(&segment.versions);
        }
        let cluster = &self.input.live.cluster;
        let volumes = saved.ledgers.iter().chain(&live.ledgers).map(|(_, ledger)| ledger);
        let volumes: Vec<&Ledger> = volumes.filter(|ledger| is_volume(&ledger.header)).collect();
        let ledgers = self.place(&saved.ledgers, &live.ledgers, |ours: Option<&Ledger>, theirs| {
            let ids = theirs.header.ids().chain(ours.iter().flat_map(|ours| ours.header.ids()));
            let ids: BTreeSet<&String> = ids.collect();
            let archived = ids.into_iter().filter_map(|id| archives.get(id)).flatten();
            let archived: Vec<Version> = archived.map(|version| (*version).clone()).collect();
            let mut merged = merge_ledger(ours, theirs, &archived, cluster);
            leave_to_volumes(&mut merged, &volumes);
            merged
        });

        let versions = ledgers.iter().flat_map(|ledger| &ledger.versions);
        let mut states: BTreeMap<&str, State> = BTreeMap::new();
        for version in versions.chain(archives.values().flatten().copied()) {
            let state = states.entry(&version.key.id).or_insert(version.state);
            *state = version.state.max(*state);
        }
        let now = self.now();
        self.place(&saved.histories, &live.histories, |ours: Option<&History>, mut theirs| {
            theirs.entries.retain(|entry| match states.get(entry.version.as_str()) {
                Some(State::Revoked) => false,
                Some(State::Expired) => entry.keep_until.is_some_and(|until| until > now),
                _ => true,
            });
            merge_history(ours, theirs, cluster)
        });
    }

    /// Takes each saved record into the live one that it belongs with, or gives it a Secret.
    /// Returns the records that the cluster has afterwards.
    fn place<R: Restored>(
        &mut self,
        saved: &[(&Secret, R)],
        live: &[(&Secret, R)],
        merge: impl Fn(Option<&R>, R) -> R,
    ) -> Vec<R> {
        let objects = self.input.backup.objects.iter().filter(|object| object.kind == R::OWNER);
        let stamps: BTreeMap<ObjectRef, &str> =
            objects.filter_map(|object| Some((object.reference(), object.stamp()?))).collect();
        let mut slots: BTreeMap<ObjectRef, Vec<RecordSecret<'_, R>>> = BTreeMap::new();
        for (secret, record) in live {
            let slot = RecordSecret {
                secret: (*secret).clone(),
                before: Some(record),
                after: record.clone(),
                source: None,
            };
            slots.entry(record.header().owner.clone()).or_default().push(slot);
        }
        for (secret, record) in saved {
            let header = record.header();
            if !self.is_wanted(&header.owner.namespace) {
                continue;
            }
            let is_stamped = stamps.get(&header.owner).is_some_and(|id| header.answers_to(id));
            let home = self.homes.get(header.owner.namespace.as_str());
            let uid = home
                .filter(|home| is_stamped || home.then == header.site.namespace_uid)
                .map(|home| home.now);
            let serves = uid.unwrap_or(&header.site.namespace_uid);
            let name = header.new_secret_name(secret.kind(), serves);

            let slots = slots.entry(header.owner.clone()).or_default();
            let found = (slots.iter().position(|slot| is_kin(slot.after.header(), header)))
                .or_else(|| {
                    slots.iter().position(|slot| {
                        let ours = slot.after.header();
                        slot.secret.name == name
                            || ours.site.namespace_uid == serves
                                && !is_volume(ours)
                                && !is_volume(header)
                    })
                });
            if let Some(why) = self.why_taken(&name).filter(|_| found.is_none()) {
                let owner = &header.owner;
                self.plan
                    .findings
                    .insert(format!("the Secret {name} of {owner} is left alone: {why}"));
                continue;
            }
            let mut after = merge(found.map(|at| &slots[at].after), record.clone());
            if let Some(uid) = uid {
                after.header_mut().site.namespace_uid = uid.to_owned();
            }
            let source = Some(secret.name.clone());
            match found {
                Some(at) => (slots[at].after, slots[at].source) = (after, source),
                None => {
                    let secret = Secret { name, ..(*secret).clone() };
                    slots.push(RecordSecret { secret, before: None, after, source });
                }
            }
        }
        slots.into_values().flatten().map(|slot| self.store(slot)).collect()
    }

    fn store<R: Restored>(&mut self, slot: RecordSecret<'_, R>) -> R {
        let RecordSecret { mut secret, before, after, source } = slot;
        if let Some(source) = source.filter(|_| before != Some(&after)) {
            let header = after.header();
            secret.labels.insert(names::ID.into(), header.id.clone());
            secret.data.insert(secret.entry(), Bytes(after.encode()));
            let mut subject = format!("{} {}", secret.kind(), header.owner);
            let home = self.homes.get(header.owner.namespace.as_str());
            if home.is_none_or(|home| {
                Header::secret_name(secret.kind(), &header.owner, home.then) != source
            }) {
                subject = format!("{subject} ({source})");
            }
            let action = after.describe(before);
            self.step(R::STAGE, subject, action, Write::Secret(secret));
            self.plan.notes.extend(after.note(&self.input.live.cluster));
        }
        after
    }

    /// What cannot be read may hold newer keys and revocations, so it is never written over.
    fn why_taken(&self, name: &str) -> Option<String> {
        match self.live.unreadable.iter().find(|(secret, _)| secret.name == name) {
            Some((_, newer @ FormatError::Newer { .. })) => Some(newer.to_string()),
            None if !self.is_unsaved(name) => None,
            _ => Some(
                "it is damaged, and may hold newer keys or revocations; save a copy of it, \
                 delete it and restore again"
                    .to_owned(),
            ),
        }
    }
}

fn merge_ledger(
    ours: Option<&Ledger>,
    mut theirs: Ledger,
    archived: &[Version],
    cluster: &str,
) -> Ledger {
    let ended: BTreeSet<&String> = archived.iter().map(|version| &version.key.id).collect();
    theirs
        .versions
        .retain(|version| version.state == State::Revoked || !ended.contains(&version.key.id));
    let mut merged = ours.unwrap_or(&theirs).clone();
    if let Some(ours) = ours {
        merged.merge(&theirs);
        // Another cluster's keys wait for a claim, but a second restore does not take one back.
        let known: BTreeSet<&String> = key_ids(ours).collect();
        if theirs.header.site.cluster != cluster && key_ids(&merged).any(|id| !known.contains(id)) {
            merged.header.site.cluster.clone_from(&theirs.header.site.cluster);
        }
    }
    merged.defer_to_archive(archived);
    merged
}

/// An older copy has versions that have moved to volumes since, and both would not fit.
fn leave_to_volumes(ledger: &mut Ledger, volumes: &[&Ledger]) {
    let own = volumes.iter().filter(|volume| ledger.has_volume(&volume.header.id));
    let moved = own.flat_map(|volume| &volume.versions);
    let moved: BTreeMap<&String, State> = moved.map(|it| (&it.key.id, it.state)).collect();
    ledger.versions.retain(|it| moved.get(&it.key.id).is_none_or(|state| *state < it.state));
    ledger.intents.retain(|intent| !moved.contains_key(&intent.key.id));
}

fn key_ids(ledger: &Ledger) -> impl Iterator<Item = &String> {
    let intended = ledger.intents.iter().map(|intent| &intent.key.id);
    ledger.versions.iter().map(|version| &version.key.id).chain(intended)
}

fn merge_history(ours: Option<&History>, mut theirs: History, cluster: &str) -> History {
    let Some(ours) = ours else {
        // A history destroys nothing, so it needs no claim.
        cluster.clone_into(&mut theirs.header.site.cluster);
        return theirs;
    };
    if is_kin(&ours.header, &theirs.header) {
        // What this cluster has let go of since, it owed to nobody.
        let is_own_past = theirs.header.site.cluster == cluster;
        theirs.entries.retain(|entry| {
            !is_own_past && ours.entry(&entry.kid, entry.tenant.as_deref()).is_none()
        });
    }
    theirs
        .entries
        .retain(|entry| !ours.has_revoked(&entry.version) && !ours.has_another_key_as(entry));
    let mut merged = ours.clone();
    merged.merge(&theirs);
    merged.entries.retain(|entry| !theirs.has_revoked(&entry.version));
    merged
}

/// Whether two records are copies of one, or one has taken the other in.
fn is_kin(a: &Header, b: &Header) -> bool {
    match is_volume(a) || is_volume(b) {
        true => a.id == b.id,
        false => a.ids().any(|id| b.answers_to(id)),
    }
}

fn is_volume(header: &Header) -> bool {
    Ledger::is_volume_id(&header.id)
}

/// A Secret that holds a record, or is to.
struct RecordSecret<'a, R> {
    secret: Secret,
    before: Option<&'a R>,
    after: R,
    /// The backup's Secret that was taken in.
    source: Option<String>,
}

trait Restored: Owned + Clone + PartialEq {
    const OWNER: Kind;
    const STAGE: Stage;

    /// How many keys it has, and how many revocations.
    fn counts(&self) -> [usize; 2];

    fn note(&self, _cluster: &str) -> Option<String> {
        None
    }

    fn describe(&self, before: Option<&Self>) -> String {
        let [keys, revoked] = self.counts();
        match before.map(Self::counts) {
            None => format!("create: {keys} keys, {revoked} revoked"),
            Some([had, were_revoked]) => {
                format!("merge: {keys} keys (now {had}), {revoked} revoked (now {were_revoked})")
            }
        }
    }
}

impl Restored for Ledger {
    const OWNER: Kind = Kind::KeyObject;
    const STAGE: Stage = Stage::Ledgers;

    fn counts(&self) -> [usize; 2] {
        let revoked = self.versions.iter().filter(|version| version.state == State::Revoked);
        [self.versions.len(), revoked.count()]
    }

    fn note(&self, cluster: &str) -> Option<String> {
        let note = "the ledgers of another cluster destroy no key here; once that cluster is \
                    retired, run: keywright claim --all -A";
        (self.header.site.cluster != cluster).then(|| note.to_owned())
    }
}

impl Restored for History {
    const OWNER: Kind = Kind::SigningProfile;
    const STAGE: Stage = Stage::Histories;

    fn counts(&self) -> [usize; 2] {
        [self.entries.len() + self.revoked.len(), self.revoked.len()]
    }
}
