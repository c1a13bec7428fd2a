//! etcd goes back in time, or an API server loses it.

use std::{
    fs,
    process::Command,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use anyhow::Context;

use super::{Cluster, go_program};
use crate::{Process, Signer, free_port, output, patiently, relay};

/// Another API server of the same cluster, which reaches etcd through a relay.
pub struct SecondServer {
    url: String,
    is_cut: Arc<AtomicBool>,
    _process: Process,
}

impl SecondServer {
    /// Cuts it off from etcd, or lets it reach etcd again. It goes on accepting watches.
    pub fn cut_off(&self, is_cut: bool) {
        self.is_cut.store(is_cut, Relaxed);
    }
}

impl Cluster {
    /// Copies etcd's data, as a snapshot of its disk would.
    pub fn copy_etcd(&self) -> anyhow::Result<()> {
        let etcd = self.etcd_process.as_ref().context("etcd is stopped")?;
        etcd.signal("STOP")?;
        let copied =
            output(Command::new("cp").args(["-a", "etcd", COPY]).current_dir(&self.home), "");
        etcd.signal("CONT").and(copied.map(drop))
    }

    /// Puts that copy back with no bump of the revision, and starts the control plane again.
    pub fn restore_etcd(&mut self) -> anyhow::Result<()> {
        self.stop_api_server();
        self.stop_etcd();
        fs::remove_dir_all(self.home.join("etcd"))?;
        fs::rename(self.home.join(COPY), self.home.join("etcd"))?;
        self.etcd_process = Some(Process::start(&mut self.etcd_command, &self.home, "etcd")?);
        patiently(|| self.etcd.get("/health")?.ok())?;
        self.start_api_server()
    }

    /// Starts one, and waits until it is ready.
    pub fn start_second_server(&self) -> anyhow::Result<SecondServer> {
        let arguments =
            self.api_server_command.get_args().map(|it| it.to_string_lossy().into_owned());
        let mut arguments: Vec<String> = arguments.collect();
        let mut replace = |flag: &str, new: &dyn Fn(&str) -> anyhow::Result<String>| {
            let at = arguments.iter().position(|it| it == flag).context("no such flag")? + 1;
            arguments[at] = new(&arguments[at])?;
            anyhow::Ok(())
        };
        let (port, is_cut) = (free_port(), Arc::<AtomicBool>::default());
        replace("--secure-port", &|_| Ok(port.to_string()))?;
        replace("--audit-log-path", &|path| Ok(format!("{path}.second")))?;
        replace("--etcd-servers", &|url| {
            let etcd = url.rsplit(':').next().unwrap_or_default().parse()?;
            Ok(format!("http://127.0.0.1:{}", relay::start(etcd, Duration::ZERO, is_cut.clone())?))
        })?;
        let mut command = go_program(&self.tools, "kube-apiserver");
        let mut process = Process::start(command.args(arguments), &self.home, "second-apiserver")?;
        let url = format!("https://127.0.0.1:{port}");
        let is_ready = ["get", "--raw=/readyz", "--server", &url];
        process.wait_until(|| output(self.kubectl().args(is_ready), "").map(drop))?;
        Ok(SecondServer { url, is_cut, _process: process })
    }

    /// As [`Cluster::start_signer`], for one that talks to `server` alone.
    pub fn start_signer_behind(
        &mut self,
        server: &SecondServer,
        name: &str,
        port: u16,
        flags: &[&str],
    ) -> anyhow::Result<Signer> {
        let usual = std::mem::replace(&mut self.pods_url, server.url.clone());
        let signer = self.start_signer(name, port, flags);
        self.pods_url = usual;
        signer
    }
}

const COPY: &str = "etcd-copy";
