//! A profile's reconciliation, in the order of `controllers/src/profile/publish.rs`.

use std::rc::Rc;

use keywright_keys::{
    ObjectRef, Timestamp, Wake,
    jwks::{self, Files, Share, Union},
    profile::{self, Failure, FailureKind, History, Input, Owner, Plan, Role, Wish},
};

use super::{
    Operator, Sabotage, Sim, Stop, TASKS, Task,
    store::{BOTH, ConfigMap, Life, Store, revision},
};
use crate::build::{self, MARGINS};

impl Sim {
    pub(super) fn profile_pass(
        &mut self,
        index: usize,
        operator: &Operator,
        view: &mut Store,
    ) -> Result<Option<Timestamp>, Stop> {
        if let Some(old) = view.old_histories[index].take() {
            let mut united = view.history(index).unwrap_or(&old.value).clone();
            united.merge(&old.value);
            self.save_history(index, view, Some(united))?;
            self.write(true, |sim| sim.store.old_histories[index] = None)?;
            self.count("histories merged");
        }
        let seen = view.clone();
        let (profile, selection) = (&seen.profiles[index], seen.select(index));
        let history = match seen.history(index) {
            Some(history) => history.clone(),
            None if !profile.exists || selection.candidates.is_empty() => return Ok(None),
            None => History::new(build::header("history", &profile.spec.object)),
        };
        let profile_ids = BOTH.map(|ring| {
            let users = seen.profiles.iter().filter(|it| it.exists && it.rings.contains(&ring));
            users.map(|it| it.spec.profile_id.clone()).collect::<Vec<_>>()
        });
        let owners = BOTH.map(|ring| Owner {
            object: &seen.ring_names[ring],
            revoke: match seen.objects[ring].life {
                Life::Gone => &[],
                _ => &seen.objects[ring].requests.revoke,
            },
            profile_ids: &profile_ids[ring],
            ledgers: seen.ledger(ring).into_iter().collect(),
        });
        let (before, now) = (seen.observe(&history), self.now + operator.clock_ahead);
        let input = Input {
            wish: if profile.exists {
                Wish::Publish(&profile.spec, &selection)
            } else {
                Wish::Deleted
            },
            owners: if self.sabotage == Some(Sabotage::KeepRevokedKeys) { &[] } else { &owners },
            revoke: if profile.exists { &profile.revoke } else { &[] },
            neighbours: &[],
            copy_to: &profile.copy_to,
            at_home: true,
            observed: &before,
            margins: MARGINS,
            now,
        };
        let mut plan = profile::plan(&history, input);
        let is_stale = |ring: usize| {
            !Rc::ptr_eq(&seen.objects[ring], &self.store.objects[ring])
                || !Rc::ptr_eq(profile, &self.store.profiles[index])
        };
        if BOTH
            .into_iter()
            .any(|ring| plan.withdrawn.contains(&seen.ring_names[ring]) && is_stale(ring))
        {
            return Err(Stop::Conflict);
        }
        if self.sabotage == Some(Sabotage::DropDeselectedKeys) {
            plan.history.entries.retain(|entry| entry.selected);
        }
        if plan.store_first {
            self.count("waits begun again");
            self.save_history(index, view, Some(plan.history.clone()))?;
        }
        let active = if profile.exists { jwks::active_kids(&selection, now) } else { Vec::new() };
        let first: Vec<&str> = plan.signing.iter().map(String::as_str).chain(active).collect();
        let files = self.render(&plan.history, &first);
        self.write_copies(index, view, &mut plan, &files)?;
        let after = view.observe(&plan.history);
        plan.history.note_published(plan.signing.as_deref(), &before, &after, MARGINS, now);
        self.remove_strays(index, view, &plan.history)?;

        let planned = &plan.history;
        let is_blank = planned.entries.is_empty() && planned.revoked.is_empty();
        let is_kept = !is_blank || view.history(index).is_some() && !planned.copies.is_empty();
        self.save_history(index, view, is_kept.then(|| planned.clone()))?;
        let mut wake = Wake::new(now);
        if profile.exists {
            selection.signing_keys(planned, MARGINS, &mut wake);
        }
        Ok(plan.wake_at.into_iter().chain(wake.next()).min())
    }

