//! Moves a ledger's old versions to the archive and to volumes. If that fails, the ledger is
//! written all the same, since it may carry a revocation.

use std::sync::Arc;

use keywright_keys::{
    Problem, Reason, Record,
    ledger::Ledger,
    lifecycle::{Action, Plan},
};
use keywright_store::{Error, Stored};

use super::Pass;

impl Pass<'_> {
    /// Moves old versions to the archive and to volumes. The plan is left with the ledger alone.
    /// Returns the volumes that may go once that is stored.
    pub(super) async fn store_old_versions(
        &self,
        plan: &mut Plan,
        volumes: &[Arc<Stored<Ledger>>],
    ) -> Result<Vec<Arc<Stored<Ledger>>>, Error> {
        let world = &self.context.world;
        if let Some(segment) = plan.ledger.take_segment()
            && let Err(error) = world.cluster_api().archive(&plan.ledger, &segment).await
        {
            plan.ledger.put_back(segment);
            self.warn(Problem::from(error).at("old versions cannot be archived"));
        }
        let known: Vec<&Ledger> = volumes.iter().flat_map(|stored| &stored.record).collect();
        let mut emptied = Vec::new();
        for part in plan.ledger.split(&known) {
            let stored = volumes.iter().find(|stored| stored.id == part.header.id);
            match world.cluster_api().save(stored, &part).await {
                Ok(stored) => emptied.extend(part.versions.is_empty().then_some(stored)),
                Err(Error::Conflict) => return Err(Error::Conflict),
                Err(error) => {
                    plan.ledger.take_back(&part, stored.and_then(|it| it.record.as_ref().ok()));
                    let is_unrecorded = |it: &Action| part.version(&it.key().id).is_some();
                    plan.actions.retain(|action| !is_unrecorded(action));
                    self.warn(Problem::from(error).at("a volume of the ledger cannot be written"));
                }
            }
        }
        Ok(emptied)
    }

    /// Checks that another version may be stored.
    pub(super) fn has_room(&self) -> Result<(), Problem> {
        let check = || {
            let (world, object) = (&self.context.world, &self.view.object);
            let stored = world.index().lookup::<Ledger>(object, &self.namespace.uid, None).own;
            let mut ledgers = stored.iter().flat_map(|stored| &stored.record).peekable();
            let is_new = ledgers.peek().is_none_or(|ledger| ledger.versions.is_empty());
            if ledgers.any(|ledger| ledger.encoded_len() > MAX_STORED_BYTES) {
                let message = "its ledger has no room, and old versions cannot be moved out of it";
                return Err(Problem::new(Reason::LedgerFull, message));
            }
            self.context.budget.check(world, &object.namespace, is_new)
        };
        check().map_err(|problem| self.held_back.get_or_init(|| problem).clone())
    }

    /// A warning about something that the next pass tries again.
    pub(super) fn warn(&self, problem: Problem) {
        self.troubles.lock().push(problem);
    }
}

/// Only a ledger whose volumes cannot be written grows so large.
const MAX_STORED_BYTES: usize = Ledger::MAX_BYTES + 100 * 1024;
