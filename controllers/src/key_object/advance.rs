//! Runs the planner until the ledger stops changing, so that the result takes one write. Also sends
//! the events for what has changed.

use std::collections::{BTreeMap, BTreeSet};

use keywright_keys::{
    ledger::{ChangeKind, Ledger, Version},
    lifecycle::{
        self, Action, Cause, Desired, Input, Outcome, Plan, Publication, Requests, Rotation,
    },
};
use keywright_providers::Creation;
use keywright_store::Error;

use super::{Pass, backend_problem};

impl Pass<'_> {
    /// Returns the last plan, and why it rotated if it did.
    pub(super) async fn advance(
        &self,
        mut ledger: Ledger,
        wish: Desired<'_>,
        publication: &Publication<'_>,
    ) -> (Plan, Option<Cause>) {
        let (context, view) = (self.context, &self.view);
        let coverage = context.coverage.lock().clone();
        let mut requests = Requests {
            revoke: [view.revoke.clone(), context.world.index().revoked_elsewhere(&ledger)]
                .concat(),
            rotate: view.rotate.clone(),
            rotate_now: view.rotate_now.clone(),
            approved: view.approved(),
            keks_in_use: context.world.index().keks_in_use(&ledger),
            reach: BTreeMap::new(),
            certificates: context.world.index().certificates_of(&ledger),
            retirement: Some(view.retirement()),
            uses: context.world.index().uses(&ledger, &coverage),
        };
        let mut archived = Vec::new();
        let mut cause = None;
        let mut outcomes = context.rings.jobs.outcomes(&view.object);
        outcomes.retain(|(id, _)| self.may_make(id, &ledger));
        outcomes.extend(context.rings.findings.unrecorded(&view.object, &ledger));
        outcomes.retain(|_| self.doubt.is_none());
        let mut is_searched = false;
        let mut search_failed = false;
        let mut rounds = 0;
        let plan = loop {
            let now =
                self.doubt.as_ref().map_or_else(|| context.world.now(), |doubt| doubt.earliest);
            outcomes.drain(..).for_each(|(id, outcome)| ledger.record(&id, outcome, now));
            requests.reach = context.world.custody().reach(&ledger);
            let (cluster, margins) = (&context.world.cluster, context.margins);
            let input = Input {
                wish,
                requests: &requests,
                publication,
                archived: &archived,
                cluster,
                margins,
                now,
            };
            let mut plan = match &self.doubt {
                Some(doubt) => lifecycle::plan_revocations(&ledger, input, doubt.latest),
                None => lifecycle::plan(&ledger, input, &mut || context.world.random_id()),
            };
            plan.actions.retain(|action| self.may_make(&action.key().id, &plan.ledger));
            if let Rotation::Done(done) = plan.rotation {
                cause = Some(done);
            }
            outcomes = self.make_instant_keys(&plan.actions).await;
            let is_stable = plan.ledger == ledger && outcomes.is_empty();
            rounds += 1;
            if is_stable && !is_searched && self.should_search_archive(&plan) {
                let (found, failure) = context.world.cluster_api().archived_so_far(&ledger).await;
                (archived, is_searched, search_failed) = (found, true, failure.is_some());
                failure.into_iter().for_each(|error| self.warn(error.into()));
                if !archived.is_empty() {
                    continue;
                }
            }
            if is_stable || rounds == MAX_ROUNDS {
                break plan;
            }
            ledger = plan.ledger;
        };
        match plan.unmatched.is_empty() || search_failed {
            true => context.rings.searched.lock().remove(&view.object),
            false => {
                context.rings.searched.lock().insert(view.object.clone(), plan.unmatched.clone())
            }
        };
        (plan, cause)
    }

    /// One commit can give a KeyObject a label and have a profile select it by that. If only the
    /// profile's change has arrived, nothing seems to hold the rotation. So the KeyObject is read
    /// again, unless a revocation is waiting in the same write.
    pub(super) async fn confirm_rotation(
        &self,
        before: &Ledger,
        after: &Ledger,
    ) -> Result<(), Error> {
        if after.changes_since(before).iter().any(|change| change.kind == ChangeKind::Revoked) {
            return Ok(());
        }
        self.context.world.cluster_api().recheck(&self.view.object, Some(&*self.view)).await
    }

    /// Such keys exist only in the ledger, so they go into the same write as their intent would.
    async fn make_instant_keys(&self, actions: &[Action]) -> Vec<(String, Outcome)> {
        let mut outcomes = Vec::new();
        for action in actions {
            let Action::Create(key) = action else { continue };
            let Some(provider) = self
                .context
                .world
                .custody()
                .provider_of(key)
                .ok()
                .filter(|provider| provider.is_instant(key.spec))
            else {
                continue;
            };
            let made = provider
                .create(Creation { key, owner: &self.view.object, avoid_device: None })
                .await;
            match made {
                Ok(made) => outcomes.push((key.id.clone(), Outcome::Created(made))),
                Err(error) => drop(self.held_back.set(backend_problem(error))),
            }
        }
        outcomes
    }

    fn should_search_archive(&self, plan: &Plan) -> bool {
        plan.ledger.segments > 0
            && !plan.unmatched.is_empty()
            && self.context.rings.searched.lock().get(&self.view.object) != Some(&plan.unmatched)
    }

    /// One event for each kind of change in a write.
    pub(super) fn announce(&self, before: &Ledger, after: &Ledger, cause: Option<Cause>) {
        let after = self.context.world.index().whole(after);
        let mut changed: BTreeMap<ChangeKind, Vec<&Version>> = BTreeMap::new();
        for change in after.changes_since(before) {
            changed.entry(change.kind).or_default().push(change.version);
        }
        let is_named = |it: &&Version| it.disabled_at.or(it.recovered_at).is_some();
        let named = before.versions.iter().chain(&after.versions).filter(is_named);
        let ids: BTreeSet<&str> = named.map(|version| version.key.id.as_str()).collect();
        for (old, new) in ids.iter().filter_map(|id| before.version(id).zip(after.version(id))) {
            let (reason, what) = match (old.disabled_at, new.disabled_at) {
                (None, Some(_)) => ("Disabled", "refuses to decrypt until it is enabled"),
                (Some(_), None) if new.needs_private_part() => ("Enabled", "decrypts again"),
                _ if new.is_recovered() && !old.is_recovered() => ("Recovered", "decrypts again"),
                _ => continue,
            };
            self.context.events.normal(&self.view, reason, &format!("{} {what}", new.key));
        }
        for (kind, versions) in changed {
            self.context.metrics.count_changes(kind, versions.len());
            let notes: Vec<String> =
                versions.iter().map(|version| describe(kind, version, cause)).collect();
            match kind {
                ChangeKind::Revoked => {
                    self.context.events.warning(&self.view, "Revoked", &notes.join("; "))
                }
                // Status says the same, and an event for each would be an eighth of the writes.
                ChangeKind::Created if before.versions.is_empty() => {
                    self.context.events.unless_many(&self.view, "Created", &notes.join("; "))
                }
                _ => {
                    self.context.events.normal(&self.view, &format!("{kind:?}"), &notes.join("; "))
                }
            }
        }
    }
}

