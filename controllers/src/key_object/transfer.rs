//! Puts imported keys on devices. The ledger gets an intent first and a handle afterwards, and
//! never holds the key itself.

use std::{collections::HashMap, sync::Arc};

use keywright_keys::{
    ObjectRef, Problem, Reason,
    ledger::{Blueprint, Intent, Ledger, Made, Version},
};
use keywright_providers::Error;
use keywright_store::World;
use parking_lot::Mutex;

use super::{Pass, key_fetch::KeyFetch};

/// The transfers that no stored ledger has the result of, by KeyObject and version id.
#[derive(Default)]
pub(super) struct Transfers(Mutex<HashMap<(ObjectRef, String), KeyFetch>>);

impl Transfers {
    pub(super) fn keep_only(&self, owner: &ObjectRef, ids: &[String]) {
        self.0.lock().retain(|(object, id), _| object != owner || ids.contains(id));
    }
}

impl Pass<'_> {
    /// The handle of `version` on its devices. Until there is one, `ledger` holds the intent.
    pub(super) fn transfer(&self, version: &Version, ledger: &mut Ledger) -> Result<Made, Problem> {
        let message = format!("{} is taking in the key", version.key.provider);
        let waiting = Problem::new(Reason::Creating, message.clone());
        let key = match ledger.intents.iter().find(|intent| intent.key.id == version.key.id) {
            Some(intent) if intent.abandoned => return Err(waiting),
            Some(intent) => intent.key.clone(),
            None => {
                ledger.intents.push(Intent { key: version.key.clone(), abandoned: false });
                version.key.clone()
            }
        };
        let handle = version.material.handle().cloned().ok_or(waiting)?;
        let material = Made { handle, public_key: version.public_key.clone(), device: None };
        let owner = self.view.object.clone();
        let mut all = self.context.rings.transfers.0.lock();
        let transfer = all.entry((owner.clone(), key.id.clone())).or_insert_with(|| {
            KeyFetch::start(self.context, owner.clone(), message, move |world| {
                send(world, owner.clone(), key.clone(), material.clone())
            })
        });
        transfer.result()
    }

    /// Gives up the transfers that no import asks for any more.
    pub(super) fn keep_transfers(&self, ids: &[String], ledger: &mut Ledger) {
        self.context.rings.transfers.keep_only(&self.view.object, ids);
        for intent in ledger.intents.iter_mut().filter(|intent| intent.key.imported) {
            intent.abandoned |= !ids.contains(&intent.key.id);
        }
    }
}

/// `None` unless the stored ledger has the intent.
async fn send(
    world: Arc<World>,
    owner: ObjectRef,
    key: Blueprint,
    material: Made,
) -> Option<Result<Made, Error>> {
    if world.cluster_api().still_wants(&owner, &key.id).await != Ok(true) {
        return None;
    }
    let attempt = async {
        world.custody().provider_of(&key).map_err(Error::Stall)?.import(&key, &material).await
    };
    Some(attempt.await)
}
