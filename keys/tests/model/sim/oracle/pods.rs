//! Two pods mount an exported Secret and verify each other's tokens. One mount lags.

use keywright_keys::Period;

use super::{Promise, is_revoked};
use crate::{
    build::MARGINS,
    sim::{
        Sim,
        store::{Life, Store},
    },
};

impl Sim {
    pub(super) fn sign_in_pods(&mut self, ring: usize) {
        let Some(fresh) = self.store.exports[ring].clone().map(|stored| stored.value) else {
            return self.oracle.exported[ring].clear();
        };
        let timeline = &self.oracle.timeline;
        let seen = timeline.iter().rfind(|(at, _)| *at + MARGINS.mount_lag < self.now);
        let behind = seen.unwrap_or(&timeline[0]).1.clone();
        // A Secret that was removed and made again owes nothing to pods of the former one.
        let is_unbroken = timeline.iter().all(|(_, store)| store.exports[ring].is_some());
        let Some(old) = behind.exports[ring].as_ref().filter(|_| is_unbroken) else { return };
        for (name, last) in &old.value.active {
            self.count("tokens signed in pods");
            let next = fresh.active.get(name).filter(|id| !old.value.listed.contains(*id));
            // Exceptions: no other usable key, and `--now`.
            let is_kept = !self.oracle.keys[last].is_released && !self.oracle.doomed.contains(last);
            let is_direct = |id: &&String| timeline_has_only(self, ring, name, [last, id]);
            if let Some(next) = next.filter(|_| is_kept).filter(is_direct) {
                self.breach(Promise::P1, format!("a pod signs with {next}, which another lacks"));
            }
            let key = behind.applied[ring].spec.key(name);
            if let Some(Period::Finite(period)) = key.map(|key| key.retain_for) {
                let owed = self.oracle.exported[ring].entry(last.clone()).or_insert(self.now);
                *owed = (self.now + period).max(*owed);
            }
        }
        let oracle = &mut self.oracle;
        oracle.exported[ring].retain(|id, expiry| {
            *expiry > self.now && !oracle.doomed.contains(id) && !oracle.keys[id].may_be_destroyed
        });
        if let Some(id) = oracle.exported[ring].keys().find(|id| !fresh.listed.contains(*id)) {
            let what = format!("{id} left the exported Secret before its tokens expired");
            self.breach(Promise::P2, what);
        }
    }

    pub(super) fn check_export(&mut self, store: &Store, ring: usize) {
        let export =
            store.exports[ring].as_ref().filter(|_| store.objects[ring].life != Life::Gone);
        let mut listed = export.into_iter().flat_map(|stored| &stored.value.listed);
        if let Some(id) = listed.find(|id| is_revoked(store, id)) {
            self.breach(Promise::P3, format!("{id} is revoked and still exported"));
        }
    }
}

/// Whether no third version, whose loss may have forced the handover, was offered in between.
fn timeline_has_only(sim: &Sim, ring: usize, name: &str, ids: [&String; 2]) -> bool {
    let exports = sim.oracle.timeline.iter().flat_map(|(_, store)| &store.exports[ring]);
    exports
        .map(|stored| stored.value.active.get(name))
        .all(|id| id.is_some_and(|id| ids.contains(&id)))
}
