//! The planner for a ring: which versions to make, activate, retire, revoke and destroy next.
//!
//! The caller stores the planned ledger by compare-and-swap, and only then calls the backends. It
//! notes each outcome with [`Ledger::record`], and plans again.

mod certificates;
mod disposal;
mod export;
mod handover;
mod import;
mod loss;
mod outcome;
mod publication;
mod retention;
mod retirement;
mod revoke;
mod rotation;
mod spec;
mod supply;
mod timing;

use std::collections::BTreeSet;

use jiff::Timestamp;

pub use export::Offer;
pub use handover::Reach;
pub use import::Import;
pub use outcome::{Action, Outcome};
pub use publication::{Hold, ProfileUse, Publication};
pub use retirement::Retirement;
pub use rotation::{Cause, Rotation};
pub use spec::{Requests, RingKey, RingSpec};
pub use timing::{Timing, Window};

/// The former name of [`Desired`].
pub use self::Desired as Wish;

/// The former name of [`ProfileUse`].
pub use publication::ProfileUse as Audience;

use crate::{
    Margins, Problem, Wake,
    ledger::{Ledger, Version},
};

/// Everything that a plan depends on, beside the ledger.
#[derive(Clone, Copy)]
pub struct Input<'a> {
    /// What the object asks for.
    pub wish: Desired<'a>,
    /// These are honoured even if the spec cannot be followed.
    pub requests: &'a Requests,
    /// What profiles have made of the ring's versions.
    pub publication: &'a Publication<'a>,
    /// Archived records, needed only when a plan without them had unmatched revocations.
    pub archived: &'a [Version],
    /// This cluster's id.
    pub cluster: &'a str,
    /// Allowances for skew and staleness.
    pub margins: Margins,
    /// The present.
    pub now: Timestamp,
}

/// What a KeyObject asks for.
#[derive(Clone, Copy, Debug)]
pub enum Desired<'a> {
    /// Keep this ring.
    Ring(&'a RingSpec),
    /// The spec cannot be followed. Nothing is made or rotated; revocation and retention go on.
    Unknown,
    /// The object is being deleted under `deletionPolicy: Destroy`.
    Destroy,
}

/// The result of [`plan`].
#[derive(Clone, Debug)]
pub struct Plan {
    /// The ledger to store.
    pub ledger: Ledger,
    /// What to ask of backends once it is stored.
    pub actions: Vec<Action>,
    /// Where the next rotation stands.
    pub rotation: Rotation,
    /// Requested revocations that name no known version.
    pub unmatched: Vec<String>,
    /// What keeps the ring from being as specified.
    pub problems: Vec<Problem>,
    /// When to plan again if nothing else changes.
    pub wake_at: Option<Timestamp>,
}

/// Decides a ring's next step. `new_id` gives a fresh random id for each new version.
pub fn plan(ledger: &Ledger, input: Input<'_>, new_id: &mut dyn FnMut() -> String) -> Plan {
    let mut planner = Planner::new(ledger, input);
    let spec = planner.spec();
    if let Some(spec) = spec {
        planner.apply_settings(spec);
    }
    let unmatched = planner.revoke();
    let mut rotation = Rotation::None;
    if planner.end_if_due() {
        planner.abandon_intents(|_| true);
    } else {
        planner.retire_lost();
        planner.settle_actives();
        if let Some(spec) = spec {
            let import = planner.hand_over_to_imports(spec);
            rotation = planner.rotate(spec);
            if let Some(import) = import.filter(|_| !matches!(rotation, Rotation::Done(_))) {
                rotation = import;
            }
        }
        if planner.hand_over() && !matches!(rotation, Rotation::Done(_)) {
            rotation = Rotation::Done(Cause::DeviceAway);
        }
        if let Some(spec) = spec {
            planner.retire_reserves(spec);
            planner.retire_leftovers(spec);
            planner.supply(spec, new_id);
        }
        planner.report_absent();
    }
    planner.expire();
    // A version that is enabled in this pass must not be destroyed in it.
    planner.follow_disabling();
    planner.recover_and_destroy();
    let actions = planner.actions();
    planner.finish(ledger, actions, rotation, unmatched)
}

/// The plan for one who does not know the time, but only that it is between `input.now` and
/// `latest`. It revokes, and lets a standby take over. Whatever the spec says, it does nothing else.
pub fn plan_revocations(ledger: &Ledger, input: Input<'_>, latest: Timestamp) -> Plan {
    let mut planner = Planner::new(ledger, input);
    let unmatched = planner.revoke();
    let before = ledger.versions_by_id();
    for version in planner.ledger.versions.iter_mut().filter(|it| it.ended_at.is_some()) {
        // `deleteAfter` counts from here.
        if before.get(version.key.id.as_str()).is_some_and(|before| before.ended_at.is_none()) {
            version.ended_at = Some(latest);
        }
    }
    for name in planner.ledger.live_names() {
        if planner.ledger.valid(&name).all(|version| version.valid_from.is_none()) {
            planner.activate_oldest_standby(&name);
        }
    }
    planner.finish(ledger, Vec::new(), Rotation::None, unmatched)
}

/// A ledger with the revocations and the disabling that its next plan will record, for those who
/// cannot wait for it.
pub fn with_revocations(ledger: &Ledger, input: Input<'_>) -> Ledger {
    let mut planner = Planner::new(ledger, input);
    planner.revoke();
    planner.follow_disabling();
    planner.ledger
}

/// A plan in the making. Each step is in the module named after it.
struct Planner<'a> {
    ledger: Ledger,
    input: Input<'a>,
    wake: Wake,
    problems: Vec<Problem>,
    /// The ids of the versions that a user has named, and that may now be destroyed.
    doomed: BTreeSet<String>,
}

impl<'a> Planner<'a> {
    fn new(ledger: &Ledger, input: Input<'a>) -> Self {
        let destroying = ledger.versions.iter().filter(|version| version.destroying);
        let doomed = destroying.map(|version| version.key.id.clone()).collect();
        let wake = Wake::new(input.now);
        Self { ledger: ledger.clone(), input, wake, problems: Vec::new(), doomed }
    }

    fn finish(
        self,
        before: &Ledger,
        actions: Vec<Action>,
        rotation: Rotation,
        unmatched: Vec<String>,
    ) -> Plan {
        let Self { mut ledger, input, wake, problems, .. } = self;
        let before = before.versions_by_id();
        for version in &mut ledger.versions {
            if before.get(version.key.id.as_str()) != Some(&&*version) {
                version.written_at = version.written_at.max(input.now);
            }
        }
        ledger.sort();
        Plan { ledger, actions, rotation, unmatched, problems, wake_at: wake.next() }
    }

    fn spec(&self) -> Option<&'a RingSpec> {
        match self.input.wish {
            Desired::Ring(spec) => Some(spec),
            Desired::Unknown | Desired::Destroy => None,
        }
    }

    fn apply_settings(&mut self, spec: &RingSpec) {
        let ledger = &mut self.ledger;
        if ledger.started_at.is_some() && ledger.trigger != spec.trigger {
            ledger.triggered = true;
        }
        let started_at = *ledger.started_at.get_or_insert(self.input.now);
        ledger.trigger.clone_from(&spec.trigger);
        ledger.key_id = Some(spec.key_id.to_string());
        ledger.renamed_from.take_if(|name| Some(&*name) != spec.renamed_from.as_ref());
        ledger.publish_ahead = spec.publish_ahead;
        ledger.ends_at = spec.expire_after.map(|life| started_at + life);
        self.apply_retention(spec);
    }
}