fn describe(kind: ChangeKind, version: &Version, cause: Option<Cause>) -> String {
    let key = &version.key;
    match kind {
        ChangeKind::Imported if version.valid_from.is_some() => {
            format!("{key} was imported and is active")
        }
        ChangeKind::Imported => format!("{key} was imported"),
        ChangeKind::Created if version.valid_from.is_some() => {
            format!("{key} was made in {} and is active", key.provider)
        }
        ChangeKind::Created => format!("{key} was made in {} as the standby", key.provider),
        ChangeKind::Activated => match cause {
            Some(cause) => format!("{key} is active, because {cause}"),
            None => format!("{key} is active, because no other version was"),
        },
        ChangeKind::Retained => match version.expires_at() {
            Some(at) => format!("{key} is retained until {at:.0}"),
            None => format!("{key} is retained with no end"),
        },
        ChangeKind::Revoked => {
            let reason =
                version.revocation.as_ref().map(|revocation| revocation.reason).unwrap_or_default();
            format!("{key} is revoked ({reason})")
        }
        ChangeKind::Expired => format!("{key} has expired"),
        ChangeKind::Disabled => {
            format!("the private part of {key} is disabled, and kept because data may depend on it")
        }
        ChangeKind::Destroyed => format!("the private part of {key} is destroyed"),
    }
}

/// A ledger settles in four rounds. If it has not, the write wakes the next pass.
const MAX_ROUNDS: usize = 8;
