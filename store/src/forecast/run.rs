//! Does what the controllers would, in caches of its own, and jumps from one timer to the next.

use std::{
    collections::{BTreeMap, BTreeSet},
    io,
    sync::Arc,
};

use keywright_crds::{DeletionPolicy, names};
use keywright_keys::{
    Algorithm, Header, Margins, ObjectRef, PublicKey, Site, Timestamp, Wake, jwks,
    ledger::{ChangeKind, Handle, Ledger, Made, State},
    lifecycle::{self, Action, Import, Outcome, Reach, Requests, RingSpec},
    profile::{self, History, Observed},
    sha256_hex,
    tally::Uses,
};
use kube::{Client, client::Body};
use serde_json::{Value, json};

use super::{Event, Outlook, Scene, Step};
use crate::{Kept, KeyObjectView, Link, ProfileUses, World, host::System, record};

impl Scene {
    /// What will happen from `now` on, if nobody does anything. Call it within a tokio runtime.
    pub fn forecast(&self, now: Timestamp) -> Outlook {
        let mut run = Run::new(&self.without_renames(), now);
        for _ in 0..PASSES_FOR_EACH * self.objects.len() {
            let Some((at, task)) = run.timers.pop_first() else { break };
            run.now = at;
            let next = match &task {
                Task::Ring(object) => run.ring(object),
                Task::Profile(object) => run.profile(object),
            };
            run.timers.extend(next.filter(|next| *next > at).map(|next| (next, task)));
        }
        run.outlook
    }
}

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
enum Task {
    Ring(ObjectRef),
    Profile(ObjectRef),
}

struct Run {
    world: Arc<World>,
    margins: Margins,
    began_at: Timestamp,
    now: Timestamp,
    timers: BTreeSet<(Timestamp, Task)>,
    /// For resource versions and ids.
    counter: u64,
    /// The ids of the versions whose fate is told.
    followed: BTreeSet<String>,
    /// The rings that have rotated. What they make from then on is routine.
    rotated: BTreeSet<ObjectRef>,
    /// The KeyObject and the id of each profile's signing key.
    signing: BTreeMap<ObjectRef, (ObjectRef, String)>,
    outlook: Outlook,
}

impl Run {
    fn new(scene: &Scene, now: Timestamp) -> Self {
        let nowhere = tower::service_fn(async |_: http::Request<Body>| {
            Err::<http::Response<Body>, _>(io::Error::other("a forecast calls nothing"))
        });
        let cluster = scene.records.first().map(|it| it.cluster.clone()).unwrap_or_default();
        let world = World::in_cluster(Client::new(nowhere, ""), "", cluster, Arc::new(System));
        let (timers, followed, rotated, signing, outlook) = Default::default();
        let (margins, began_at, counter) = (scene.margins(), now, 0);
        let mut run = Self {
            world,
            margins,
            began_at,
            now,
            timers,
            counter,
            followed,
            rotated,
            signing,
            outlook,
        };
        for records in &scene.records {
            let owner = &records.ledger.header.owner;
            for version in &records.ledger.versions {
                let name = (owner.clone(), version.key.to_string());
                if version.algorithm().guards_data() && version.valid_from.is_some() {
                    run.outlook.guarding.insert(name.clone());
                }
                run.outlook.existing.insert(name);
                run.followed.insert(version.key.id.clone());
            }
            run.store(records.ledger.clone());
            for history in &records.histories {
                run.store(history.clone());
                run.wake(Task::Profile(history.header.owner.clone()));
            }
        }
        scene.objects.iter().for_each(|object| run.add(object.clone()));
        for stored in run.world.histories.all() {
            let signing = stored.record.iter().find_map(|it| run.signing_key_before(scene, it));
            run.signing.extend(signing.map(|key| (stored.owner.clone(), key)));
        }
        run
    }

    /// The spec may be the edited one already, so this goes by the status.
    fn signing_key_before(&self, scene: &Scene, history: &History) -> Option<(ObjectRef, String)> {
        let profile = scene
            .objects
            .iter()
            .find(|it| it["kind"] == "SigningProfile" && name_of(it) == history.header.owner)?;
        let kid = profile["status"]["signingKey"]["kid"].as_str()?;
        let entry = history.entries.iter().find(|entry| entry.kid == kid)?;
        Some((entry.key_object.clone(), entry.version.clone()))
    }

