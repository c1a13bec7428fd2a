//! A KeyObject's reconciliation, in the order of `controllers/src/key_object`.

use std::rc::Rc;

use keywright_keys::{
    Timestamp,
    ledger::Ledger,
    lifecycle::{self, Action, Audience, Input, Outcome, Plan, Publication, Rotation, Wish},
    profile::Access,
};
use rand::Rng;

use super::{
    Fault, Operator, Sabotage, Sim, Stop, TASKS, Task,
    store::{BOTH, Life, Store, revision},
};
use crate::build::{self, CLUSTER, MARGINS};

impl Sim {
    pub(super) fn ring_pass(
        &mut self,
        ring: usize,
        operator: &mut Operator,
        view: &mut Store,
    ) -> Result<Option<Timestamp>, Stop> {
        let object = view.objects[ring].clone();
        if object.life == Life::Gone || object.is_broken && view.ledger(ring).is_none() {
            return Ok(None);
        }
        if let Some(old) = view.old_ledgers[ring].take() {
            let mut united = view.ledger(ring).unwrap_or(&old.value).clone();
            united.merge(&old.value);
            united.defer_to_archive(&view.archives[ring]);
            self.save_ledger(ring, view, united, false)?;
            self.write(true, |sim| sim.store.old_ledgers[ring] = None)?;
            self.count("ledgers merged");
        }
        let now = self.now + operator.clock_ahead;
        let mut ledger = (view.ledger(ring).cloned())
            .unwrap_or_else(|| Ledger::new(build::header(&self.new_id(), &view.ring_names[ring])));
        for (id, outcome) in operator.outcomes[ring].clone() {
            ledger.record(&id, outcome, now);
        }
        self.take_import(view, &object, &mut ledger, now);
        let mut plan = self.plan_ring(ring, view, ledger, CLUSTER, now);
        if self.sabotage == Some(Sabotage::CreateBeforeIntent) {
            self.call_backend(&plan.actions);
        }
        if let Some(segment) = plan.ledger.take_segment() {
            self.write(true, |sim| {
                sim.count("segments archived");
                Rc::make_mut(&mut sim.store.archives[ring]).extend(segment.versions);
            })?;
        }
        self.save_and_export(ring, view, &mut plan.ledger, now)?;
        // A plan that changes nothing meets no compare-and-swap. Without a fresh read here, a former
        // leader would make a key again that its successor has since destroyed.
        let is_stale =
            revision(view.ledgers[ring].as_ref()) != revision(self.store.ledgers[ring].as_ref());
        if is_stale && plan.actions.iter().any(|action| matches!(action, Action::Create(_))) {
            return Err(Stop::Conflict);
        }
        operator.outcomes[ring] = self.call_backend(&plan.actions);
        if !plan.actions.is_empty() && !self.has(&Fault::BackendDown) {
            self.wake(&[Task::Ring(ring)]);
        }
        if object.life == Life::Destroying && plan.ledger.is_emptied() {
            self.let_go(ring, view, &plan.ledger)?;
        }
        Ok(plan.wake_at)
    }

    /// Plans until nothing more changes, making the keys that live in the ledger on the way.
    pub(super) fn plan_ring(
        &mut self,
        ring: usize,
        view: &Store,
        mut ledger: Ledger,
        cluster: &str,
        now: Timestamp,
    ) -> Plan {
        let object = &view.objects[ring];
        let mut spec = object.spec.clone();
        spec.standby &= self.sabotage != Some(Sabotage::NoStandby);
        let observed =
            BOTH.map(|profile| view.history(profile).map(|h| view.observe(h)).unwrap_or_default());
        let audiences = BOTH.map(|index| {
            let profile = &view.profiles[index];
            let access = object.sharing.access(&view.ring_names[ring].namespace, &profile.spec);
            let uses = profile.exists && profile.rings.contains(&ring) && access != Access::Hidden;
            let is_heard = self.sabotage != Some(Sabotage::IgnoreProfiles);
            Audience {
                spec: uses.then_some(&profile.spec),
                may_sign: uses && access == Access::Sign && is_heard,
                history: view.history(index),
                observed: &observed[index],
            }
        });
        let input = Input {
            wish: match object.life {
                Life::Destroying => Wish::Destroy,
                _ if object.is_broken => Wish::Unknown,
                _ => Wish::Ring(&spec),
            },
            requests: &object.requests,
            publication: &Publication { audiences: audiences.into() },
            archived: &view.archives[ring],
            cluster,
            margins: MARGINS,
            now,
        };
        for _ in 0..MAX_ROUNDS {
            let mut plan = lifecycle::plan(&ledger, input, &mut || self.new_id());
            if matches!(plan.rotation, Rotation::Held(..)) {
                self.count("rotations held");
            }
            for action in &plan.actions {
                if let Action::Create(key) = action
                    && key.backend.keeps_keys_in_ledger()
                {
                    plan.ledger.record(&key.id, Outcome::Created(build::made(key)), now);
                }
            }
            if plan.ledger == ledger {
                return plan;
            }
            ledger = plan.ledger;
        }
        panic!("the ledger does not settle: {ledger:#?}");
    }

