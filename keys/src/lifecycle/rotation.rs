//! Decides when a ring is due to rotate, and activates its standbys once nothing holds them.

use std::fmt;

use jiff::Timestamp;

use super::{Hold, Planner, RingKey, RingSpec};
use crate::{Duration, Problem, Reason, ledger::Version};

/// Where a ring's next rotation stands.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Rotation {
    /// None is planned.
    None,
    /// `suspend` is set.
    Suspended,
    /// It is not due yet.
    Scheduled(Timestamp),
    /// This plan carries it out.
    Done(Cause),
    /// It is due, and a successor is still being made.
    Preparing(Cause),
    /// It is due, and a successor has not been published for long enough.
    Held(Cause, Hold),
    /// It is due, and waits for the window that opens then.
    AwaitsWindow(Timestamp),
    /// It is due, and nobody has approved the standbys with these ids.
    AwaitsApproval(Cause, Vec<String>),
}

/// Why a rotation is due.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cause {
    /// `keywright.dev/rotate-now` names an active version.
    RequestedNow,
    /// `keywright.dev/rotate` names an active version.
    Requested,
    /// `rotation.trigger` has changed.
    Triggered,
    /// An active version's algorithm, size or provider is not the spec's.
    SpecChanged,
    /// An active version has been under a KEK that was revoked.
    Exposed,
    /// The import has changed.
    Imported,
    /// `rotation.every` has passed.
    Schedule,
    /// The active version's device is out of reach.
    DeviceAway,
    /// `rotation.at` has come.
    Date,
    /// An active version has encrypted `rotateAfterMessages`.
    Worn,
}

impl fmt::Display for Cause {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::RequestedNow => "keywright.dev/rotate-now asked for it",
            Self::Requested => "keywright.dev/rotate asked for it",
            Self::Triggered => "rotation.trigger changed",
            Self::SpecChanged => "the algorithm, size or provider changed",
            Self::Exposed => "a KEK that sealed it was revoked",
            Self::Imported => "the import changed",
            Self::Schedule => "rotation.every has passed",
            Self::Date => "rotation.at has come",
            Self::Worn => "rotateAfterMessages has been reached",
            Self::DeviceAway => "the device of the version before it cannot be used",
        })
    }
}

/// When a successor that no profile holds up may take over. A former leader's write may land after
/// a profile that it never saw has begun to sign. So the successor is stored first, in a write of
/// its own, for such a profile to publish.
pub(super) fn surely_stored_at(spec: &RingSpec, successor: &Version) -> Timestamp {
    match spec.publish_ahead > Duration::ZERO {
        true => successor.created_at + Duration::seconds(1),
        false => Timestamp::MIN,
    }
}

