//! The controller for SigningProfiles. It keeps a profile's ConfigMaps and history up to date, and
//! keeps a deleted profile's keys published until its tokens have expired.

mod fallback;
mod open;
mod permit;
mod policy;
mod publish;
mod report;
mod share;
mod takeover;
mod union;

use std::sync::Arc;

use keywright_crds::{SigningProfileSpec, SigningProfileStatus, Verdict, names, rules};
use keywright_keys::{
    Duration, ObjectRef, Problem, Reason, Wake,
    profile::{Desired, History, ProfileSpec, Selection},
};
use keywright_providers::national::check_build;
use keywright_store::{Doubt, Error, Lookup, NamespaceView, ProfileView, Stored};
use serde_json::json;

use self::{open::HistoryState, permit::WorkPermit, publish::PublishInput, report::Report};
pub(crate) use self::{
    permit::{UNDER_WAY, WorkPermits},
    union::Unions,
};
use crate::{
    Context, patch,
    queue::{Next, Urgency},
};

/// The queue's name for a union whose namespace has no profile. No object can have this name.
pub(crate) const NO_PROFILE: &str = "(union)";

pub(crate) async fn reconcile(
    context: Arc<Context>,
    object: ObjectRef,
    urgency: Urgency,
) -> Result<Next, Error> {
    context.world.settled().await;
    let permit = context.permits.take(&object.namespace, urgency).await;
    // A revocation reaches the stores even if this pass is slow, or fails.
    if urgency == Urgency::Urgent {
        context.wake_workers(&object, urgency);
    }
    // A pass that still waits for its permit takes little memory.
    let next = Box::pin(look_at(&context, object.clone(), permit)).await;
    context.wake_workers(&object, urgency);
    next
}

async fn look_at(context: &Context, object: ObjectRef, permit: WorkPermit) -> Result<Next, Error> {
    let doubt = context.clock.check().await?;
    let catalog = &context.world.catalog;
    let namespace = catalog.namespace(&object.namespace);
    let seen = catalog.profiles.get(&object);
    let view = seen.clone().filter(|view| !view.deleting);
    if view.is_some() && namespace.is_none() {
        return Ok(Next::default());
    }
    let namespace = namespace.filter(|namespace| !namespace.terminating);
    let mut pass = Pass {
        context,
        permit,
        object: &object,
        seen,
        namespace,
        wake: Wake::new(context.world.now()),
        retry: doubt.is_some(),
        doubt,
        warnings: Vec::new(),
    };
    let uid = pass.namespace.as_ref().map_or("", |namespace| &namespace.uid);
    let lookup = context.world.index().lookup(
        &object,
        uid,
        view.as_ref().and_then(|view| view.stamp.as_deref()),
    );
    match (view, pass.namespace.clone()) {
        (Some(view), Some(namespace)) => pass.serve(view, &namespace, &lookup).await?,
        _ if object.name == NO_PROFILE => pass.strike_unattended_union().await?,
        _ if lookup.own.is_empty() => pass.keep_in_union().await?,
        _ => pass.wind_down_at_home(&lookup.own).await?,
    }
    // A finalizer may hold it for long.
    if let Some(view) = catalog.profiles.get(&object).filter(|view| view.deleting) {
        let verdict = Verdict::Reconciling(Problem::new(
            Reason::Deleting,
            "it is being deleted, and signs no more",
        ));
        let status = SigningProfileStatus {
            health: view.status.health.next(view.generation, &verdict, &[], context.world.now()),
            ..Default::default()
        };
        patch::status(context, &catalog.profiles, &view, &status).await?;
    }
    // One from another cluster may be waiting for its profile to be restored.
    let is_ours = |stored: &Arc<Stored<History>>| {
        stored
            .record
            .as_ref()
            .is_ok_and(|history| history.header.site.cluster == context.world.cluster)
    };
    for stored in lookup.earlier.iter().filter(|stored| is_ours(stored)) {
        let Ok(history) = &stored.record else { continue };
        pass.wind_down(stored, history, false).await?;
    }
    Ok(Next { wake_at: pass.wake.next(), retry: pass.retry })
}

