//! The remote backends, each with a KeyProvider, and the buckets, each with a JWKSStore.

use std::{fs, process::Command};

use anyhow::ensure;
use keywright_test_backends::{Access, Account, BACKENDS, BUCKETS};
use serde_json::json;

use crate::{Cluster, DEVICES, Process, output};

impl Cluster {
    /// Starts backends, and waits until each has a KeyProvider or a JWKSStore of its name that is ready.
    pub fn start_backends(&self, backends: &[&str]) -> anyhow::Result<Vec<Process>> {
        let mut started = Vec::new();
        for &backend in backends.iter().filter(|backend| !DEVICES.contains(backend)) {
            // That takes longer than a process is given to start.
            keywright_test_backends::install(backend)?;
            let mut command = keywright_test_backends::command(backend, &self.folder)?;
            started.push((backend, Process::start(&mut command, &self.folder, backend)?));
        }
        for (backend, process) in &mut started {
            let access = || -> anyhow::Result<Access> {
                Ok(serde_json::from_slice(&fs::read(
                    self.folder.join(*backend).join("access.json"),
                )?)?)
            };
            process.wait_until(|| access().map(drop))?;
            let kind = if BUCKETS.contains(backend) { "JWKSStore" } else { "KeyProvider" };
            self.apply_with_secret(kind, backend, backend, &access()?.account)?;
            let wait = ["wait", "--for=condition=Ready", "--timeout=60s", kind, backend];
            output(self.kubectl().args(wait), "")?;
        }
        Ok(started.into_iter().map(|(_, process)| process).collect())
    }

    /// Applies a KeyProvider for an account, and its Secret.
    pub fn apply_provider(&self, name: &str, account: &Account) -> anyhow::Result<()> {
        let backend = account.spec["backend"].as_str().unwrap_or_default();
        self.apply_with_secret("KeyProvider", name, backend, account)
    }

    /// Applies a JWKSStore for an account of one of the [`BUCKETS`], and its Secret.
    pub fn apply_store(&self, name: &str, bucket: &str, account: &Account) -> anyhow::Result<()> {
        self.apply_with_secret("JWKSStore", name, bucket, account)
    }

    fn apply_with_secret(
        &self,
        kind: &str,
        name: &str,
        server: &str,
        account: &Account,
    ) -> anyhow::Result<()> {
        let secret = format!("{server}-credentials");
        let items = json!([
            {
                "apiVersion": "v1",
                "kind": "Secret",
                "metadata": {"name": secret, "namespace": "keywright-system"},
                "stringData": account.secret,
            },
            {
                "apiVersion": "keywright.dev/v1",
                "kind": kind,
                "metadata": {"name": name},
                "spec": account.spec,
            },
        ]);
        let list = json!({"apiVersion": "v1", "kind": "List", "items": items});
        output(self.kubectl().args(["apply", "-f", "-"]), &list.to_string()).map(drop)
    }
}

/// Reads the variable `BACKENDS`: `all`, or a list such as `vault,awskms`.
pub fn backends_in(list: &str) -> anyhow::Result<Vec<&'static str>> {
    let names: Vec<&str> = list.split([',', ' ']).filter(|name| !name.is_empty()).collect();
    let known = [&BACKENDS[..], &BUCKETS, &DEVICES].concat();
    for name in &names {
        ensure!(
            *name == "all" || known.contains(name),
            "BACKENDS has {name:?}; use all, or some of {}",
            known.join(",")
        );
    }
    let has_micromamba = output(Command::new("micromamba").arg("--version"), "").is_ok();
    let is_in_all = |backend: &str| backend != "seaweedfs" || has_micromamba;
    let is_wanted = |it: &&str| names.contains(it) || names.contains(&"all") && is_in_all(it);
    Ok(known.into_iter().filter(is_wanted).collect())
}
