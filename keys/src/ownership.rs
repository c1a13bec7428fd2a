//! Which records an object may use, and when a ledger may be deleted.
//!
//! A name proves nothing, since a namespace can be deleted and made again by someone else. A record
//! is an object's own if it has the UID of the object's namespace, or the id in the object's stamp.

use crate::{Header, Owned, ledger::Ledger};

/// What ties a record to the object that has its name. The strongest tie sorts first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Tie {
    /// It has both the namespace's UID and the stamp's id.
    NamespaceAndStamp,
    /// It has the namespace's UID, as after the object was deleted and applied again.
    Namespace,
    /// It has the stamp's id, as after a restore.
    Stamp,
}

impl Tie {
    /// `None` if the record is not the object's own.
    pub fn of(header: &Header, namespace_uid: &str, stamp: Option<&str>) -> Option<Self> {
        let has_stamp = stamp.is_some_and(|stamp| header.answers_to(stamp));
        Self::new(header.site.namespace_uid == namespace_uid, has_stamp)
    }

    /// The same for a record that cannot be read, by what its Secret's name and labels say.
    pub fn new(has_namespace_uid: bool, has_stamp: bool) -> Option<Self> {
        match (has_namespace_uid, has_stamp) {
            (true, true) => Some(Self::NamespaceAndStamp),
            (true, false) => Some(Self::Namespace),
            (false, true) => Some(Self::Stamp),
            (false, false) => None,
        }
    }

    /// Whether the record has the stamp's id.
    pub fn has_stamp(self) -> bool {
        self != Self::Namespace
    }
}

/// Notes in `merged` that it has taken in `other`. If that came from a cluster other than this
/// `cluster`, the result counts as that cluster's, and so destroys no key until it is claimed.
pub fn inherit_cluster(merged: &mut impl Owned, other: &Header, cluster: &str) {
    if other.site.cluster != cluster {
        merged.header_mut().site.cluster.clone_from(&other.site.cluster);
    }
}

/// Whether a ledger may be deleted: no private part is left, and it records no revocation. A
/// revocation is kept so that the key cannot be imported again.
pub fn may_delete(ledger: &Ledger) -> bool {
    ledger.is_emptied() && ledger.versions.iter().all(|version| version.revocation.is_none())
}
