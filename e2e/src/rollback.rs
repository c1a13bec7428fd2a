//! Puts a running control plane back as it was, by writing to its etcd.
//!
//! That takes milliseconds, where a new API server takes seconds of both cores. The API server
//! learns of it through its watches, as it would of another server's writes.

use std::collections::BTreeMap;

use anyhow::{Context, bail};
use base64::{Engine, engine::general_purpose::STANDARD};
use serde_json::json;

use crate::Cluster;

/// Every object of a cluster: its key in etcd, and its value in base64.
pub struct Snapshot(BTreeMap<String, String>);

impl Cluster {
    /// What it holds now.
    pub fn snapshot(&self) -> anyhow::Result<Snapshot> {
        let all = json!({"key": STANDARD.encode("/registry/"), "range_end": STANDARD.encode("/registry0")});
        let reply = self.etcd.post("/v3/kv/range", &all)?.ok()?;
        let mut objects = BTreeMap::new();
        for pair in reply["kvs"].as_array().context("etcd is empty")? {
            let key =
                String::from_utf8(STANDARD.decode(pair["key"].as_str().unwrap_or_default())?)?;
            objects.insert(key, pair["value"].as_str().unwrap_or_default().to_owned());
        }
        // The API server renews its own Lease all the time.
        objects.retain(|key, _| !key.starts_with("/registry/leases/kube-system/"));
        Ok(Snapshot(objects))
    }

    /// Fails if the cluster may not act like a new one afterwards.
    pub fn roll_back(&self, Snapshot(before): &Snapshot) -> anyhow::Result<()> {
        // A write that was under way, or a controller's answer to ours, takes another round.
        for _ in 0..10 {
            let Snapshot(now) = self.snapshot()?;
            if now == *before {
                return Ok(());
            }
            let added = now.keys().filter(|key| !before.contains_key(*key));
            let changed = before.keys().filter(|key| now.get(*key) != before.get(*key));
            for key in added.chain(changed) {
                if SLOW_TO_CHANGE.iter().any(|kind| key.contains(kind)) {
                    bail!("{key} has changed");
                }
                let path =
                    if before.contains_key(key) { "/v3/kv/put" } else { "/v3/kv/deleterange" };
                let mut request = json!({"key": STANDARD.encode(key)});
                before.get(key).iter().for_each(|value| request["value"] = json!(value));
                self.etcd.post(path, &request)?.ok()?;
            }
        }
        bail!("something goes on writing")
    }
}

/// The API server goes on applying these for seconds after they have gone.
const SLOW_TO_CHANGE: [&str; 2] = ["/customresourcedefinitions/", "/validatingadmissionpolic"];