    pub(super) fn save_ledger(
        &mut self,
        ring: usize,
        view: &mut Store,
        ledger: Ledger,
        is_planned: bool,
    ) -> Result<(), Stop> {
        let is_current =
            revision(view.ledgers[ring].as_ref()) == revision(self.store.ledgers[ring].as_ref());
        if view.ledger(ring) == Some(&ledger) {
            let object = &view.objects[ring];
            if is_current
                && is_planned
                && !object.is_broken
                && object.spec != self.store.applied[ring].spec
            {
                self.ledger_written(ring, Some(&ledger), Some(object));
            }
            return Ok(());
        }
        let ledger = self.stored(ledger);
        self.write(is_current, |sim| {
            view.ledgers[ring] = Some(ledger);
            let before =
                std::mem::replace(&mut sim.store.ledgers[ring], view.ledgers[ring].clone());
            let object = is_planned.then_some(&*view.objects[ring]);
            sim.ledger_written(ring, before.as_ref().map(|stored| &*stored.value), object);
            sim.wake(&[Task::Ring(ring), Task::Profile(0), Task::Profile(1)]);
        })
    }

    /// Returns the replies that arrive.
    pub(super) fn call_backend(&mut self, actions: &[Action]) -> Vec<(String, Outcome)> {
        let mut outcomes = Vec::new();
        for action in actions {
            if self.has(&Fault::BackendDown) {
                self.count("calls to a backend that is down");
                continue;
            }
            let id = action.key().id.clone();
            let outcome = match action {
                Action::Create(key) => {
                    self.backend.insert(id.clone());
                    Outcome::Created(build::made(key))
                }
                Action::Abandon(_) => {
                    self.count("intents abandoned");
                    self.backend.remove(&id);
                    Outcome::Abandoned
                }
                Action::Disable(..) => Outcome::Disabled,
                Action::Destroy(..) => {
                    self.count("backend keys destroyed");
                    self.backend.remove(&id);
                    Outcome::Destroyed
                }
            };
            self.log(format_args!("backend: {id} {}", &format!("{outcome:?}")[..7]));
            self.audit();
            match self.rng.random_ratio(1, 6) {
                true => self.count("replies lost"),
                false => outcomes.push((id, outcome)),
            }
        }
        outcomes
    }

    /// Buries the ledger, unless it records a revocation, and removes the finalizer.
    fn let_go(&mut self, ring: usize, view: &Store, ledger: &Ledger) -> Result<(), Stop> {
        let is_current = Rc::ptr_eq(&view.objects[ring], &self.store.objects[ring])
            && revision(view.ledgers[ring].as_ref()) == revision(self.store.ledgers[ring].as_ref());
        self.write(is_current, |sim| {
            if ledger.versions.iter().all(|version| version.revocation.is_none()) {
                sim.store.ledgers[ring] = None;
                sim.store.archives[ring] = Rc::default();
                sim.ledger_replaced(ring);
            }
            // A backup would bring back what the user has asked to be rid of.
            sim.backups.clear();
            Rc::make_mut(&mut sim.store.objects[ring]).life = Life::Gone;
            sim.count("rings destroyed");
            sim.changed();
            sim.wake(&TASKS);
        })
    }
}

/// As in the controller.
const MAX_ROUNDS: usize = 8;
