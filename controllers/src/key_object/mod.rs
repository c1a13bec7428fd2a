//! The controller for KeyObjects. A pass finds the ledger, takes in imports, plans, stores the
//! ledger, and then calls backends and writes the export.

mod adopt;
mod advance;
mod certificates;
mod export;
mod findings;
mod import;
mod jobs;
mod key_fetch;
mod late_keys;
mod offered;
mod open;
mod policy;
mod rename;
mod report;
mod sealing;
mod self_signing;
mod store;
mod transfer;
mod weak_keys;
mod withdraw;

use std::{
    collections::{HashMap, HashSet},
    sync::{Arc, OnceLock},
    time::Duration,
};

use keywright_crds::{DeletionPolicy, KeyObjectStatus, Verdict, names, rules};
use keywright_keys::{
    ObjectRef, Problem, Reason,
    ledger::Ledger,
    lifecycle::{Desired, RingSpec},
    profile::History,
};
use keywright_store::{Doubt, Error, KeyObjectView, Link, NamespaceView, ProfileUses, Stored};
use parking_lot::Mutex;
use serde_json::json;
use tokio::time::Instant;

use self::{
    adopt::Adoptions, findings::Findings, jobs::Jobs, offered::Readings, open::LedgerState,
    report::Report, self_signing::SelfSignings, transfer::Transfers, weak_keys::WeakKeys,
};
pub(crate) use self::{
    export::{EXPORT, ExportedSecret},
    findings::Finding,
    offered::OfferedSecret,
};
use crate::{
    Context, patch,
    queue::{Next, Urgency},
};

/// What is remembered of rings between passes. None of it is needed after a restart.
#[derive(Default)]
pub(crate) struct Rings {
    jobs: Jobs,
    pub findings: Findings,
    readings: Readings,
    adoptions: Adoptions,
    transfers: Transfers,
    self_signings: SelfSignings,
    weak_keys: WeakKeys,
    /// Objects whose profiles have yet to hear of a change.
    changed: Mutex<HashSet<ObjectRef>>,
    /// Revocations that the archive was searched for in vain.
    searched: Mutex<HashMap<ObjectRef, Vec<String>>>,
}

impl Rings {
    pub(crate) fn queue_profiles_after_pass(&self, object: &ObjectRef) {
        self.changed.lock().insert(object.clone());
    }
}

pub(crate) async fn reconcile(
    context: Arc<Context>,
    object: ObjectRef,
    urgency: Urgency,
) -> Result<Next, Error> {
    context.world.settled().await;
    let (catalog, doubt) = (&context.world.catalog, context.clock.check().await?);
    let has_changed = context.rings.changed.lock().remove(&object);
    let view = catalog.key_objects.get(&object);
    let result = match view.clone().zip(catalog.namespace(&object.namespace)) {
        Some((view, namespace)) => {
            let (judgement, held_back, troubles, brought) = Default::default();
            Pass {
                context: &context,
                view,
                namespace,
                doubt,
                judgement,
                held_back,
                troubles,
                brought,
            }
            .run()
            .await
        }
        None => {
            context.rings.jobs.forget(&object);
            context.rings.findings.forget(&object);
            context.rings.weak_keys.forget(&object);
            context.rings.searched.lock().remove(&object);
            context.rings.readings.forget(&object);
            context.rings.adoptions.keep_only(&object, &[]);
            context.rings.transfers.keep_only(&object, &[]);
            context.rings.self_signings.keep_only(&object, &[]);
            policy::forget(&context, &object).await.map(|()| Next::default())
        }
    };
    if has_changed {
        context.wake_profiles_of(&object, view.as_deref(), urgency);
        if result.is_err() {
            context.rings.queue_profiles_after_pass(&object);
        }
    }
    result
}

/// One look at one KeyObject.
struct Pass<'a> {
    context: &'a Arc<Context>,
    view: Arc<KeyObjectView>,
    namespace: Arc<NamespaceView>,
    /// While the time is in doubt, the pass only revokes.
    doubt: Option<Doubt>,
    judgement: policy::Judgement,
    /// Why a new key waits.
    held_back: OnceLock<Problem>,
    /// What has failed without ending the pass.
    troubles: Mutex<Vec<Problem>>,
    /// What each key's import Secret has, by the key's name. `None` while it is being read.
    brought: Mutex<HashMap<String, Option<Arc<offered::Offered>>>>,
}

