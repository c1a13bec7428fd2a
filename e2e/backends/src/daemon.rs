//! The processes of the emulated devices.

use std::{
    fs::{self, File},
    io::Write,
    os::unix::process::CommandExt,
    path::{Path, PathBuf},
    process::{Child, Command, Stdio},
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, bail, ensure};

/// A process that is killed when this is dropped.
pub(crate) struct Daemon {
    child: Child,
    name: &'static str,
    log: PathBuf,
}

impl Daemon {
    pub(crate) fn start(
        command: &mut Command,
        folder: &Path,
        name: &'static str,
    ) -> anyhow::Result<Self> {
        let log = folder.join(format!("{name}.log"));
        // What `make up` leaves running must not get the terminal's Ctrl-C. What a test starts must.
        if !std::env::current_exe()?.parent().is_some_and(|folder| folder.ends_with("deps")) {
            command.process_group(0);
        }
        let output = File::create(&log)?;
        let child = command.stdin(Stdio::null()).stdout(output.try_clone()?).stderr(output).spawn();
        Ok(Self { child: child.with_context(|| format!("cannot start {name}"))?, name, log })
    }

    pub(crate) fn id(&self) -> u32 {
        self.child.id()
    }

    /// Waits until `is_ready`, and fails at once if the process ends first.
    pub(crate) fn wait_until(&mut self, mut is_ready: impl FnMut() -> bool) -> anyhow::Result<()> {
        let deadline = Instant::now() + Duration::from_secs(60);
        while self.child.try_wait()?.is_none() && Instant::now() < deadline {
            if is_ready() {
                return Ok(());
            }
            thread::sleep(Duration::from_millis(20));
        }
        bail!("{} is not ready:\n{}", self.name, fs::read_to_string(&self.log)?)
    }

    /// Lets it outlive this process, and adds it to the list that `make down` ends.
    pub(crate) fn leave_running(self, pids: &Path) -> anyhow::Result<()> {
        let mut pids = File::options().create(true).append(true).open(pids)?;
        writeln!(pids, "{} {}", self.id(), self.name)?;
        std::mem::forget(self);
        Ok(())
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

/// What a command prints. The error of one that fails is what it wrote to standard error.
pub(crate) fn output(command: &mut Command) -> anyhow::Result<String> {
    let program = command.get_program().display().to_string();
    let output = command.output().with_context(|| format!("cannot run {program}"))?;
    ensure!(output.status.success(), "{program}: {}", String::from_utf8_lossy(&output.stderr));
    Ok(String::from_utf8_lossy(&output.stdout).into_owned())
}
