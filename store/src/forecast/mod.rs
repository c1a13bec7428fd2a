//! Runs the real planners ahead of time, to tell what an edit will do. It needs no private key,
//! and calls nothing.
//!
//! It assumes that every backend, device and CA answers at once, and it leaves JWKSStores out.

mod outlook;
mod renames;
mod run;

use keywright_keys::{Duration, Margins, ObjectRef, ledger::Ledger, profile::History};
use serde::{Deserialize, Serialize};
use serde_json::Value;

pub use self::outlook::{Difference, Event, Outlook, Step};
use crate::{Index, Link};

/// What a forecast needs to know of one KeyObject's past. None of it is secret.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct PublicRecords {
    /// Its ledger's [public part](Ledger::public_part).
    pub ledger: Ledger,
    /// Of the profiles of its namespace that have had its keys.
    pub histories: Vec<History>,
    /// The cluster's id.
    pub cluster: String,
    /// `clockSkew`, `signerStaleness` and the mount lag.
    pub margins: [Duration; 3],
}

impl PublicRecords {
    /// `histories` may have those of other namespaces, which are left out.
    pub fn new<'a>(
        ledger: &Ledger,
        histories: impl IntoIterator<Item = &'a History>,
        cluster: &str,
        margins: Margins,
    ) -> Self {
        let home = &ledger.header.owner.namespace;
        let public = |history: &History| {
            let mut history = history.clone();
            history.stores.clear();
            history.entries.retain(|entry| entry.peer().is_none());
            history.copies.retain(|copy| copy.config_map.namespace == *home);
            history.revoked.iter_mut().for_each(|item| item.fingerprint = None);
            history
        };
        let is_local = |it: &&History| {
            it.header.owner.namespace == *home
                && it.header.site.namespace_uid == ledger.header.site.namespace_uid
        };
        Self {
            ledger: ledger.public_part(),
            histories: histories.into_iter().filter(is_local).map(public).collect(),
            cluster: cluster.to_owned(),
            margins: [margins.clock_skew, margins.signer_staleness, margins.mount_lag],
        }
    }
}

impl Index<'_> {
    /// Those of a KeyObject, or the ones that it would pick up if it were applied again.
    pub fn public_records(self, object: &ObjectRef, margins: Margins) -> Option<PublicRecords> {
        let namespace = self.world.catalog.namespace(&object.namespace)?;
        let lookup = self.lookup::<Ledger>(object, &namespace.uid, None);
        let ledger = self.whole(lookup.bound(&namespace.uid)?.record.as_ref().ok()?);
        let stored = self.world.histories.linked(Link::key_object(object));
        let histories = stored.iter().flat_map(|stored| &stored.record);
        Some(PublicRecords::new(&ledger, histories, &self.world.cluster, margins))
    }
}

/// The part of a cluster that a forecast is about.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Scene {
    /// Namespaces, KeyProviders, KeyObjects and SigningProfiles, each with its `kind`. One that is
    /// to be deleted has a `deletionTimestamp`.
    pub objects: Vec<Value>,
    /// For the KeyObjects that have a ledger.
    pub records: Vec<PublicRecords>,
}

impl Scene {
    /// With no records to tell, the chart's.
    fn margins(&self) -> Margins {
        let usual = [60, 300, 120].map(Duration::seconds);
        let [clock_skew, signer_staleness, mount_lag] =
            self.records.first().map_or(usual, |records| records.margins);
        Margins { clock_skew, signer_staleness, mount_lag }
    }
}
