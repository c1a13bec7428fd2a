//! Records an intent for each version that a ring lacks, and retires the versions that its spec no
//! longer needs.

use super::{Hold, Planner, RingKey, RingSpec};
use crate::{
    Problem, Reason,
    ledger::{Blueprint, Intent, State, Version},
};

impl Planner<'_> {
    /// Records the intent to make each version that the ring lacks.
    pub(super) fn supply(&mut self, spec: &RingSpec, new_id: &mut dyn FnMut() -> String) {
        let wants_standby = spec.standby || self.rotation_is_near(spec);
        for key in &spec.keys {
            let wanted = self.versions_lacking(spec, key, wants_standby);
            let mut pending = 0;
            self.abandon_intents(|made| {
                // An import's intent is kept for as long as its Secret asks for it.
                if made.imported || made.name != key.name || !spec.describes(made) {
                    return !made.imported && !spec.describes(made);
                }
                pending += 1;
                pending > wanted
            });
            for _ in pending..wanted {
                if let Err(problem) = self.ledger.check_room() {
                    return self.problems.push(problem);
                }
                self.intend(spec, key, new_id());
            }
        }
    }

    /// Retires removed entries and surplus standbys, each once what replaces it is ready.
    pub(super) fn retire_leftovers(&mut self, spec: &RingSpec) {
        let (mut leftovers, mut blocked) = (Vec::new(), Vec::new());
        for name in self.ledger.live_names() {
            let mut standbys: Vec<&Version> = self.ledger.standbys(&name).collect();
            standbys.retain(|version| !version.key.imported || spec.key(&name).is_none());
            standbys.sort_by_key(|version| (version.created_at, version.key.number));
            let mut wake = self.wake;
            let mut is_ready = |version: &Version| {
                let hold = self.hold(version, None);
                hold.is_none_or(|hold| hold.is_over(&mut wake))
            };
            match spec.key(&name) {
                Some(key) if key.rotate => {
                    let successor = self.successor(spec, &name);
                    // The oldest covers for a revocation until the successor can.
                    if standbys.len() > 1 && !successor.is_some_and(&mut is_ready) {
                        standbys.remove(0);
                    }
                    standbys.retain(|version| {
                        successor.is_none_or(|next| next.key.id != version.key.id)
                    });
                    let made = self.ledger.standbys(&name).filter(|it| !it.key.imported).count();
                    if successor.is_none() && made == 1 {
                        // It covers until a successor is made. With `standby: false`, none is made
                        // for one that a rotation has passed over.
                        let active = self.ledger.active(&name, self.input.now);
                        standbys.retain(|version| {
                            !spec.standby
                                && active.is_some_and(|it| it.key.number > version.key.number)
                        });
                    }
                    standbys.retain(|version| {
                        !self.is_away(version)
                            || successor.is_some_and(|next| next.key.number > version.key.number)
                    });
                }
                Some(_) => {}
                None => {
                    let outgoing = self.ledger.active(&name, self.input.now);
                    match outgoing.map(|outgoing| self.holds_before_removal(spec, outgoing)) {
                        Some(Some(holds)) if holds.iter().all(|hold| hold.is_over(&mut wake)) => standbys.extend(outgoing),
                        Some(Some(holds)) => blocked.extend(holds.into_iter().find_map(|hold| match hold {
                            Hold::Unpublished { obstacle: Some(obstacle), profile, .. } => {
                                Some(format!("{name} has left spec.keys, and stays active for the SigningProfile {profile}: {obstacle}"))
                            }
                            _ => None,
                        })),
                        _ => {}
                    }
                }
            }
            leftovers.extend(standbys.iter().map(|version| version.key.id.clone()));
            self.wake = wake;
        }
        leftovers.iter().for_each(|id| self.retire(id));
        self.problems
            .extend(blocked.into_iter().map(|why| Problem::new(Reason::RotationBlocked, why)));
    }

    /// When one entry replaces another, the old one signs until the new one may. `None` while a
    /// new one is still being made.
    fn holds_before_removal(&self, spec: &RingSpec, outgoing: &Version) -> Option<Vec<Hold>> {
        let mut holds = Vec::new();
        for key in &spec.keys {
            match self.ledger.active(&key.name, self.input.now) {
                Some(new) if new.hurried || new.created_at <= outgoing.created_at => {}
                Some(new) => holds.extend(self.hold(new, Some(outgoing))),
                None if self.is_lost_for_good(key) => {}
                None => return None,
            }
        }
        Some(holds)
    }

    pub(super) fn abandon_intents(&mut self, mut is_unwanted: impl FnMut(&Blueprint) -> bool) {
        for intent in self.ledger.intents.iter_mut().filter(|intent| !intent.abandoned) {
            intent.abandoned = is_unwanted(&intent.key);
        }
        // Such a backend has nothing to clean up.
        self.ledger
            .intents
            .retain(|intent| !(intent.abandoned && intent.key.backend.keeps_keys_in_ledger()));
    }

    fn rotation_is_near(&mut self, spec: &RingSpec) -> bool {
        let margins = self.input.margins;
        let lead = margins.lead(spec.publish_ahead) + margins.signer_lag(spec.publish_ahead);
        !spec.suspend
            && (self.cause(spec).is_some()
                || self.due_at(spec).is_some_and(|due| self.wake.reached(due - lead)))
    }

    fn versions_lacking(&mut self, spec: &RingSpec, key: &RingKey, wants_standby: bool) -> usize {
        let lacks_active = self.ledger.active(&key.name, self.input.now).is_none();
        if lacks_active && self.only_verifies(key) {
            return 0;
        }
        if lacks_active && self.is_lost_for_good(key) {
            let message = format!(
                "the key {} has no valid version, and rotate: false keeps it from being replaced; \
                 set rotate: true, import another key or remove the entry",
                key.name
            );
            self.problems.push(Problem::new(Reason::NoValidVersion, message));
            return 0;
        }
        let lacks_standby = key.rotate
            && wants_standby
            && self.successor(spec, &key.name).is_none()
            && (!self.awaits_device(&key.name) || self.rotation_is_near(spec));
        usize::from(lacks_active) + usize::from(lacks_standby)
    }

    fn is_lost_for_good(&self, key: &RingKey) -> bool {
        let used = self.ledger.versions.iter().filter(|version| version.key.name == key.name);
        let last = used
            .filter(|version| version.valid_from >= self.ledger.started_at)
            .max_by_key(|version| version.valid_from);
        !key.rotate && (key.imported || last.is_some_and(|version| version.state == State::Revoked))
    }

    fn only_verifies(&self, key: &RingKey) -> bool {
        let mut retained =
            self.ledger.versions.iter().filter(|version| version.state == State::Retained);
        !key.rotate
            && key.imported
            && retained.any(|version| version.key.name == key.name && version.is_public_only())
    }

    fn intend(&mut self, spec: &RingSpec, key: &RingKey, id: String) {
        let number = self.ledger.numbers.entry(key.name.clone()).or_default();
        // A ledger that was restored or made anew must not reuse a Key ID that is still known.
        let key_id = loop {
            *number = number.wrapping_add(1);
            let key_id = spec.key_id.of_version(&key.name, *number);
            let is_revoked =
                self.input.requests.revoke.iter().any(|request| request.target() == key_id);
            if !is_revoked && !self.input.publication.knows_key_id(&key_id) {
                break key_id;
            }
        };
        let key = Blueprint {
            id,
            name: key.name.clone(),
            number: *number,
            key_id,
            spec: key.spec,
            provider: spec.provider.clone(),
            backend: spec.key_id.backend(),
            imported: false,
            kid: None,
        };
        self.ledger.intents.push(Intent { key, abandoned: false });
    }
}
