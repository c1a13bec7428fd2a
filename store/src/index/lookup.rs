//! Sorts the records that have an object's name into its own and those of an earlier namespace or
//! another cluster. The rule is in [`keywright_keys::ownership`].

use std::sync::Arc;

use keywright_keys::{ObjectRef, Problem, ledger::Ledger, ownership::Tie};

use crate::{Kept, Stored};

/// The records under one namespace and name, sorted by what an object there may do with them.
pub struct Lookup<R> {
    /// Those with its namespace's UID or its stamp's id. The others are to be merged into the first.
    pub own: Vec<Arc<Stored<R>>>,
    /// Those of an earlier namespace of that name, or of another cluster.
    pub earlier: Vec<Arc<Stored<R>>>,
    /// Whether one of its own has its stamp's id.
    pub stamp_found: bool,
}

impl<R: Kept> Lookup<R> {
    pub(crate) fn new(
        records: Vec<Arc<Stored<R>>>,
        owner: &ObjectRef,
        namespace_uid: &str,
        stamp: Option<&str>,
    ) -> Self {
        let tie = |stored: &Stored<R>| match &stored.record {
            Ok(record) => Tie::of(record.header(), namespace_uid, stamp),
            Err(_) => Tie::new(
                stored.secret == R::secret_name(owner, namespace_uid),
                stamp == Some(stored.id.as_str()),
            ),
        };
        // A volume goes with its ledger.
        let records = records
            .into_iter()
            .filter(|stored| stored.owner == *owner && !Ledger::is_volume_id(&stored.id));
        let (mut own, earlier): (Vec<_>, Vec<_>) = records.partition(|it| tie(it).is_some());
        own.sort_by_key(|stored| tie(stored));
        let stamp_found = own.iter().any(|stored| tie(stored).is_some_and(Tie::has_stamp));
        Self { own, earlier, stamp_found }
    }

    /// Why one of its own cannot be read.
    pub fn fault(&self) -> Option<Problem> {
        self.own.iter().find_map(|stored| stored.record.as_ref().err().cloned())
    }

    /// Its first record, if that serves the namespace with this UID already.
    pub fn bound(&self, namespace_uid: &str) -> Option<&Arc<Stored<R>>> {
        self.own.first().filter(|stored| {
            stored
                .record
                .as_ref()
                .is_ok_and(|record| record.header().site.namespace_uid == namespace_uid)
        })
    }
}
