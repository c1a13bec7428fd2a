//! Finds an object's ledger. Not finding one is never a reason to replace it.

use std::sync::Arc;

use keywright_crds::names;
use keywright_keys::{Problem, Reason, ledger::Ledger, quoted};
use keywright_store::{Error, Stored};

use super::Pass;

pub(super) enum Opened {
    Ledger(Box<OpenLedger>),
    /// It has none, and gets none while its spec breaks a rule.
    Nothing,
    Missing(Problem),
    Unreadable(Problem),
}

pub(super) struct OpenLedger {
    /// A new ledger is not stored yet.
    pub stored: Option<Arc<Stored<Ledger>>>,
    pub ledger: Ledger,
    pub warning: Option<Problem>,
}

impl Pass<'_> {
    pub(super) async fn open(&self, may_begin: bool) -> Result<Opened, Error> {
        let (world, view) = (&self.context.world, &self.view);
        let object = &view.object;
        let lookup = world.lookup::<Ledger>(object, &self.namespace.uid, view.stamp.as_deref());
        if let Some(problem) = lookup.fault() {
            return Ok(Opened::Unreadable(problem));
        }
        if let Some(stamp) = view.stamp.as_ref().filter(|_| !lookup.stamp_found) {
            let message = format!(
                "no ledger of {object} has the id {}; restore its Secret to the namespace {}, or go on without it: \
                 kubectl annotate keyobject {} -n {} {}-",
                quoted(stamp),
                world.namespace,
                object.name,
                object.namespace,
                names::LEDGER_ID
            );
            return Ok(Opened::Missing(Problem::new(Reason::LedgerMissing, message)));
        }
        let warning = (!lookup.earlier.is_empty()).then(|| {
            let message = format!(
                "an earlier namespace of this name left a ledger for {object}; if its keys belong here, \
                 an administrator merges it with: keywright claim {} -n {}",
                object.name, object.namespace
            );
            Problem::new(Reason::EarlierLedgerExists, message)
        });
        let stored = match lookup.bound(&self.namespace.uid) {
            Some(stored) if lookup.stamp_found && lookup.own.len() == 1 => stored.clone(),
            _ if lookup.own.is_empty() && (!may_begin || view.deleting) => {
                return Ok(Opened::Nothing);
            }
            _ => {
                let binding = world.confirm(view, &self.namespace).await?;
                if lookup.own.is_empty() {
                    return Ok(Opened::Ledger(Box::new(OpenLedger {
                        stored: None,
                        ledger: binding.fresh(),
                        warning,
                    })));
                }
                world.unite_ledgers(&binding, &lookup.own, false).await?
            }
        };
        let ledger = stored.record.clone().map_err(Error::Record)?;
        Ok(Opened::Ledger(Box::new(OpenLedger { stored: Some(stored), ledger, warning })))
    }
}