/// One look at one profile's name.
struct Pass<'a> {
    context: &'a Context,
    permit: WorkPermit,
    object: &'a ObjectRef,
    /// The profile as the pass found it.
    seen: Option<Arc<ProfileView>>,
    /// `None` if it is gone or going.
    namespace: Option<Arc<NamespaceView>>,
    wake: Wake,
    retry: bool,
    /// While the time is in doubt, the pass only revokes.
    doubt: Option<Doubt>,
    warnings: Vec<Problem>,
}

impl Pass<'_> {
    async fn serve(
        &mut self,
        mut view: Arc<ProfileView>,
        namespace: &NamespaceView,
        lookup: &Lookup<History>,
    ) -> Result<(), Error> {
        let settled = self.settle(&mut view, namespace, lookup).await;
        if settled.is_err() {
            self.strike_revoked().await;
        }
        let (report, failure) = match settled {
            Ok(Some(report)) => (report, None),
            Ok(None) => return Ok(()),
            Err(Error::Conflict) => return Err(Error::Conflict),
            Err(Error::Record(problem)) => (
                Report::unchanged(&view, Verdict::Stalled(problem.clone())),
                Some(Error::Record(problem)),
            ),
            Err(error) => {
                (Report::unchanged(&view, Verdict::Reconciling(error.clone().into())), Some(error))
            }
        };
        let (world, events) = (&self.context.world, &self.context.events);
        let status = report.with(std::mem::take(&mut self.warnings)).status(&view, world.now());
        patch::status(self.context, &world.catalog.profiles, &view, &status).await?;
        events.troubles(&view, &view.status.health, &status.health);
        if let Some((_, key)) = view
            .status
            .signing_key
            .as_ref()
            .zip(status.signing_key.as_ref())
            .filter(|(old, new)| old.kid != new.kid)
        {
            events.normal(
                &view,
                "SigningKeyChanged",
                &format!("it signs with {}, kid {}", key.key_id, key.kid),
            );
        }
        failure.map_or(Ok(()), Err)
    }

    /// Publishes. `None` if there is nothing to say yet.
    async fn settle(
        &mut self,
        view: &mut Arc<ProfileView>,
        namespace: &NamespaceView,
        lookup: &Lookup<History>,
    ) -> Result<Option<Report>, Error> {
        let world = &self.context.world;
        if let Some(problem) = lookup.fault() {
            self.keep_in_union().await?;
            return Ok(Some(Report::unchanged(view, Verdict::Stalled(problem))));
        }
        let applied = view.clone();
        let spec: Result<(&SigningProfileSpec, ProfileSpec), Problem> = applied
            .spec
            .as_ref()
            .map_err(Clone::clone)
            .and_then(|spec| Ok((spec, spec.profile(self.object)?)));
        let tenant = spec.iter().try_for_each(|(spec, _)| spec.check_tenant(&namespace.labels));
        self.warnings
            .extend(spec.iter().flat_map(|(spec, _)| world.index().shared_kid(self.object, spec)));
        self.warnings.extend(applied.spec.iter().flat_map(rules::stray_white_space));
        self.warnings.extend(self.doubt.iter().map(|doubt| doubt.problem.clone()));
        let stored = self.bind(view, namespace, lookup).await?;
        let known = stored.as_ref().and_then(|stored| stored.record.as_ref().ok());
        let sources = world.index().sources(
            &namespace.name,
            spec.as_ref().ok().filter(|_| tenant.is_ok()).map(|(spec, _)| *spec),
            known,
        );
        let mut selection: Selection<'_> =
            spec.as_ref().map(|(_, profile)| sources.select(profile)).unwrap_or_default();
        let allowed_ttl = self.apply_policies(&applied, &mut selection, known);
        let built = spec.iter().try_for_each(|(_, profile)| check_build(&profile.algorithms));
        let broken = spec.as_ref().err().or(tenant.as_ref().err()).cloned().or(built.err());

        let wanted = PublishInput {
            wish: spec
                .as_ref()
                .map_or(Desired::Unknown, |(_, profile)| Desired::Publish(profile, &selection)),
            sources: &sources,
            revoke: &applied.revoke,
            spec: spec.as_ref().ok().map(|(spec, _)| *spec),
            at_home: true,
        };
        let mut history = match self.open(view, namespace, known, &wanted).await? {
            HistoryState::History(history) => *history,
            HistoryState::Missing(problem) => {
                self.keep_in_union().await?;
                return Ok(Some(Report::unchanged(view, Verdict::Stalled(problem))));
            }
            HistoryState::Waiting(problem) => {
                self.retry = true;
                self.keep_in_union().await?;
                return Ok(Some(Report::unchanged(view, Verdict::Reconciling(problem))));
            }
            HistoryState::Nothing => {
                self.keep_in_union().await?;
                let report = Report::new(view, broken, &sources, &selection, None, None);
                // Objects that are applied together arrive moments apart. Saying so would cost a write.
                let is_early = sources.has_unvisited()
                    || !self.wake.reached(view.created_at + Duration::seconds(2));
                return Ok(Some(report).filter(|report| {
                    !(report.is_waiting() && is_early && view.status.health.conditions.is_empty())
                }));
            }
        };
        history.allowed_ttl = allowed_ttl;
        let mut latest = stored.clone();
        if let Some((_, profile)) =
            spec.as_ref().ok().filter(|_| broken.is_none() && self.doubt.is_none())
        {
            self.take_over(profile, &mut history, &mut latest).await?;
        }
        let published = self.publish(latest.as_ref(), &history, &wanted).await?;
        if let Some(note) = report::changes(known, &published.plan.history) {
            self.context.events.normal(view, "Published", &note);
        }
        if view.stamp.is_none() && published.is_stored {
            let stamp = json!({"annotations": {names::HISTORY_ID: history.header.id}});
            *view = patch::metadata(self.context, &world.catalog.profiles, view, stamp).await?;
        }
        let mut wake = Wake::new(world.now());
        let signing =
            selection.signing_keys(&published.plan.history, self.context.margins, &mut wake);
        let (history, margins) = (&published.plan.history, self.context.margins);
        if spec.as_ref().is_ok_and(|(_, profile)| profile.certificates.is_some()) {
            let public = signing.iter().filter(|it| it.candidate.version.public_key.is_some());
            self.warnings
                .extend(public.filter_map(|it| it.uncertified(history, margins, &mut wake)));
        }
        self.wake_at(wake.next());
        self.warnings.extend(signing.first().and_then(|it| it.warning(history, margins, wake.now)));
        let report =
            Report::new(view, broken, &sources, &selection, Some(&published), signing.first());
        Ok(Some(report.with_stores(&world.catalog, history)))
    }

    /// A restore may have put an old history beside a deleted profile's. They are made one first,
    /// or each would take the other's keys out of the ConfigMaps.
    async fn wind_down_at_home(&mut self, all: &[Arc<Stored<History>>]) -> Result<(), Error> {
        let readable: Vec<_> = all.iter().filter(|it| it.record.is_ok()).cloned().collect();
        let Some((first, rest)) = readable.split_first() else { return Ok(()) };
        let mut history = first.record.clone().map_err(Error::Record)?;
        for other in rest.iter().flat_map(|other| &other.record) {
            history.merge(other);
            history.add_copies_of(other);
        }
        let api = self.context.world.cluster_api();
        let published = match api.save_merged(Some(first), &history, rest).await {
            Ok(stored) => self.wind_down(&stored, &history, true).await,
            Err(error) => Err(error),
        };
        if published.is_err() {
            self.strike_revoked().await;
        }
        self.context.wake_successors(&published?);
        Ok(())
    }

    /// Keeps the keys of a deleted profile published until its tokens have expired.
    async fn wind_down(
        &mut self,
        stored: &Arc<Stored<History>>,
        history: &History,
        at_home: bool,
    ) -> Result<History, Error> {
        let sources =
            self.context.world.index().sources(&self.object.namespace, None, Some(history));
        let wanted = PublishInput {
            wish: Desired::Deleted,
            sources: &sources,
            revoke: &[],
            spec: None,
            at_home,
        };
        Ok(self.publish(Some(stored), history, &wanted).await?.plan.history)
    }

    /// A moment that has passed during this pass still counts.
    fn wake_at(&mut self, moment: Option<keywright_keys::Timestamp>) {
        if let Some(moment) = moment {
            self.wake.reached(moment.max(self.wake.now + Duration::millis(1)));
        }
    }
}