    fn add(&mut self, mut object: Value) {
        let (name, world) = (name_of(&object), self.world.clone());
        self.counter += 1;
        object["metadata"]["resourceVersion"] = self.counter.to_string().into();
        let mut remove = |pointer: &str, field: &str| {
            object.pointer_mut(pointer).and_then(Value::as_object_mut).map(|it| it.remove(field));
        };
        remove("/spec/publish", "stores");
        remove("/spec", "certificates");
        (0..16).for_each(|index| remove(&format!("/spec/keys/{index}"), "certificate"));
        if !name.namespace.is_empty() && world.catalog.namespace(&name.namespace).is_none() {
            self.add(json!({"kind": "Namespace", "metadata": {"name": name.namespace}}));
        }
        match object["kind"].take().as_str().unwrap_or_default() {
            "Namespace" => {
                let metadata = &mut object["metadata"];
                metadata["uid"] = name.name.as_str().into();
                let namespace = serde_json::from_value(json!({"metadata": metadata}));
                namespace.into_iter().for_each(|it| drop(world.catalog.namespaces.put(it)));
            }
            "KeyProvider" => raw(&object).for_each(|it| drop(world.catalog.providers.put(it))),
            "KeyObject" => {
                let known = world.ledgers.linked(Link::owner(&name)).pop().map(|it| it.id.clone());
                let id = known.unwrap_or_else(|| self.store(self.fresh::<Ledger>(&name)));
                object["metadata"]["annotations"][names::LEDGER_ID] = id.into();
                raw(&object).for_each(|it| drop(world.catalog.key_objects.put(it)));
                self.wake(Task::Ring(name));
            }
            "SigningProfile" => {
                raw(&object).for_each(|it| drop(world.catalog.profiles.put(it)));
                self.wake(Task::Profile(name));
            }
            _ => {}
        }
    }

    /// One pass of a KeyObject. It returns when the next is due.
    fn ring(&mut self, object: &ObjectRef) -> Option<Timestamp> {
        let (world, margins, now) = (self.world.clone(), self.margins, self.now);
        let view = world.catalog.key_objects.get(object)?;
        let before = world.index().ledger_of(&view)?.record.clone().ok()?;
        let (mut ledger, mut ring) = (before.clone(), world.catalog.ring(&view).ok());
        if let Some(ring) = ring.as_mut().filter(|_| !view.deleting) {
            self.import(&view, ring, &mut ledger);
            // Further rotations would change nothing that is told.
            let mut awaited = ledger.versions.iter().filter(|it| it.state == State::Valid);
            ring.suspend |= self.rotated.contains(object)
                && !awaited.any(|version| {
                    self.followed.contains(&version.key.id)
                        && ring.key(&version.key.name).is_none_or(|key| key.rotate)
                });
        }
        let wish = match (&view.spec, &ring) {
            (Ok(spec), _) if view.deleting && spec.deletion_policy == DeletionPolicy::Destroy => {
                self.outlook.destroyed.insert(object.clone());
                if now < self.began_at + margins.rename_grace() {
                    return Some(self.began_at + margins.rename_grace());
                }
                lifecycle::Desired::Destroy
            }
            _ if view.deleting => return None,
            (_, Some(ring)) => lifecycle::Desired::Ring(ring),
            (_, None) => lifecycle::Desired::Unknown,
        };
        let uses = ProfileUses::of(&world, &view, observe);
        let requests = Requests {
            revoke: view.revoke.clone(),
            rotate: view.rotate.clone(),
            rotate_now: view.rotate_now.clone(),
            approved: view.approved(),
            retirement: Some(view.retirement()),
            uses: Uses::none(Timestamp::MIN, now),
            reach: ledger.versions.iter().map(|it| (it.key.id.clone(), Reach::Present)).collect(),
            ..Requests::default()
        };
        let (publication, cluster) = (&uses.publication(), &world.cluster);
        let input = lifecycle::Input {
            wish,
            requests: &requests,
            publication,
            archived: &[],
            cluster,
            margins,
            now,
        };
        let plan = lifecycle::plan(&ledger, input, &mut || self.new_id());
        let (mut ledger, mut wake_at) = (plan.ledger, plan.wake_at);
        plan.actions.iter().for_each(|it| ledger.record(&it.key().id, outcome(it), now));
        let ends = ledger.versions.iter().filter_map(|it| it.disabled_at.or(it.ended_at));
        let asked = requests.retirement.as_ref().filter(|it| !it.destroy.is_empty());
        let due = ends.filter_map(|since| Some(since + asked?.wait?)).filter(|due| *due > now);
        wake_at = wake_at.into_iter().chain(due).min();
        let is_exported = !view.deleting && view.spec.iter().any(|spec| spec.export.is_some());
        if is_exported {
            wake_at =
                wake_at.into_iter().chain(ledger.begin_export(publication, margins, now)).min();
        }
        let mut lag = margins;
        if ring.as_ref().is_some_and(|ring| ring.exports_by_api) {
            lag.mount_lag = lag.mount_lag + lag.signer_staleness;
        }
        ledger.note_exported(is_exported.then_some(now), lag, now);
        if ledger != before {
            self.note_changes(&before, &ledger);
            self.store(ledger);
            let users = world.histories.linked(Link::key_object(object));
            let users = users.iter().map(|stored| stored.owner.clone());
            let named = world.catalog.profiles_of(&view).into_iter().map(|it| it.object.clone());
            users.chain(named).for_each(|profile| self.wake(Task::Profile(profile)));
            self.wake(Task::Ring(object.clone()));
        }
        wake_at
    }

