//! The ConfigMap that says that backups are set up, and what the last one holds.

use std::{
    hash::{Hash, Hasher},
    sync::Arc,
};

use k8s_openapi::api::core::v1::ConfigMap;
use keywright_keys::{Duration, ObjectRef, Receipt, Record, Timestamp};
use kube::{
    Api,
    api::{Patch, PatchParams},
};
use serde_json::json;

use crate::{Cached, ClusterApi, Error, Index, Watch, World, api};

/// The chart makes it, and each backup adds its receipt.
#[non_exhaustive]
pub struct Backups {
    /// `backup.maxAge`.
    pub max_age: Duration,
    /// Of the last backup that was whole.
    pub receipt: Option<Receipt>,
    set_up_at: Timestamp,
}

/// The KeyObjects of which a backup lacks something, each once for each version.
#[derive(Default)]
#[non_exhaustive]
pub struct Lacks {
    /// A key that has been used.
    pub keys: Vec<ObjectRef>,
    /// A revocation.
    pub revocations: Vec<ObjectRef>,
}

impl Backups {
    /// Whether the last one is too old, or the first has not come in that time.
    pub fn is_overdue(&self, now: Timestamp) -> bool {
        self.receipt.as_ref().map_or(self.set_up_at, |it| it.taken_at) + self.max_age < now
    }
}

impl Cached for Backups {
    type Raw = ConfigMap;

    fn hash_body(raw: &ConfigMap, hasher: &mut impl Hasher) {
        raw.data.hash(hasher);
    }

    fn read(raw: ConfigMap, _: Option<&Self>) -> Self {
        let entry = |name: &str| raw.data.as_ref()?.get(name);
        Self {
            max_age: entry("maxAge").and_then(|text| text.parse().ok()).unwrap_or_default(),
            receipt: entry(RECEIPT).and_then(|text| Receipt::decode(text.as_bytes()).ok()),
            set_up_at: raw.metadata.creation_timestamp.map_or(Timestamp::MIN, |time| time.0),
        }
    }
}

impl World {
    /// Keeps [`World::backups`] current, for as long as it is polled.
    pub async fn follow_backups(self: Arc<Self>) {
        self.backups.follow("backups", self.cluster_api().own_maps(), Watch::of_name(NAME)).await;
    }
}

impl Index<'_> {
    /// What exists now, and is not in the backup with this receipt.
    pub fn lacks(self, receipt: &Receipt) -> Lacks {
        let mut lacks = Lacks::default();
        for ledger in self.world.ledgers.all().iter().flat_map(|stored| &stored.record) {
            for version in &ledger.versions {
                let owner = || ledger.header.owner.clone();
                lacks.keys.extend(receipt.lacks_key(version).then(owner));
                lacks.revocations.extend(receipt.lacks_revocation(version).then(owner));
            }
        }
        lacks
    }
}

impl ClusterApi<'_> {
    fn own_maps(self) -> Api<ConfigMap> {
        Api::namespaced(self.world.client.clone(), &self.world.namespace)
    }

    /// `None` if nobody has set backups up.
    pub async fn backups(self) -> Result<Option<Backups>, Error> {
        Ok(api::find(self.own_maps().get(NAME)).await?.map(|raw| Backups::read(raw, None)))
    }

    /// Notes a backup, if backups are set up.
    pub async fn leave_receipt(self, receipt: &Receipt) -> Result<(), Error> {
        let text = String::from_utf8_lossy(&receipt.encode()).into_owned();
        let patch = Patch::Merge(json!({"data": {RECEIPT: text}}));
        let params =
            PatchParams { field_manager: Some("keywright-cli".into()), ..PatchParams::default() };
        api::find(self.own_maps().patch(NAME, &params, &patch)).await.map(drop)
    }
}

const NAME: &str = "keywright-backup";
const RECEIPT: &str = "receipt.json";
