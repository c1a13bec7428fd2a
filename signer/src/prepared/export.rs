//! The entries of a KeyObject's export, for callers that cannot mount its Secret.

use std::{collections::BTreeMap, sync::atomic::Ordering::Relaxed};

use keywright_keys::ObjectRef;
use zeroize::Zeroizing;

use super::Keys;
use crate::{Reason, Refusal};

pub(crate) struct Exported {
    pub entries: BTreeMap<String, Zeroizing<Vec<u8>>>,
    /// The kids of the active versions.
    pub kids: Vec<String>,
}

impl Keys {
    pub(crate) fn forbid_export(&self) {
        self.forbids_export.store(true, Relaxed);
    }

    pub(crate) async fn export(&self, object: &ObjectRef) -> Result<Exported, Refusal> {
        let (world, refuse) = (&self.world, |why: String| Refusal::new(Reason::NotExported, why));
        if self.forbids_export.load(Relaxed) {
            return Err(refuse("export is turned off in this installation".into()));
        }
        let view = world.catalog.key_objects.get(object);
        let ring = self.ring(object)?;
        let export = view.as_ref().and_then(|view| view.spec.as_ref().ok()?.export.as_ref());
        let Some((view, export)) = view.as_ref().zip(export.filter(|export| export.api)) else {
            return Err(refuse(format!(
                "the KeyObject {object} does not set spec.export.api: true"
            )));
        };
        world.catalog.ring(view).map_err(|problem| refuse(problem.message))?;

        let unusable = |why: String| Refusal::new(Reason::NoUsableKey, why);
        let ledger = ring.usage.ledger();
        let plain = world.custody().unsealed(ledger).await.map_err(|it| unusable(it.message))?;
        let (now, stored) = (world.now(), world.index().ledger_of(view));
        let stored = stored.as_ref().and_then(|stored| stored.record.as_ref().ok());
        // This signer may have seen a revocation before the operator has named the successor.
        let is_whole =
            |active: usize| stored.is_some_and(|it| it.offer(now).active.len() == active);
        let offer = plain.recorded_offer(now).filter(|offer| is_whole(offer.active.len()));
        let offer = offer
            .ok_or_else(|| unusable("the operator has yet to offer the active version".into()))?;
        let entries = world.index().exported(&offer, ledger, export.encoding);
        let kids = offer.active.iter().map(|(_, kid)| kid.clone()).collect();
        Ok(Exported { entries: entries.map_err(|it| unusable(it.message))?, kids })
    }
}