    /// An import that is new to the ledger is taken to be a whole key, and another than before.
    fn import(&mut self, view: &KeyObjectView, ring: &RingSpec, ledger: &mut Ledger) {
        for (entry, key) in view.spec.iter().flat_map(|spec| &spec.keys).zip(&ring.keys) {
            let Some(spec) = &entry.import else { continue };
            let (source, id) = (spec.source(key.spec.algorithm), self.new_id());
            if !ledger.has_imported(&key.name, &source) {
                let Made { handle, public_key, .. } = made(&id, key.spec.algorithm);
                let (private, adopted, kid) =
                    (Some(handle), spec.backend_key.is_some(), spec.kid.clone());
                let import = Import { source, spec: key.spec, public_key, private, adopted, kid };
                // The review has told of a refusal.
                drop(ledger.import(ring, key, &import, id, self.margins, self.now));
            }
        }
    }

    fn note_changes(&mut self, before: &Ledger, after: &Ledger) {
        let owner = &after.header.owner;
        for version in after.versions.iter().filter(|it| before.version(&it.key.id).is_none()) {
            if self.now == self.began_at || !self.rotated.contains(owner) {
                self.followed.insert(version.key.id.clone());
            }
            if version.valid_from.is_some() {
                self.note(owner, after, &version.key.id, Step::Activated, None);
            }
        }
        let now = self.now;
        for version in after.versions.iter().filter(|it| it.disabled_at == Some(now)) {
            self.note(owner, after, &version.key.id, Step::Refuses, None);
        }
        for change in after.changes_since(before) {
            let step = match change.kind {
                ChangeKind::Created | ChangeKind::Imported => Step::Made,
                ChangeKind::Activated => Step::Activated,
                ChangeKind::Retained => Step::Retained,
                ChangeKind::Revoked => Step::Revoked,
                ChangeKind::Expired => Step::Expired,
                ChangeKind::Disabled => Step::Disabled,
                ChangeKind::Destroyed => Step::Destroyed,
            };
            if step == Step::Retained && change.version.valid_from.is_some() {
                self.rotated.insert(owner.clone());
            }
            self.note(owner, after, &change.version.key.id, step, None);
        }
    }

    /// One pass of a profile, or of the history that a deleted one has left.
    fn profile(&mut self, object: &ObjectRef) -> Option<Timestamp> {
        let (world, margins, now) = (self.world.clone(), self.margins, self.now);
        let view = world.catalog.profiles.get(object).filter(|view| !view.deleting);
        let known = world.index().history_of(object).and_then(|it| it.record.clone().ok());
        let before = known.unwrap_or_else(|| self.fresh(object));
        let spec = view.as_ref().and_then(|view| view.spec.as_ref().ok());
        let usable = view.as_ref().and_then(|view| world.catalog.usable_profile(view));
        let sources = world.index().sources(&object.namespace, spec, Some(&before));
        let selection = usable.as_ref().map(|usable| sources.select(usable)).unwrap_or_default();
        let observed = observe(&before);
        let input = profile::Input {
            wish: match (&view, &usable) {
                (_, Some(usable)) => profile::Desired::Publish(usable, &selection),
                (Some(_), None) => profile::Desired::Unknown,
                (None, None) => profile::Desired::Deleted,
            },
            owners: &sources.owners(),
            revoke: view.as_ref().map_or(&[], |view| &view.revoke),
            neighbours: &[],
            copy_to: &[],
            at_home: true,
            observed: &observed,
            margins,
            now,
        };
        let profile::Plan { mut history, signing, wake_at, .. } = profile::plan(&before, input);
        history.note_published(signing.as_deref(), &observed, &observe(&history), margins, now);

        let mut wake = Wake::new(now);
        let keys = selection.signing_keys(&history, margins, &mut wake);
        let key = keys.first().map(|it| it.candidate);
        let key = key.map(|it| (it.ledger.header.owner.clone(), it.version.key.id.clone()));
        let mut steps = Vec::new();
        if self.signing.get(object) != key.as_ref() {
            steps.extend(self.signing.remove(object).map(|old| (old, Step::StopsSigning)));
            steps.extend(key.clone().map(|new| (new, Step::Signs)));
            self.signing.extend(key.map(|new| (object.clone(), new)));
        }
        for (one, other, step) in
            [(&history, &before, Step::Published), (&before, &history, Step::Unpublished)]
        {
            let lacks = |id: &str| other.entries.iter().all(|entry| entry.version != id);
            let entries = one.entries.iter().filter(|entry| lacks(&entry.version));
            steps.extend(entries.map(|it| ((it.key_object.clone(), it.version.clone()), step)));
        }
        for ((owner, id), step) in steps {
            if let Some((ledger, _)) = sources.version(&owner, &id) {
                self.note(&owner, ledger, &id, step, Some(object));
            }
        }
        if history != before {
            let rings = history.key_objects().into_iter().chain(before.key_objects());
            rings.for_each(|ring| self.wake(Task::Ring(ring.clone())));
            self.wake(Task::Profile(object.clone()));
            self.store(history);
        }
        wake_at.into_iter().chain(wake.next()).min()
    }

