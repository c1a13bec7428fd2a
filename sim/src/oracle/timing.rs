//! A scheduled rotation keeps to its window, and waits for its approval.

use super::{Key, Promise};
use crate::{
    Sim,
    manifests::Ring,
    time::{MINUTE, SECOND},
};

impl Sim {
    /// When a key has become active. It passes over what may have had another cause than the schedule.
    pub(super) fn check_timing(&mut self, name: &str) {
        let key = &self.oracle.keys[name];
        let is_earlier = |it: &&Key| {
            (it.ring, &it.blueprint.name) == (key.ring, &key.blueprint.name)
                && it.blueprint.id != key.blueprint.id
        };
        let earlier = self.oracle.keys.values().filter(is_earlier);
        let Some((index, last)) = key.ring.zip(earlier.max_by_key(|it| it.activated_at)) else {
            return;
        };
        let states: Vec<&Ring> =
            self.oracle.manifests_since(0).map(|it| &it.rings[index]).collect();
        let is_plain = |ring: &&Ring| {
            (ring.trigger, &ring.rotate, &ring.rotate_now, &ring.import) == (0, &None, &None, &None)
                && (&ring.keys, ring.provider) == (&states[0].keys, states[0].provider)
                && !ring.is_deleted
                && ring.max_messages.is_none()
        };
        let is_scheduled = states.iter().all(is_plain)
            && last.activated_at.is_some()
            && !last.is_doomed
            && !key.blueprint.backend.is_device()
            && self.oracle.restored_at.is_none();
        let approves = |ring: &&Ring| {
            !ring.needs_approval || ring.approve.iter().any(|it| it.contains(&key.blueprint.id))
        };
        let is_bound = states.iter().all(|ring| ring.has_window && ring.rotates_at.is_none());
        let skew = self.margins.clock_skew.as_millis() + SECOND;
        let is_open = (self.now + skew) % (2 * MINUTE) < 30 * SECOND + 2 * skew;
        let (is_approved, what) = (states.iter().any(approves), self.oracle.describe(name));
        let needs_approval = states.iter().all(|ring| ring.needs_approval);
        match () {
            () if !is_scheduled => {}
            () if !is_approved => {
                self.breach(Promise::P1, format!("{what} is active with no approval"))
            }
            () if is_bound && !is_open && self.is_calm(self.now) => {
                self.breach(Promise::P1, format!("{what} becomes active outside the window"));
            }
            () if needs_approval => self.count("rotations that were approved"),
            () if is_bound => self.count("rotations in a window"),
            () => {}
        }
    }
}