impl Planner<'_> {
    /// Leaves each key that has a valid version with exactly one active version.
    pub(super) fn settle_actives(&mut self) {
        let now = self.input.now;
        for name in self.ledger.live_names() {
            self.retire_stranded(&name);
            if let Some(active) = self.ledger.active(&name, now) {
                // Only a merge leaves several dated versions, or a handover between devices.
                let mut superseded = Vec::new();
                for other in self.ledger.valid(&name).filter(|other| other.key.id != active.key.id)
                {
                    if other.valid_from.is_some_and(|from| self.wake.reached(from))
                        && !other.key.backend.is_device()
                    {
                        superseded.push(other.key.id.clone());
                    }
                }
                superseded.iter().for_each(|id| self.retire(id));
            } else if self.spec().is_none_or(|spec| spec.key(&name).is_some()) {
                self.activate_oldest_standby(&name);
            }
        }
    }

    /// The standby that verifiers have held longest takes over, with no wait.
    pub(super) fn activate_oldest_standby(&mut self, name: &str) {
        let heir = self
            .ledger
            .standbys(name)
            .filter(|version| !self.is_away(version))
            .min_by_key(|version| (version.created_at, version.key.number));
        if let Some(id) = heir.map(|version| version.key.id.clone()) {
            self.activate(&id, false);
        }
    }

    /// Replaces every rotating key of the ring at once, if that is due and safe.
    pub(super) fn rotate(&mut self, spec: &RingSpec) -> Rotation {
        self.report_pinned_keys(spec);
        self.report_worn_keys(spec);
        if spec.suspend {
            return Rotation::Suspended;
        }
        let Some(cause) = self.cause(spec) else {
            return match self.due_at(spec) {
                Some(due) if self.ledger.ends_at.is_none_or(|end| due < end) => {
                    Rotation::Scheduled(due)
                }
                _ => Rotation::None,
            };
        };
        let (mut handovers, mut unapproved) = (Vec::new(), Vec::new());
        let mut longest: Option<Hold> = None;
        let mut stored_at = Timestamp::MIN;
        for key in spec.keys.iter().filter(|key| key.rotate) {
            let pair =
                self.ledger.active(&key.name, self.input.now).zip(self.successor(spec, &key.name));
            let Some((active, successor)) = pair.filter(|(_, next)| self.is_at_hand(next)) else {
                return Rotation::Preparing(cause);
            };
            let hold = self.hold(successor, Some(active));
            if hold.is_none() {
                stored_at = stored_at.max(surely_stored_at(spec, successor));
            }
            longest = longest.max(hold);
            if self.needs_approval(spec, cause, successor) {
                unapproved.push(successor.key.id.clone());
            }
            handovers.push((active.key.id.clone(), successor.key.id.clone()));
        }
        let hurried = cause == Cause::RequestedNow;
        let hold = longest.filter(|hold| !hurried && !hold.is_over(&mut self.wake));
        let earliest = match hold {
            Some(Hold::Until { at, .. }) => at,
            Some(hold) => return Rotation::Held(cause, hold),
            None => self.input.now,
        };
        if !unapproved.is_empty() {
            return Rotation::AwaitsApproval(cause, unapproved);
        }
        if cause == Cause::Schedule
            && let Some(opens) = self.in_window(spec, earliest).filter(|opens| *opens > earliest)
        {
            self.wake.reached(opens);
            let date = spec.date_owed(&self.ledger, self.input.now);
            return date
                .filter(|at| *at < opens)
                .map_or(Rotation::AwaitsWindow(opens), |at| Rotation::Scheduled(at.max(earliest)));
        }
        if let Some(hold) = hold {
            return Rotation::Held(cause, hold);
        }
        if !hurried && !self.wake.reached(stored_at) {
            return Rotation::Preparing(cause);
        }
        for (outgoing, incoming) in handovers {
            self.retire(&outgoing);
            self.activate(&incoming, hurried);
        }
        self.ledger.triggered = false;
        Rotation::Done(cause)
    }

    /// Why the ring should rotate now, if it should.
    pub(super) fn cause(&mut self, spec: &RingSpec) -> Option<Cause> {
        if !spec.keys.iter().any(|key| key.rotate) {
            self.ledger.triggered = false;
            return None;
        }
        let requests = self.input.requests;
        let is_named = |id: &Option<String>| {
            self.rotating(spec).any(|active| Some(&active.key.id) == id.as_ref())
        };
        if is_named(&requests.rotate_now) {
            Some(Cause::RequestedNow)
        } else if is_named(&requests.rotate) {
            Some(Cause::Requested)
        } else if self.ledger.triggered {
            Some(Cause::Triggered)
        } else if self.rotating(spec).any(|active| !spec.describes(&active.key)) {
            Some(Cause::SpecChanged)
        } else if self.rotating(spec).any(|active| active.exposed) {
            Some(Cause::Exposed)
        } else if spec.keys.iter().any(|key| key.rotate && self.wear(key).is_some()) {
            Some(Cause::Worn)
        } else if spec
            .date_owed(&self.ledger, self.input.now)
            .is_some_and(|at| self.wake.reached(at))
        {
            Some(Cause::Date)
        } else {
            let due = spec.period_ends_at(&self.ledger, self.input.now);
            due.is_some_and(|due| self.wake.reached(due)).then_some(Cause::Schedule)
        }
    }

    /// When the schedule next asks for a rotation, and allows one.
    pub(super) fn due_at(&self, spec: &RingSpec) -> Option<Timestamp> {
        let scheduled = spec.period_ends_at(&self.ledger, self.input.now);
        let scheduled = scheduled.and_then(|due| self.in_window(spec, due));
        scheduled.into_iter().chain(spec.date_owed(&self.ledger, self.input.now)).min()
    }

    /// The first moment from `from` on at which a scheduled rotation may happen.
    fn in_window(&self, spec: &RingSpec, from: Timestamp) -> Option<Timestamp> {
        spec.timing.window.as_ref().map_or(Some(from), |window| Some(window.next_open(from)?.0))
    }

    /// To ask for a rotation is to approve it. One who changes the spec has not seen the new key.
    fn needs_approval(&self, spec: &RingSpec, cause: Cause, standby: &Version) -> bool {
        let is_its = |name: &String| {
            *name == standby.key.id || standby.public_key.iter().any(|it| it.thumbprint() == *name)
        };
        spec.timing.needs_approval
            && matches!(cause, Cause::Schedule | Cause::Date | Cause::SpecChanged)
            && !self.input.requests.approved.iter().any(is_its)
    }

    /// The standby that the next rotation activates.
    pub(super) fn successor(&self, spec: &RingSpec, name: &str) -> Option<&Version> {
        let fitting = self
            .ledger
            .standbys(name)
            .filter(|version| !version.key.imported && spec.describes(&version.key))
            .filter(|version| !version.exposed && !self.is_away(version));
        fitting.max_by_key(|version| (version.created_at, &version.key.id))
    }

    fn rotating<'s>(&'s self, spec: &'s RingSpec) -> impl Iterator<Item = &'s Version> {
        spec.keys
            .iter()
            .filter(|key| key.rotate)
            .filter_map(|key| self.ledger.active(&key.name, self.input.now))
    }

    /// What `version` waits for before it takes over from `outgoing`.
    pub(super) fn hold(&self, version: &Version, outgoing: Option<&Version>) -> Option<Hold> {
        let of_stores =
            self.input.publication.store_hold(&self.ledger, version, self.input.margins);
        self.key_hold(version, outgoing).max(self.certificate_hold(version)).max(of_stores)
    }

    /// The same for one that must take over, even with no certificate or with a store that is down.
    pub(super) fn key_hold(&self, version: &Version, outgoing: Option<&Version>) -> Option<Hold> {
        self.input
            .publication
            .hold(&self.ledger, version, outgoing, self.input.margins)
            .max(self.export_hold(version))
    }

    pub(super) fn activate(&mut self, id: &str, hurried: bool) {
        let now = self.input.now;
        if let Some(version) = self.ledger.version_mut(id) {
            version.valid_from = Some(now);
            version.hurried = hurried;
            let key = version.key.clone();
            self.passed_over(&key).iter().for_each(|other| self.retire(other));
        }
    }

    /// The active version, its messages and their limit, if it has reached that.
    fn wear(&self, key: &RingKey) -> Option<(&Version, u64, u64)> {
        let active = self.ledger.active(&key.name, self.input.now)?;
        let count = self.input.requests.uses.of(&active.key.id).encrypted;
        key.max_messages.filter(|limit| count >= *limit).map(|limit| (active, count, limit))
    }

    fn report_worn_keys(&mut self, spec: &RingSpec) {
        for key in &spec.keys {
            let Some((active, count, limit)) = self.wear(key) else { continue };
            let fix = match () {
                () if !key.rotate => "set rotate: true",
                () if spec.suspend => "remove suspend",
                () if count - limit > limit / 2 => "see what its rotation waits for",
                () => continue,
            };
            let message = format!("{} has encrypted over {limit} messages; {fix}", active.key);
            self.problems.push(Problem::new(Reason::KeyWornOut, message));
        }
    }

    fn report_pinned_keys(&mut self, spec: &RingSpec) {
        for key in spec.keys.iter().filter(|key| !key.rotate) {
            if let Some(active) = self.ledger.active(&key.name, self.input.now)
                && !spec.describes(&active.key)
            {
                let message = format!(
                    "{} has another algorithm, size or provider than the spec, and rotate: false keeps it; \
                     set rotate: true or undo the change",
                    active.key
                );
                self.problems.push(Problem::new(Reason::RotationDisabled, message));
            }
        }
    }
}