impl Pass<'_> {
    async fn run(mut self) -> Result<Next, Error> {
        let settled = self.settle().await;
        let pass = ("KeyObject", &self.view.object);
        let settled = self.context.conflicts.judge(pass, settled, Instant::now());
        if settled.as_ref().is_err_and(|error| *error != Error::Conflict) {
            self.withdraw().await.into_iter().for_each(|problem| self.warn(problem));
        }
        let (report, failure) = match settled {
            Ok(Some(report)) => (self.with_sealing(report), None),
            Ok(None) => return Ok(Next::default()),
            Err(Error::Conflict) => return Err(Error::Conflict),
            Err(Error::Record(problem)) => {
                (Report::only(Verdict::Stalled(problem.clone())), Some(Error::Record(problem)))
            }
            Err(error) => (Report::only(Verdict::Reconciling(error.clone().into())), Some(error)),
        };
        let policy::Judgement { allowed_spec, refusal, warning } =
            std::mem::take(&mut self.judgement);
        let report = report.with_policies(refusal, warning);
        let mut report = report.with_troubles(std::mem::take(&mut self.troubles.lock()));
        report.next.retry |= self.doubt.is_some();
        let (world, view) = (&self.context.world, &self.view);
        let stored = world.index().ledger_of(view);
        let whole = stored
            .iter()
            .flat_map(|stored| &stored.record)
            .map(|it| world.index().whole(it))
            .next();
        let mut status = report.status(view, whole.as_deref(), world.now());
        status.allowed_spec = allowed_spec;
        self.show_certificates(&mut status, report.certificate_request.take());
        if self.awaits_stores(&status) {
            return failure.map_or(Ok(report.next), Err);
        }
        patch::status(self.context, &world.catalog.key_objects, view, &status).await?;
        self.context.events.troubles(view, &view.status.health, &status.health);
        failure.map_or(Ok(report.next), Err)
    }

    /// Until a new leader has read a store, a pending rotation seems to wait for that. Saying so
    /// would cost two writes after every restart.
    fn awaits_stores(&self, status: &KeyObjectStatus) -> bool {
        let is_pending = |it: &KeyObjectStatus| {
            it.health.get("Ready").is_some_and(|ready| ready.reason == "RotationPending")
        };
        let is_unread = |history: &History| {
            self.context.current_stores(history).count() < history.stores.len()
                && history.stores.iter().all(|copy| copy.failure.is_none())
        };
        let shown = &self.view.status;
        is_pending(status)
            && is_pending(shown)
            && (&status.versions, status.health.observed_generation)
                == (&shown.versions, shown.health.observed_generation)
            && (self.context.world.histories.linked(Link::key_object(&self.view.object)).iter())
                .any(|stored| stored.record.as_ref().is_ok_and(is_unread))
    }

    /// Does what is due. `None` if the object has been let go.
    async fn settle(&mut self) -> Result<Option<Report>, Error> {
        if let Some(verdict) = self.inherit().await? {
            return Ok(Some(Report::only(verdict)));
        }
        self.free_former_name().await.unwrap_or_else(|error| self.warn(error.into()));
        self.apply_policies().await?;
        if self.view.deleting && !self.destroys() {
            // A finalizer may hold it for long, and revocations must go on meanwhile.
            match self.mark(None, false).await {
                Ok(()) if self.view.finalizers.iter().all(|it| it == names::FINALIZER) => {
                    return Ok(None);
                }
                Ok(()) => {}
                Err(Error::Conflict) => return Err(Error::Conflict),
                Err(error) => self.warn(error.into()),
            }
        }
        let spared_until = self.spared_until();
        let is_destroying =
            self.view.deleting && self.has_finalizer() && self.destroys() && spared_until.is_none();
        let ring = self.doubt.as_ref().map_or_else(|| self.ring(), |it| Err(it.problem.clone()));
        let mut opened = match self.open(ring.is_ok()).await? {
            LedgerState::Ledger(opened) => *opened,
            LedgerState::Nothing | LedgerState::Missing(_) if self.view.deleting => {
                return self.mark(None, false).await.map(|()| None);
            }
            LedgerState::Nothing => {
                return Ok(ring.err().map(|problem| Report::only(report::verdict_on(problem))));
            }
            LedgerState::Missing(problem) | LedgerState::Unreadable(problem) => {
                self.withdraw().await.into_iter().for_each(|problem| self.warn(problem));
                return Ok(Some(Report::only(Verdict::Stalled(problem))));
            }
        };
        let mut warnings = std::mem::take(&mut opened.warnings);
        let before = opened.ledger.clone();
        let (ring, awaited) = match ring {
            _ if self.view.deleting => {
                let words = "it is being deleted, and waits for a finalizer";
                (Err(Problem::new(Reason::Deleting, words)), None)
            }
            Ok(ring) => self.with_imports(ring, &mut opened, &mut warnings).await,
            Err(problem) => (Err(problem), None),
        };
        let wish = match &ring {
            _ if is_destroying => Desired::Destroy,
            Ok(ring) => Desired::Ring(ring),
            Err(problem) if opened.stored.is_none() && opened.ledger.intents.is_empty() => {
                return Ok(Some(Report::only(report::verdict_on(problem.clone()))));
            }
            Err(_) => Desired::Unknown,
        };
        let uses = self.profile_uses();
        let publication = uses.publication();
        // Each profile's write asks for a pass, and each pass looks at every profile.
        if let count @ MANY_PROFILES.. = publication.audiences.len() {
            self.context.key_objects.rest(&self.view.object, REST_PER_PROFILE * count as u32);
        }
        let (mut plan, cause) = self.advance(opened.ledger, wish, &publication).await;
        plan.wake_at = plan.wake_at.into_iter().chain(spared_until).min();
        self.check_clock()?;
        if cause.is_some() {
            self.confirm_rotation(&before, &plan.ledger).await?;
        }
        let is_emptied = plan.ledger.is_emptied();
        warnings.extend(self.context.rings.findings.obstacle(&self.view.object, &plan.ledger));
        warnings.extend(self.context.rings.weak_keys.in_use(&self.view.object, &plan.ledger));
        self.seal(&mut plan, &before)?;
        let emptied_volumes = self.store_old_versions(&mut plan, &opened.volumes).await?;
        let export = self.prepare_export(&mut plan, &publication, spared_until.is_some());
        let stored =
            self.context.world.cluster_api().save(opened.stored.as_ref(), &plan.ledger).await?;
        self.announce(&before, &plan.ledger, cause);
        for volume in emptied_volumes {
            self.context
                .world
                .cluster_api()
                .delete(&volume)
                .await
                .unwrap_or_else(|it| self.warn(it.into()));
        }
        self.spare_keks(&mut plan);
        let jobs = &self.context.rings.jobs;
        let backend = jobs.start(self.context, &plan.ledger, &plan.actions, self.destroys());
        let backend = backend.or_else(|| self.held_back.get().cloned());
        let certified = self.certify(ring.as_ref().ok(), &plan, &publication).await?;
        let (stored, unexported) = self.export(export, stored, &mut plan.ledger).await?;
        if is_destroying && is_emptied && unexported.is_none() && self.troubles.lock().is_empty() {
            for volume in self.context.world.index().volumes_of(&plan.ledger) {
                self.context.world.cluster_api().delete_ledger(&volume).await?;
            }
            self.context.world.cluster_api().delete_ledger(&stored).await?;
            return self.mark(None, false).await.map(|()| None);
        }
        if !self.view.deleting {
            self.mark(Some(&plan.ledger), self.destroys()).await?;
        }
        let ring = awaited.map_or(ring, Err);
        let report = Report::new(&self.view, &ring, &plan, backend, warnings);
        Ok(Some(report.with_export(unexported).with_certificates(certified)))
    }

    /// Takes imports in. Returns what can be kept of the ring, and why an import is still awaited.
    async fn with_imports(
        &self,
        ring: RingSpec,
        opened: &mut open::OpenLedger,
        warnings: &mut Vec<Problem>,
    ) -> (Result<RingSpec, Problem>, Option<Problem>) {
        let waiting = self.import(&ring, &mut opened.ledger, warnings).await;
        let Some((_, problem)) = waiting.first() else { return (Ok(ring), None) };
        let names: Vec<&str> = waiting.iter().map(|(name, _)| name.as_str()).collect();
        let rest = ring.without_awaited(&names, &opened.ledger).filter(|_| opened.stored.is_some());
        (rest.ok_or_else(|| problem.clone()), Some(problem.clone()))
    }

    /// The ring that the spec asks for, unless it breaks a rule.
    fn ring(&self) -> Result<RingSpec, Problem> {
        let world = &self.context.world;
        let ring = world.catalog.ring(&self.view)?;
        if ring.is_exported() && !self.context.uses_secrets {
            return Err(disabled().at("spec.export"));
        }
        // The Key ID stays with the object that has keys under it, and else goes to the oldest.
        let rank = |view: &KeyObjectView| {
            let has_keys = (self.own_ledgers(view).iter())
                .flat_map(|stored| &stored.record)
                .any(|ledger| ledger.key_id == Some(ring.key_id.to_string()));
            (!has_keys, view.created_at, view.object.name.clone())
        };
        let first_rival = world
            .catalog
            .rivals(&self.view)
            .iter()
            .filter(|rival| !rival.deleting)
            .map(|rival| rank(rival))
            .min();
        match first_rival.filter(|rival| *rival < rank(&self.view)) {
            Some((_, _, holder)) => Err(rules::duplicate_key_id(&ring.key_id, &holder)),
            None => Ok(ring),
        }
    }

    /// Stamps the object with its ledger's id and sets or removes the finalizer, in one write.
    async fn mark(&mut self, ledger: Option<&Ledger>, finalizer: bool) -> Result<(), Error> {
        let mut metadata = json!({});
        if let Some(ledger) = ledger.filter(|ledger| {
            !self.view.stamp.as_ref().is_some_and(|stamp| ledger.header.answers_to(stamp))
        }) {
            metadata["annotations"] = json!({names::LEDGER_ID: ledger.header.id});
        }
        // A spec that cannot be read says nothing about the policy.
        if finalizer != self.has_finalizer() && (self.view.spec.is_ok() || self.view.deleting) {
            let others = self
                .view
                .finalizers
                .iter()
                .map(String::as_str)
                .filter(|name| *name != names::FINALIZER);
            metadata["finalizers"] = others.chain(finalizer.then_some(names::FINALIZER)).collect();
        }
        if metadata != json!({}) {
            let world = &self.context.world;
            self.view =
                patch::metadata(self.context, &world.catalog.key_objects, &self.view, metadata)
                    .await?;
        }
        Ok(())
    }

    /// A conflict if the clock has jumped since the pass began.
    fn check_clock(&self) -> Result<(), Error> {
        self.context.check_clock(self.doubt.as_ref())
    }

    fn profile_uses(&self) -> ProfileUses {
        ProfileUses::of(&self.context.world, &self.view, |history| self.context.observe(history))
    }

    fn destroys(&self) -> bool {
        self.view.spec.as_ref().is_ok_and(|spec| spec.deletion_policy == DeletionPolicy::Destroy)
            && !self.has_later_keys()
    }

    /// Whether its ledger has taken in that of a later object with its name. A restore of etcd can
    /// bring back a deletion that was carried out long ago, and that must not take the newer keys.
    fn has_later_keys(&self) -> bool {
        let Some(deleted_at) = self.view.deleted_at else { return false };
        // A later object can begin only once the grace is over. Half of it allows for the clocks.
        let half = self.context.margins.rename_grace().as_millis() / 2;
        let later = deleted_at + keywright_keys::Duration::millis(half);
        let stored = self.own_ledgers(&self.view);
        let ledgers = || stored.iter().flat_map(|stored| &stored.record);
        ledgers().flat_map(|ledger| ledger.header.ids()).nth(1).is_some()
            && ledgers().flat_map(|ledger| &ledger.versions).any(|it| it.created_at > later)
    }

    /// The ledgers of a KeyObject in this namespace, without those of an earlier one of that name.
    fn own_ledgers(&self, view: &KeyObjectView) -> Vec<Arc<Stored<Ledger>>> {
        let index = self.context.world.index();
        index.lookup(&view.object, &self.namespace.uid, view.stamp.as_deref()).own
    }

    fn has_finalizer(&self) -> bool {
        self.view.finalizers.iter().any(|name| name == names::FINALIZER)
    }
}

const MANY_PROFILES: usize = 16;
const REST_PER_PROFILE: Duration = Duration::from_millis(1);

fn disabled() -> Problem {
    Problem::new(
        Reason::ImportExportDisabled,
        "import and export are turned off in this installation; remove the field",
    )
}

fn backend_problem(error: keywright_providers::Error) -> Problem {
    match error {
        keywright_providers::Error::Stall(problem) => problem,
        other => Problem::new(Reason::BackendUnavailable, other.to_string()),
    }
}
