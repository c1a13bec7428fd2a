//! A TPM 2.0 on loopback: swtpm, with no resource manager before it.

use std::{
    fs,
    net::TcpListener,
    path::{Path, PathBuf},
    process::Command,
    sync::atomic::{AtomicU32, Ordering},
};

use anyhow::Context;
use tempfile::TempDir;

use crate::daemon::{Daemon, output};

/// One TPM. It ends when this is dropped.
pub struct Swtpm {
    daemon: Option<Daemon>,
    folder: PathBuf,
    port: u16,
    _temporary: Option<TempDir>,
}

impl Swtpm {
    /// Starts a new TPM.
    pub fn start() -> anyhow::Result<Self> {
        let temporary = tempfile::tempdir()?;
        let started = Self::start_in(temporary.path())?;
        Ok(Self { _temporary: Some(temporary), ..started })
    }

    /// Starts the TPM whose state is in `folder`, or a new one there.
    pub fn start_in(folder: &Path) -> anyhow::Result<Self> {
        let needs = Path::new(crate::HERE).join("../needs.sh");
        output(Command::new("bash").arg(needs).args(["swtpm:swtpm", "tpm2:tpm2-tools"]).arg(TCTI))?;
        fs::create_dir_all(folder)?;
        let mut tpm = Self { daemon: None, folder: folder.into(), port: 0, _temporary: None };
        let mut started = Ok(());
        // Another process may take a port between the check and swtpm's start.
        for _ in 0..3 {
            tpm.port = free_pair_of_ports();
            started = tpm.replug();
            if started.is_ok() {
                break;
            }
        }
        started.map(|()| tpm)
    }

    /// What an agent is given to reach it. It stays the same across `replug`.
    pub fn tcti(&self) -> String {
        format!("swtpm:host=127.0.0.1,port={}", self.port)
    }

    /// Cuts its power, with no orderly shutdown.
    pub fn unplug(&mut self) {
        self.daemon = None;
    }

    /// Cuts its power if it has any, and starts it with the same state.
    pub fn replug(&mut self) -> anyhow::Result<()> {
        self.unplug();
        let pid_file = self.folder.join("swtpm.pid");
        let _ = fs::remove_file(&pid_file);
        let listener = |port| format!("type=tcp,bindaddr=127.0.0.1,port={port}");
        let mut command = Command::new("swtpm");
        command.args(["socket", "--tpm2", "--flags", "not-need-init,startup-clear"]);
        command.args(["--server", &listener(self.port), "--ctrl", &listener(self.port + 1)]);
        command.arg("--tpmstate").arg(format!("dir={}", self.folder.display()));
        command.arg("--pid").arg(format!("file={}", pid_file.display()));
        let mut daemon = Daemon::start(&mut command, &self.folder, "swtpm")?;
        // It writes the file once both ports are its own.
        daemon.wait_until(|| pid_file.exists() && self.tool("getrandom --hex 1").is_ok())?;
        self.daemon = Some(daemon);
        Ok(())
    }

    /// TPM2_Clear, which ends every key.
    pub fn clear(&self) -> anyhow::Result<()> {
        self.tool("clear -c platform").map(drop)
    }

    /// The objects and sessions that take up its memory now.
    pub fn loaded_handles(&self) -> anyhow::Result<Vec<String>> {
        let mut handles = Vec::new();
        for kind in ["transient", "loaded-session", "saved-session"] {
            handles.extend(self.tool(&format!("getcap handles-{kind}"))?.lines().map(String::from));
        }
        Ok(handles)
    }

    /// The wrong passwords and power cuts that count towards a lockout.
    pub fn lockout_counter(&self) -> anyhow::Result<u32> {
        let properties = self.tool("getcap properties-variable")?;
        let count =
            properties.lines().find_map(|it| it.strip_prefix("TPM2_PT_LOCKOUT_COUNTER: 0x"));
        Ok(u32::from_str_radix(count.context("no lockout counter")?, 16)?)
    }

    /// Runs a command of tpm2-tools on it, such as `getcap algorithms`, in [`Self::folder`].
    pub fn tool(&self, arguments: &str) -> anyhow::Result<String> {
        let mut command = Command::new("tpm2");
        command.args(arguments.split_whitespace()).env("TPM2TOOLS_TCTI", self.tcti());
        output(command.current_dir(&self.folder))
    }

    /// Where its state is.
    pub fn folder(&self) -> &Path {
        &self.folder
    }

    /// For `make up`, after `start_in`: lets it outlive this process, and adds it to `pids`.
    pub fn leave_running(self, pids: &Path) -> anyhow::Result<()> {
        self.daemon.context("it is unplugged")?.leave_running(pids)
    }
}

/// The control port is always the next after the TPM's. Both are below those of the cluster.
fn free_pair_of_ports() -> u16 {
    static TRIED: AtomicU32 = AtomicU32::new(0);
    loop {
        let tried = TRIED.fetch_add(1, Ordering::Relaxed);
        let port = 12_000 + 2 * (std::process::id().wrapping_mul(997).wrapping_add(tried) % 4000);
        let port = port as u16;
        if [port, port + 1].iter().all(|port| TcpListener::bind(("127.0.0.1", *port)).is_ok()) {
            return port;
        }
    }
}

const TCTI: &str = "/usr/lib/*/libtss2-tcti-swtpm.so.0:libtss2-tcti-swtpm0";
