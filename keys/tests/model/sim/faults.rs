//! What goes wrong.

use std::rc::Rc;

use keywright_keys::{
    Duration, ObjectRef,
    jwks::{self, Files},
    ledger::{Ledger, Material, State},
    lifecycle::Action,
};
use rand::{Rng, seq::SliceRandom};

use super::{
    Operator, Sim, TASKS,
    events::move_to,
    store::{ConfigMap, Life},
};
use crate::build;

/// Trouble that lasts for a while.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Fault {
    OperatorDown,
    BackendDown,
    /// Writes fail, and the operator crashes before or after them.
    FlakyApi,
    Denied(ObjectRef),
    /// At its end, a former leader wakes up and acts on what it saw at the start.
    Paused,
}

impl Sim {
    pub(super) fn has(&self, fault: &Fault) -> bool {
        self.faults.contains_key(fault)
    }

    pub(super) fn fault(&mut self, index: usize) {
        let maps: Vec<ObjectRef> = self.store.maps.keys().cloned().collect();
        if self.backups.is_empty() || self.rng.random_ratio(1, 3) {
            self.backups.push(self.store.clone());
        }
        let fault = match self.rng.random_range(0..22) {
            0 | 1 => Fault::OperatorDown,
            2 | 3 => Fault::BackendDown,
            4..8 => Fault::FlakyApi,
            8..11 if !maps.is_empty() => Fault::Denied(self.pick(&maps)),
            11 | 12 if !maps.is_empty() => {
                let name = self.pick(&maps);
                return self.damage(&name);
            }
            13 | 14 => return self.restore_beside(index),
            15 => return self.restore_over(index),
            16 => return self.drill(index),
            17 | 18 => return self.undo_migration(index),
            _ => return self.pause_leader(),
        };
        let end = self.now + self.some_time().max(self.some_time());
        self.log(format_args!("FAULT {fault:?} until {end}"));
        self.faults.insert(fault, end);
    }

    pub(super) fn end_faults(&mut self) {
        for (fault, end) in self.faults.clone() {
            if end > self.now {
                continue;
            }
            self.log(format_args!("OVER {fault:?}"));
            self.faults.remove(&fault);
            match fault {
                Fault::OperatorDown => {
                    self.count("downtimes");
                    self.restart();
                }
                Fault::Paused => self.resume_former_leader(),
                _ => self.wake(&TASKS),
            }
        }
    }

    /// The first ring starts with almost enough finished versions for an archive segment.
    pub(super) fn begin_with_a_past(&mut self) {
        let mut ledger = Ledger::new(build::header("past", &self.store.ring_names[0]));
        for _ in 0..70 {
            let mut version = build::version(&self.new_id());
            (version.state, version.material) = (State::Expired, Material::Destroyed);
            ledger.versions.push(version);
        }
        ledger.numbers.insert("main".into(), 70);
        self.store.ledgers[0] = Some(self.stored(ledger));
        self.ledger_written(0, None, None);
    }

    /// It is paused with work in hand, or it would have nothing to get wrong.
    fn pause_leader(&mut self) {
        self.event();
        let delay = Duration::millis(self.rng.random_range(0..1000));
        self.run_until(self.now + delay);
        self.log(format_args!("FAULT the leader is paused"));
        self.paused = Some(self.store.clone());
        let end = self.now + self.some_time().min(Duration::hours(2));
        self.faults.insert(Fault::Paused, end);
        self.restart();
    }

    fn resume_former_leader(&mut self) {
        let Some(mut view) = self.paused.take() else { return };
        let mut former = Operator { clock_ahead: self.some_skew(), ..Operator::default() };
        let mut tasks = TASKS;
        tasks.shuffle(&mut self.rng);
        for task in tasks {
            self.count("passes by a second writer");
            // However the pass ends, it then learns that it has lost the lease.
            let _ = self.pass(task, &mut former, &mut view);
        }
        self.wake(&TASKS);
    }

    /// A migration is undone while its keys are being made, and the operator forgets the replies.
    fn undo_migration(&mut self, ring: usize) {
        for provider in ["vault", "software"] {
            self.log(format_args!("EVENT ring {ring} moves to {provider}"));
            move_to(&mut Rc::make_mut(&mut self.store.objects[ring]).spec, provider);
            self.changed();
            self.restart();
            self.run_until(self.now + Duration::millis(1));
        }
    }

    /// Someone empties or deletes a ConfigMap.
    fn damage(&mut self, name: &ObjectRef) {
        self.count("ConfigMaps damaged");
        self.log(format_args!("FAULT {name} is damaged"));
        let files = Files::from([(jwks::JWKS.into(), r#"{"keys":[]}"#.into())]);
        let emptied = self.stored(ConfigMap::new(self.store.maps[name].value.profile, files));
        let maps = Rc::make_mut(&mut self.store.maps);
        match self.rng.random() {
            true => maps.insert(name.clone(), emptied),
            false => maps.remove(name),
        };
        self.map_damaged(name);
        self.wake(&TASKS);
    }

    /// Old records arrive under other Secret names, to be merged.
    fn restore_beside(&mut self, index: usize) {
        let backup = self.pick(&self.backups.clone());
        self.log(format_args!("FAULT old copies of ledger and history {index} are restored"));
        if self.store.objects[index].life == Life::Present && self.store.ledger(index).is_some() {
            self.store.old_ledgers[index].clone_from(&backup.ledgers[index]);
        }
        if self.store.profiles[index].exists && self.store.history(index).is_some() {
            self.store.old_histories[index].clone_from(&backup.histories[index]);
        }
        self.wake(&TASKS);
    }

    /// An old ledger overwrites the live one.
    fn restore_over(&mut self, ring: usize) {
        let backup = self.pick(&self.backups.clone());
        let Some(ledger) = backup.ledger(ring) else { return };
        self.count("ledgers rolled back");
        self.log(format_args!("FAULT ledger {ring} is rolled back"));
        self.store.ledgers[ring] = Some(self.stored(ledger.clone()));
        self.store.applied[ring] = backup.applied[ring].clone();
        // Later backups belong to the branch that is given up.
        self.backups = vec![backup];
        self.store.old_ledgers[ring] = None;
        self.ledger_replaced(ring);
        self.changed();
        self.restart();
    }

    /// Another cluster restores a backup, reaches the same backend, and deletes the object.
    fn drill(&mut self, ring: usize) {
        let mut backup = self.pick(&self.backups.clone());
        let Some(ledger) = backup.ledger(ring).cloned() else { return };
        self.count("restore drills");
        Rc::make_mut(&mut backup.objects[ring]).life = Life::Destroying;
        let mut actions = self.plan_ring(ring, &backup, ledger, "drill", self.now).actions;
        actions.retain(|action| !matches!(action, Action::Create(_)));
        self.call_backend(&actions);
    }
}
