//! Limits the total size of a namespace's records. Every process holds all records in memory, and a
//! quota on objects limits neither orphans nor the number of versions.

use std::{collections::HashMap, time::Duration};

use keywright_keys::{ObjectRef, Problem, Reason};
use keywright_store::{Cache, Kept, Link, Stored, World};
use parking_lot::Mutex;
use tokio::time::Instant;

/// What each namespace is held to.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Limits {
    /// The size of its ledgers and histories, in MiB. Deleted objects may leave an eighth of that.
    pub records_mib: u32,
}

impl Default for Limits {
    fn default() -> Self {
        Self { records_mib: 64 }
    }
}

pub(crate) struct Budget {
    limits: Limits,
    /// Each count, and until when it serves.
    counts: Mutex<HashMap<String, (Usage, Instant)>>,
}

#[derive(Clone, Copy, Default)]
struct Usage {
    bytes: usize,
    left_by_deleted: usize,
}

impl Budget {
    pub(crate) fn new(limits: Limits) -> Self {
        Self { limits, counts: Mutex::default() }
    }

    /// Checks that a namespace may have another version, in a record that `is_new` or not.
    pub(crate) fn check(
        &self,
        world: &World,
        namespace: &str,
        is_new: bool,
    ) -> Result<(), Problem> {
        let mut counts = self.counts.lock();
        let (began, catalog) = (Instant::now(), &world.catalog);
        counts.retain(|_, (_, until)| began < *until);
        let (usage, _) = counts.entry(namespace.into()).or_insert_with(|| {
            let mut usage = Usage::default();
            usage.add(&world.ledgers, namespace, |it| catalog.key_objects.get(it).is_some());
            usage.add(&world.histories, namespace, |it| catalog.profiles.get(it).is_some());
            usage.add(&world.certificates, namespace, |it| catalog.key_objects.get(it).is_some());
            // Counting takes at most a fiftieth of the time.
            (usage, began + (began.elapsed() * 50).max(Duration::from_millis(250)))
        });
        usage.check(self.limits, is_new)
    }
}

impl Usage {
    fn add<R: Kept>(
        &mut self,
        records: &Cache<Stored<R>>,
        namespace: &str,
        exists: impl Fn(&ObjectRef) -> bool,
    ) {
        for stored in records.linked(Link::Home(namespace)) {
            let bytes = stored.record.as_ref().map_or(0, R::encoded_len);
            self.bytes += bytes;
            self.left_by_deleted += if exists(&stored.owner) { 0 } else { bytes };
        }
    }

    fn check(self, limits: Limits, is_new: bool) -> Result<(), Problem> {
        let kib = limits.records_mib as usize * 1024;
        let what = if self.bytes / 1024 >= kib {
            format!("this namespace's ledgers and histories take over {} MiB", limits.records_mib)
        } else if is_new && self.left_by_deleted / 1024 >= kib / 8 {
            format!("this namespace's deleted objects have left over {} KiB of records", kib / 8)
        } else {
            return Ok(());
        };
        let message = format!(
            "{what}, so no key is added; an administrator runs keywright gc, or raises the \
             operator's --namespace-records"
        );
        Err(Problem::new(Reason::NamespaceFull, message))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_deleted_objects_leave_stops_new_objects_and_the_total_stops_rotation_too() {
        let passes = |mib: usize, left_mib: usize| {
            let usage = Usage { bytes: mib << 20, left_by_deleted: left_mib << 20 };
            [false, true].map(|is_new| usage.check(Limits::default(), is_new).is_ok())
        };
        assert_eq!(
            [passes(63, 7), passes(63, 8), passes(64, 0)],
            [[true; 2], [true, false], [false; 2]]
        );
    }
}
