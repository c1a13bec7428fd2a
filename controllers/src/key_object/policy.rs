//! Judges a KeyObject's spec by the KeyPolicies, before anything acts on it. A spec that adds a
//! violation is not acted on, and the last one that was allowed stays in force.

use std::sync::Arc;

use keywright_crds::{KeyObjectSpec, KeyObjectStatus};
use keywright_keys::{
    Allowance, Header, ObjectRef, Problem, Reason, ledger::Ledger, lifecycle::Import,
    policy::Violation, profile::History,
};
use keywright_store::{Error, Link, Stored};

use super::Pass;
use crate::{Context, patch};

/// What the policies make of a spec.
#[derive(Default)]
pub(super) struct Judgement {
    /// For `status.allowedSpec`.
    pub allowed_spec: Option<String>,
    /// Why the spec is not acted on.
    pub refusal: Option<Problem>,
    /// What it breaks, excused or not.
    pub warning: Option<Problem>,
}

impl Pass<'_> {
    /// Leaves the view with the spec that is in force. An error means that this is not safe to act on.
    pub(super) async fn apply_policies(&mut self) -> Result<(), Error> {
        let (world, view) = (&self.context.world, self.view.clone());
        self.judgement.allowed_spec.clone_from(&view.status.allowed_spec);
        let Some(stated) = view.stated().ok().filter(|_| !view.deleting) else { return Ok(()) };
        let violations = world.catalog.ring_violations(&view, stated);
        let denies = world.catalog.policies_of(&view.object.namespace).iter().any(|it| it.denies);
        let mut judgement =
            Judgement { warning: Violation::problem(&violations), ..Default::default() };
        let stored = self.allowance();
        if denies {
            let last = self.last_allowed(stated, stored.as_deref());
            judgement.refusal = self.refusal(stated, &violations, last.as_ref());
            let allowed = if judgement.refusal.is_some() { last.as_ref() } else { Some(stated) };
            judgement.allowed_spec = Some(allowed.map_or(NONE.into(), KeyObjectSpec::to_allowed));
        }
        if let Err(error) = self.record(stored, judgement.allowed_spec.as_deref()).await {
            self.warn(error.into());
        }
        let is_refused = judgement.refusal.is_some();
        let was_judged = view.status.allowed_spec.is_some();
        let is_in_force = view.status.allowed_spec == judgement.allowed_spec
            || !is_refused && view.not_in_force.is_none();
        self.judgement = judgement;
        if is_in_force {
            return Ok(());
        }
        let allowed_spec = self.judgement.allowed_spec.clone();
        let (cache, status) =
            (&world.catalog.key_objects, KeyObjectStatus { allowed_spec, ..view.status.clone() });
        match patch::status(self.context, cache, &view, &status).await {
            // The view has a spec that was allowed, and a revocation may be waiting.
            Err(error) if was_judged && error != Error::Conflict => self.warn(error.into()),
            written => {
                written?;
                let latest = cache.get(&view.object).filter(|it| it.generation == view.generation);
                self.view = latest.ok_or(Error::Conflict)?;
            }
        }
        Ok(())
    }

    /// Refuses an import that is smaller than its spec says, if a policy minds that.
    pub(super) fn check_import(&self, name: &str, import: &Import) -> Result<(), Problem> {
        let stated = self.view.spec.iter().flat_map(|spec| &spec.keys).find(|it| it.name() == name);
        if stated.is_some_and(|it| it.bits.or(Some(2048)) <= import.spec.bits) {
            return Ok(());
        }
        let policies = self.context.world.catalog.policies_of(&self.view.object.namespace);
        let denying = policies.iter().filter(|policy| policy.denies && import.spec.bits.is_some());
        let broken: Vec<_> =
            denying.flat_map(|it| it.check_key("key", name, import.spec)).collect();
        Violation::problem(&broken).map_or(Ok(()), Err)
    }

    fn refusal(
        &self,
        stated: &KeyObjectSpec,
        violations: &[Violation],
        last: Option<&KeyObjectSpec>,
    ) -> Option<Problem> {
        let (catalog, view) = (&self.context.world.catalog, &self.view);
        // What cannot be judged is not let through, since a profile reads `shareWith` all the same.
        if let Err(problem) = stated.key_id(&view.object.name, None).and_then(|it| stated.ring(it))
        {
            return Some(problem);
        }
        let excused = last.map(|spec| catalog.ring_violations(view, spec)).unwrap_or_default();
        let came_first = |it: &Violation| {
            let policy = catalog.policies.get(&ObjectRef::cluster(&it.policy));
            last.is_none()
                && view.generation == 1
                && view.status.allowed_spec.is_none()
                && policy.is_some_and(|policy| view.created_at < policy.created_at)
        };
        let is_new = |it: &&Violation| it.denies && !it.is_among(&excused) && !came_first(it);
        let problem = Violation::problem(violations.iter().filter(is_new))?;
        let meanwhile = if last.is_some() { "it goes on as before" } else { "it gets no keys" };
        let message = format!("{}. Until then {meanwhile}", problem.message);
        Some(Problem::new(Reason::PolicyViolation, message))
    }

    fn last_allowed(
        &self,
        stated: &KeyObjectSpec,
        stored: Option<&Stored<Allowance>>,
    ) -> Option<KeyObjectSpec> {
        let recorded = stored.iter().flat_map(|it| &it.record).map(|it| &it.spec);
        let mut known = recorded.chain(&self.view.status.allowed_spec);
        if let Some(spec) = known.find_map(|text| serde_json::from_str(text).ok()) {
            return Some(spec);
        }
        let ledger = self.ledger_with_keys()?;
        // An heir has had a status before it had keys.
        let was_acted_on = self.view.status.key_id.is_some();
        if was_acted_on && self.view.status.health.observed_generation == self.view.generation {
            return Some(stated.clone());
        }
        let stored = self.context.world.histories.linked(Link::key_object(&self.view.object));
        let histories: Vec<&History> = stored.iter().flat_map(|it| &it.record).collect();
        Some(stated.as_recorded(ledger.record.as_ref().ok()?, &histories))
    }

    /// One from another life of the namespace counts only if the keys came along, as in a restore.
    fn allowance(&self) -> Option<Arc<Stored<Allowance>>> {
        let mut all = self.context.world.allowances.records.linked(Link::owner(&self.view.object));
        let is_own = |it: &Arc<Stored<Allowance>>| it.secret.ends_with(&self.namespace.uid);
        all.retain(|it| is_own(it) || self.ledger_with_keys().is_some());
        all.into_iter().max_by_key(is_own)
    }

    fn ledger_with_keys(&self) -> Option<Arc<Stored<Ledger>>> {
        let (index, view) = (self.context.world.index(), &self.view);
        let lookup = index.lookup(&view.object, &self.namespace.uid, view.stamp.as_deref());
        lookup.own.into_iter().find(|stored| has_keys(stored))
    }

    async fn record(
        &self,
        stored: Option<Arc<Stored<Allowance>>>,
        spec: Option<&str>,
    ) -> Result<(), Error> {
        let world = &self.context.world;
        match (spec.filter(|spec| *spec != NONE), &stored) {
            // A later release may have written it.
            (_, Some(stored)) if stored.record.is_err() => Ok(()),
            (Some(spec), _) => {
                let site = world.index().site(&self.namespace);
                let header = Header::new("allowance".into(), self.view.object.clone(), site);
                let record = Allowance::new(header, spec.to_owned());
                world.cluster_api().save(stored.as_ref(), &record).await.map(drop)
            }
            (None, Some(stored)) => world.cluster_api().delete(stored).await,
            (None, None) => Ok(()),
        }
    }
}

/// Deletes the allowance of a deleted KeyObject, once that has no keys to come back to.
pub(super) async fn forget(context: &Context, object: &ObjectRef) -> Result<(), Error> {
    let world = &context.world;
    if !world.ledgers.linked(Link::owner(object)).iter().any(|stored| has_keys(stored)) {
        for stored in world.allowances.records.linked(Link::owner(object)) {
            world.cluster_api().delete(&stored).await?;
        }
    }
    Ok(())
}

fn has_keys(stored: &Stored<Ledger>) -> bool {
    !stored.record.as_ref().is_ok_and(|it| it.versions.iter().all(|it| it.ended_at.is_some()))
}

const NONE: &str = "null";
