//! Finds a KeyObject's ledger, or starts one for a new object. If a stamped object's ledger is
//! missing, that is reported and no new keys are made.

use std::sync::Arc;

use keywright_crds::names;
use keywright_keys::{Problem, Reason, ledger::Ledger, quoted};
use keywright_store::{Error, Link, Stored};

use super::Pass;

pub(super) enum LedgerState {
    Ledger(Box<OpenLedger>),
    /// It has none, and gets none while its spec breaks a rule.
    Nothing,
    Missing(Problem),
    Unreadable(Problem),
}

pub(super) struct OpenLedger {
    /// A new ledger is not stored yet.
    pub stored: Option<Arc<Stored<Ledger>>>,
    pub volumes: Vec<Arc<Stored<Ledger>>>,
    /// Joined with its volumes.
    pub ledger: Ledger,
    pub warnings: Vec<Problem>,
}

impl Pass<'_> {
    pub(super) async fn open(&self, may_begin: bool) -> Result<LedgerState, Error> {
        let (world, view) = (&self.context.world, &self.view);
        let object = &view.object;
        let lookup =
            world.index().lookup::<Ledger>(object, &self.namespace.uid, view.stamp.as_deref());
        if let Some(problem) = lookup.fault() {
            return Ok(LedgerState::Unreadable(problem));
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
            return Ok(LedgerState::Missing(Problem::new(Reason::LedgerMissing, message)));
        }
        let warning = (!lookup.earlier.is_empty()).then(|| {
            let message = format!(
                "an earlier namespace of this name left a ledger for {object}; if its keys belong here, \
                 an administrator merges it with: keywright claim {} -n {}",
                object.name, object.namespace
            );
            Problem::new(Reason::EarlierLedgerExists, message)
        });
        let former = self.former_holder();
        let mut warnings: Vec<Problem> =
            warning.into_iter().chain(former.as_ref().and_then(key_id_reused)).collect();
        let stored = match lookup.bound(&self.namespace.uid) {
            Some(stored) if lookup.stamp_found && lookup.own.len() == 1 => stored.clone(),
            _ if lookup.own.is_empty() && (!may_begin || view.deleting) => {
                return Ok(LedgerState::Nothing);
            }
            _ => {
                let binding = world.cluster_api().confirm(view, &self.namespace).await?;
                if lookup.own.is_empty() {
                    self.has_room().map_err(Error::Record)?;
                    let mut ledger: Ledger = binding.fresh();
                    // A version's Key ID must not come to mean another key.
                    ledger.numbers = former.map(|it| it.numbers).unwrap_or_default();
                    let volumes = Vec::new();
                    let opened = OpenLedger { stored: None, volumes, ledger, warnings };
                    return Ok(LedgerState::Ledger(Box::new(opened)));
                }
                world.cluster_api().unite_ledgers(&binding, &lookup.own, false).await?
            }
        };
        let mut ledger = stored.record.clone().map_err(Error::Record)?;
        let volumes = world.index().volumes_of(&ledger);
        warnings.extend(world.index().volume_fault(&ledger));
        ledger.join(&volumes.iter().flat_map(|volume| &volume.record).collect::<Vec<_>>());
        Ok(LedgerState::Ledger(Box::new(OpenLedger {
            stored: Some(stored),
            volumes,
            ledger,
            warnings,
        })))
    }

    /// The ledger that a deleted object of another name has left under this one's Key ID.
    fn former_holder(&self) -> Option<Ledger> {
        let (world, object) = (&self.context.world, &self.view.object);
        let key_id = world.catalog.key_id(&self.view)?.to_string();
        let stored = world.ledgers.linked(Link::key_name(&object.namespace, &key_id));
        let left = stored.iter().flat_map(|stored| &stored.record).filter(|ledger| {
            ledger.key_id.as_ref() == Some(&key_id)
                && ledger.header.site.namespace_uid == self.namespace.uid
                && world.catalog.key_objects.get(&ledger.header.owner).is_none_or(|it| it.deleting)
                && ledger.header.owner != *object
        });
        left.max_by_key(|ledger| ledger.numbers.values().max().copied()).cloned()
    }
}

/// Profiles keep the public keys of the former object. What it has encrypted has no such help.
fn key_id_reused(former: &Ledger) -> Option<Problem> {
    let mut keys = former.versions.iter().filter(|version| version.needs_private_part());
    keys.find(|version| version.algorithm().guards_data() && version.valid_from.is_some())?;
    let name = &former.header.owner.name;
    let message = format!(
        "the deleted KeyObject {name} has left other keys under this Key ID, and what they have \
         encrypted does not open here; apply {name} again with another keyID to read it, or have \
         an administrator run: keywright gc {name} --destroy"
    );
    Some(Problem::new(Reason::KeyIDReused, message))
}
