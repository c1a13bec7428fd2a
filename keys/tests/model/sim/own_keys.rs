//! Keys that users import, and Secrets that are exported to pods.

use keywright_keys::{
    Timestamp,
    ledger::{Ledger, State},
    lifecycle::{Audience, Publication},
    profile::Observed,
};

use super::{
    Sim, Stop,
    store::{BOTH, Export, KeyObject, Life, Store, revision},
};
use crate::build::MARGINS;

impl Sim {
    pub(super) fn take_import(
        &mut self,
        view: &Store,
        object: &KeyObject,
        ledger: &mut Ledger,
        now: Timestamp,
    ) {
        let key = &object.spec.keys[0];
        let is_wanted = key.imported && object.life == Life::Present && !object.is_broken;
        let Some(import) =
            object.import.as_ref().filter(|import| is_wanted && import.spec == key.spec)
        else {
            return;
        };
        // The oracle knows a key by one id, so only a revoked one may come in under a second.
        let id = match ledger.version(&import.source) {
            Some(version) if version.state == State::Revoked => self.new_id(),
            None if !self.oracle.knows(&import.source) => import.source.clone(),
            _ => return,
        };
        let (mut imported, observed) = (ledger.clone(), Observed::new());
        if ledger.lacks(&key.name, import) {
            let audiences = BOTH.map(|index| Audience {
                spec: None,
                may_sign: false,
                history: view.history(index),
                observed: &observed,
            });
            imported.make_way(
                &object.spec,
                &key.name,
                import,
                &Publication { audiences: audiences.into() },
            );
        }
        match imported.import(&object.spec, key, import, id, MARGINS, now) {
            Ok(()) => *ledger = imported,
            Err(problem) => self.log(format_args!("import refused: {problem}")),
        }
    }

    /// The ledger, then the Secret, then the ledger again, as `key_object/export.rs` does it.
    pub(super) fn save_and_export(
        &mut self,
        ring: usize,
        view: &mut Store,
        ledger: &mut Ledger,
        now: Timestamp,
    ) -> Result<(), Stop> {
        let (object, publication) = (&view.objects[ring], Publication::default());
        let is_wanted = object.life == Life::Present && object.spec.export.is_some();
        if is_wanted {
            ledger.begin_export(&publication, MARGINS, now);
        }
        self.save_ledger(ring, view, ledger.clone(), true)?;
        let export = is_wanted.then(|| ledger.offer(now)).map(|offer| Export {
            active: offer
                .active
                .iter()
                .map(|(it, _)| (it.key.name.clone(), it.key.id.clone()))
                .collect(),
            listed: offer.listed.iter().map(|(it, _)| it.key.id.clone()).collect(),
        });
        if view.exports[ring].as_ref().map(|stored| &*stored.value) != export.as_ref() {
            let is_current = revision(view.exports[ring].as_ref())
                == revision(self.store.exports[ring].as_ref());
            self.write(is_current, |sim| {
                sim.log(format_args!("export {ring}: {export:?}"));
                sim.store.exports[ring] = export.map(|export| sim.stored(export));
                sim.changed();
            })?;
        }
        ledger.note_exported(is_wanted.then_some(now), MARGINS, now);
        self.save_ledger(ring, view, ledger.clone(), true)
    }
}
