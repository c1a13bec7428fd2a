//! Puts a running control plane back as it was, by writing to its etcd.
//!
//! That takes milliseconds, where a new API server takes seconds of both cores. The API server
//! learns of it through its watches, as it would of another server's writes.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Context, bail, ensure};
use base64::{Engine, engine::general_purpose::STANDARD};
use serde_json::{Value, json};

use crate::Cluster;

/// Every object of a cluster, by its key in etcd.
pub struct Snapshot(BTreeMap<String, Object>);

struct Object {
    revision: Value,
    /// In base64.
    value: Value,
}

impl Cluster {
    /// What it holds now.
    pub fn snapshot(&self) -> anyhow::Result<Snapshot> {
        self.read_etcd(false)
    }

    /// Fails if the cluster may not act like a new one afterwards.
    pub fn roll_back(&self, Snapshot(before): &mut Snapshot) -> anyhow::Result<()> {
        // A write that was under way, or a controller's answer to ours, takes another round.
        for _ in 0..10 {
            let Snapshot(now) = self.read_etcd(true)?;
            let revision = |objects: &BTreeMap<String, Object>, key: &str| {
                Some(objects.get(key)?.revision.clone())
            };
            let keys = now.keys().chain(before.keys());
            let changed: BTreeSet<String> =
                keys.filter(|key| revision(&now, key) != revision(before, key)).cloned().collect();
            if changed.is_empty() {
                return Ok(());
            }
            for key in changed {
                ensure!(SLOW_TO_CHANGE.iter().all(|kind| !key.contains(kind)), "{key} has changed");
                let mut request = json!({"key": STANDARD.encode(&key)});
                let Some(object) = before.get_mut(&key) else {
                    self.etcd.post("/v3/kv/deleterange", &request)?.ok()?;
                    continue;
                };
                request["value"] = object.value.clone();
                object.revision =
                    self.etcd.post("/v3/kv/put", &request)?.ok()?["header"]["revision"].take();
            }
        }
        bail!("something goes on writing")
    }

    fn read_etcd(&self, keys_only: bool) -> anyhow::Result<Snapshot> {
        let [first, end] = ["/registry/", "/registry0"].map(|key| STANDARD.encode(key));
        let request = json!({"key": first, "range_end": end, "keys_only": keys_only});
        let mut reply = self.etcd.post("/v3/kv/range", &request)?.ok()?;
        let mut objects = BTreeMap::new();
        for pair in reply["kvs"].as_array_mut().context("etcd is empty")? {
            let key =
                String::from_utf8(STANDARD.decode(pair["key"].as_str().unwrap_or_default())?)?;
            objects.insert(
                key,
                Object { revision: pair["mod_revision"].take(), value: pair["value"].take() },
            );
        }
        // The API server renews its own Lease all the time.
        objects.retain(|key, _| !key.starts_with("/registry/leases/kube-system/"));
        Ok(Snapshot(objects))
    }
}

/// The API server goes on applying these for seconds after they have gone.
const SLOW_TO_CHANGE: [&str; 2] = ["/customresourcedefinitions/", "/validatingadmissionpolic"];
