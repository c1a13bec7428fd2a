//! Seals a ledger before it is stored, and holds new keys back while they cannot be sealed. Storing
//! never waits for a KEK, so that no revocation is delayed.

use std::{borrow::Cow, collections::BTreeSet, time::Duration};

use keywright_keys::{
    Problem, Reason,
    ledger::Ledger,
    lifecycle::{Action, Plan},
};
use keywright_store::{Error, Sealing};

use super::{Pass, report::Report};

impl Pass<'_> {
    /// Checks that a new private part of `provider` could be written as that asks.
    pub(super) fn may_add(&self, provider: &str, ledger: &Ledger) -> Result<(), Problem> {
        match self.context.world.custody().sealing(provider, ledger) {
            Sealing::Waiting(problem) => Err(self.held_back.get_or_init(|| problem).clone()),
            Sealing::Off | Sealing::On(..) => Ok(()),
        }
    }

    /// Whether the key that the intent `id` stands for may be made and recorded now.
    pub(super) fn may_make(&self, id: &str, ledger: &Ledger) -> bool {
        let mut intents = ledger.intents.iter().filter(|intent| intent.key.id == id);
        intents.all(|intent| {
            self.may_add(&intent.key.provider, ledger).is_ok()
                && (intent.abandoned || self.has_room().is_ok())
        })
    }

    /// Seals what is about to be stored. If the KEK has gone since a key was made, the next pass
    /// does without that key.
    pub(super) fn seal(&self, plan: &mut Plan, stored: &Ledger) -> Result<(), Error> {
        // The provider's own pass seals volumes anew, a few at a time.
        let world = &self.context.world;
        let volumes = world.index().volumes_of(stored);
        let moved = volumes.iter().flat_map(|it| &it.record).flat_map(|it| &it.versions);
        let moved: BTreeSet<&String> = moved.map(|version| &version.key.id).collect();
        let (ledger, seals) = (&mut plan.ledger, stored.seals.clone());
        let aside: Vec<_> =
            ledger.versions.extract_if(.., |it| moved.contains(&it.key.id)).collect();
        let sealed = world.custody().reseal(ledger, stored).map_err(|_| Error::Conflict);
        ledger.join(&[&Ledger { versions: aside, seals, ..Ledger::new(stored.header.clone()) }]);
        sealed
    }

    /// Spares the keys that still encrypt others. Their retirement is saved, so nothing can start
    /// using them after this check.
    pub(super) fn spare_keks(&self, plan: &mut Plan) {
        if plan.actions.iter().any(|it| matches!(it, Action::Disable(..) | Action::Destroy(..))) {
            let in_use = self.context.world.index().keks_in_use(&plan.ledger);
            plan.actions.retain(|action| !in_use.contains(&action.key().id));
        }
    }

    /// A ring whose keys do not open does not do its job. No watch reports that they open again.
    pub(super) fn with_sealing(&self, report: Report) -> Report {
        let world = &self.context.world;
        let stored = world.index().ledger_of(&self.view).filter(|_| !self.view.deleting);
        let ledger = stored.as_ref().and_then(|stored| stored.record.as_ref().ok());
        let mut report =
            report.with_export(ledger.and_then(|ledger| world.custody().why_locked(ledger)));
        report.next.retry |= self.held_back.get().is_some()
            || ledger.is_some_and(|ledger| world.custody().is_opening(ledger));
        report
    }

    /// The ledger to export from.
    pub(super) async fn unsealed<'l>(&self, ledger: &'l Ledger) -> Result<Cow<'l, Ledger>, Error> {
        let opened =
            tokio::time::timeout(PATIENCE, self.context.world.custody().unsealed(ledger)).await;
        let slow = |_| Err(Problem::new(Reason::KekUnavailable, "no KEK has answered yet"));
        opened.unwrap_or_else(slow).map_err(Error::Record)
    }
}

/// How long an export waits for the first attempt at a seal, once its ledger is stored.
const PATIENCE: Duration = Duration::from_secs(3);