    fn note(
        &mut self,
        owner: &ObjectRef,
        ledger: &Ledger,
        id: &str,
        step: Step,
        profile: Option<&ObjectRef>,
    ) {
        if let Some(version) = ledger.version(id).filter(|_| self.followed.contains(id)) {
            self.outlook
                .events
                .entry(Event::new(owner, version, step, profile))
                .or_insert(self.now);
        }
    }

    fn wake(&mut self, task: Task) {
        self.timers.insert((self.now, task));
    }

    fn new_id(&mut self) -> String {
        self.counter += 1;
        format!("new-{}", self.counter)
    }

    fn fresh<R: Kept>(&self, owner: &ObjectRef) -> R {
        let site = Site { cluster: self.world.cluster.clone(), namespace_uid: String::new() };
        R::empty(Header::new("new".into(), owner.clone(), site))
    }

    /// Returns its id. Here a namespace's UID is its name.
    fn store<R: Kept>(&mut self, mut record: R) -> String {
        let header = record.header_mut();
        header.site.namespace_uid = header.owner.namespace.to_string();
        let place = ObjectRef::new("", record.new_secret_name());
        let mut secret = record::secret(&place, R::KIND, record.header(), &record);
        self.counter += 1;
        secret.metadata.resource_version = Some(self.counter.to_string());
        R::cache(&self.world).put(secret).id.clone()
    }
}

fn name_of(object: &Value) -> ObjectRef {
    let part = |field: &str| object["metadata"][field].as_str().unwrap_or_default();
    ObjectRef::new(part("namespace"), part("name"))
}

fn raw(object: &Value) -> impl Iterator<Item = kube::api::DynamicObject> + use<> {
    let object = json!({"metadata": object["metadata"], "spec": object["spec"]});
    serde_json::from_value(object).into_iter()
}

/// Each ConfigMap is as its history has it.
fn observe(history: &History) -> Observed {
    let mut files = jwks::render(history, &[]);
    let set = files.get(jwks::JWKS).cloned().unwrap_or_default();
    for entry in &history.entries {
        let name = jwks::union_file(entry.tenant.as_deref(), entry.algorithm.is_novel());
        files.entry(name).or_insert_with(|| set.clone());
    }
    let files = Arc::new(files);
    history.copies.iter().map(|copy| (copy.config_map.clone(), files.clone())).collect()
}

fn outcome(action: &Action) -> Outcome {
    match action {
        Action::Create(key) => Outcome::Created(made(&key.id, key.spec.algorithm)),
        Action::Abandon(_) => Outcome::Abandoned,
        Action::Disable(..) => Outcome::Disabled,
        Action::Enable(..) => Outcome::Enabled,
        Action::Destroy(..) => Outcome::Destroyed,
    }
}

/// The planners need only tell one key from another, so its type does not matter.
fn made(id: &str, algorithm: Algorithm) -> Made {
    let bytes = sha256_hex(id.as_bytes()).into_bytes();
    let public_key = PublicKey::from_bare(Algorithm::EdDsa, &bytes[..32]);
    let public_key = public_key.filter(|_| !algorithm.is_symmetric());
    Made { handle: Handle::new(bytes), public_key, device: None }
}

/// Three rotations take about a hundred.
const PASSES_FOR_EACH: usize = 1000;