    fn render(&self, planned: &History, first: &[&str]) -> Files {
        let mut files = jwks::render(planned, first);
        if self.sabotage == Some(Sabotage::OrderByClock) && self.now.as_second() % 2 == 0 {
            let keys: Vec<String> =
                jwks::parse_set(&files[jwks::JWKS]).into_values().rev().collect();
            files.insert(jwks::JWKS.into(), format!(r#"{{"keys":[{}]}}"#, keys.join(",")));
        }
        files
    }

    fn write_copies(
        &mut self,
        index: usize,
        view: &mut Store,
        plan: &mut Plan,
        files: &Files,
    ) -> Result<(), Stop> {
        if !plan.history.publishes {
            return Ok(());
        }
        let (share, mut union) = (Share::of(&plan.history), Union::default());
        share.iter().for_each(|share| union.add(share));
        let (union, _) = union.render(&Files::new());
        // They are in order: its own, the union, the others.
        for copy in &mut plan.history.copies {
            let (files, fence) = match copy.role {
                Role::Union => (&union, false),
                Role::Own | Role::Other => (files, plan.fence),
            };
            match self.write_map(index, view, &copy.config_map, files, fence) {
                Ok(()) => (copy.uid, copy.failure) = (Some("uid".into()), None),
                Err(Stop::Crashed) => return Err(Stop::Crashed),
                Err(Stop::Conflict) if copy.role != Role::Other => return Err(Stop::Conflict),
                Err(_) => {
                    self.map_refused(index, &copy.config_map, files);
                    if !self.is_denied(&copy.config_map) {
                        self.wake(&[Task::Profile(index)]);
                    }
                    copy.failure =
                        Some(Failure { kind: FailureKind::Refused, message: "no".into() });
                }
            }
        }
        Ok(())
    }

    fn write_map(
        &mut self,
        index: usize,
        view: &mut Store,
        name: &ObjectRef,
        files: &Files,
        fence: bool,
    ) -> Result<(), Stop> {
        let known = view.maps.get(name);
        if !fence && known.is_some_and(|known| *known.value.files == *files) {
            return Ok(());
        }
        if self.is_denied(name) {
            return Err(Stop::Refused);
        }
        let is_current = revision(known) == revision(self.store.maps.get(name));
        let map = self.stored(ConfigMap::new(index, files.clone()));
        self.write(is_current, |sim| {
            let before = Rc::make_mut(&mut sim.store.maps).insert(name.clone(), map.clone());
            sim.map_written(name, before.as_ref().map(|stored| &*stored.value));
            sim.wake(&TASKS[..2]);
        })?;
        Rc::make_mut(&mut view.maps).insert(name.clone(), map);
        Ok(())
    }

    fn remove_strays(&mut self, index: usize, view: &Store, planned: &History) -> Result<(), Stop> {
        for (name, _) in view.maps_of(index) {
            if planned.copies.iter().all(|copy| copy.config_map != *name) {
                let is_current =
                    revision(view.maps.get(name)) == revision(self.store.maps.get(name));
                self.write(is_current, |sim| {
                    let before = Rc::make_mut(&mut sim.store.maps).remove(name);
                    sim.map_written(name, before.as_ref().map(|stored| &*stored.value));
                })?;
            }
        }
        Ok(())
    }

    fn save_history(
        &mut self,
        index: usize,
        view: &mut Store,
        history: Option<History>,
    ) -> Result<(), Stop> {
        if view.history(index) == history.as_ref() {
            return Ok(());
        }
        let is_current = revision(view.histories[index].as_ref())
            == revision(self.store.histories[index].as_ref());
        let history = history.map(|history| self.stored(history));
        self.write(is_current, |sim| {
            view.histories[index] = history;
            sim.store.histories[index].clone_from(&view.histories[index]);
            sim.history_written(index);
            sim.wake(&[Task::Ring(0), Task::Ring(1), Task::Profile(index)]);
        })
    }
}
