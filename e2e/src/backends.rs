//! The remote backends, each with a KeyProvider.

use std::fs;

use anyhow::ensure;
use keywright_test_backends::{Access, Account, BACKENDS};
use serde_json::json;

use crate::{Cluster, DEVICES, Process, output};

impl Cluster {
    /// Starts backends, and waits until each has a KeyProvider of its name that is ready.
    pub fn start_backends(&self, backends: &[&str]) -> anyhow::Result<Vec<Process>> {
        let mut started = Vec::new();
        for &backend in backends.iter().filter(|backend| BACKENDS.contains(backend)) {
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
            self.apply_provider(backend, &access()?.account)?;
            let wait = ["wait", "--for=condition=Ready", "--timeout=60s", "keyprovider", backend];
            output(self.kubectl().args(wait), "")?;
        }
        Ok(started.into_iter().map(|(_, process)| process).collect())
    }

    /// Applies a KeyProvider for an account, and its Secret.
    pub fn apply_provider(&self, name: &str, account: &Account) -> anyhow::Result<()> {
        let secret =
            format!("{}-credentials", account.spec["backend"].as_str().unwrap_or_default());
        let items = json!([
            {
                "apiVersion": "v1",
                "kind": "Secret",
                "metadata": {"name": secret, "namespace": "keywright-system"},
                "stringData": account.secret,
            },
            {
                "apiVersion": "keywright.dev/v1",
                "kind": "KeyProvider",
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
    let known = [&BACKENDS[..], &DEVICES].concat();
    for name in &names {
        ensure!(
            *name == "all" || known.contains(name),
            "BACKENDS has {name:?}; use all, or some of {}",
            known.join(",")
        );
    }
    Ok(known
        .into_iter()
        .filter(|backend| names.contains(backend) || names.contains(&"all"))
        .collect())
}
