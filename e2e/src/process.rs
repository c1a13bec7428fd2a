use std::{
    fs::{self, File},
    io::Write,
    net::TcpListener,
    os::unix::process::CommandExt,
    path::{Path, PathBuf},
    process::{Child, Command, ExitStatus, Stdio},
    sync::atomic::{AtomicU32, Ordering},
    time::Duration,
};

use anyhow::{Context, ensure};

/// A background process that is killed when this is dropped.
pub struct Process {
    child: Child,
    log: PathBuf,
}

impl Process {
    /// Starts `command` with its output in `<folder>/<name>.log`, and adds it to `<folder>/pids`.
    pub fn start(command: &mut Command, folder: &Path, name: &str) -> anyhow::Result<Self> {
        let log = folder.join(format!("{name}.log"));
        let append = |path: &Path| File::options().create(true).append(true).open(path);
        // What `make up` leaves running must not get the terminal's Ctrl-C. What a test starts must.
        if !std::env::current_exe()?.parent().is_some_and(|folder| folder.ends_with("deps")) {
            command.process_group(0);
        }
        let spawned =
            command.stdin(Stdio::null()).stdout(append(&log)?).stderr(append(&log)?).spawn();
        let child =
            spawned.with_context(|| format!("cannot start {}", command.get_program().display()))?;
        writeln!(append(&folder.join("pids"))?, "{} {name}", child.id())?;
        Ok(Self { child, log })
    }

    /// Its process id.
    pub fn id(&self) -> u32 {
        self.child.id()
    }

    /// The most memory that it has had resident, its mapped code included.
    pub fn peak_mib(&self) -> anyhow::Result<f64> {
        self.mib("VmHWM:")
    }

    /// Its resident memory without the mapped code.
    pub(crate) fn own_mib(&self) -> anyhow::Result<f64> {
        self.mib("RssAnon:")
    }

    pub(crate) fn code_mib(&self) -> anyhow::Result<f64> {
        self.mib("RssFile:")
    }

    fn mib(&self, field: &str) -> anyhow::Result<f64> {
        let status = fs::read_to_string(format!("/proc/{}/status", self.id()))?;
        let size = status.lines().find_map(|line| line.strip_prefix(field)?.strip_suffix("kB"));
        Ok(size.with_context(|| format!("no {field}"))?.trim().parse::<f64>()? / 1024.0)
    }

    pub(crate) fn open_files(&self) -> anyhow::Result<usize> {
        let folder = format!("/proc/{}/fd", self.id());
        // Only root may list those of a process that forbids dumps. Linux 6.2 tells anyone the count.
        let listed = fs::read_dir(&folder).map(Iterator::count);
        Ok(listed.or_else(|_| fs::metadata(&folder).map(|it| it.len() as usize))?)
    }

    /// The time that it has spent on a core.
    pub fn cpu_time(&self) -> anyhow::Result<Duration> {
        let stat = fs::read_to_string(format!("/proc/{}/stat", self.id()))?;
        let fields = stat.rsplit(')').next().unwrap_or_default().split_whitespace();
        let ticks: Result<u64, _> = fields.skip(11).take(2).map(str::parse::<u64>).sum();
        Ok(Duration::from_millis(ticks? * 10))
    }

    /// All that it has written, unless a test has made its log a pipe.
    pub fn log(&self) -> String {
        let bytes = self.log.is_file().then(|| fs::read(&self.log).ok()).flatten();
        String::from_utf8_lossy(&bytes.unwrap_or_default()).into_owned()
    }

    /// Sends a signal by its name, such as `TERM` or `STOP`.
    pub fn signal(&self, name: &str) -> anyhow::Result<()> {
        output(
            Command::new("sh").args(["-c", r#"kill -s "$0" "$1""#, name, &self.id().to_string()]),
            "",
        )
        .map(drop)
    }

    /// Waits for it to end.
    pub fn wait(&mut self) -> anyhow::Result<ExitStatus> {
        crate::patiently(|| self.child.try_wait()?.context("it is still running"))
    }

    /// Waits until `probe` succeeds, and fails at once if the process ends first.
    pub fn wait_until(
        &mut self,
        mut probe: impl FnMut() -> anyhow::Result<()>,
    ) -> anyhow::Result<()> {
        let ended = crate::patiently(|| match self.child.try_wait()? {
            Some(status) => Ok(Some(status)),
            None => probe().map(|()| None),
        });
        let log = self.log();
        let end = || {
            format!(
                "{} ends with:\n{}",
                self.log.display(),
                &log[log.floor_char_boundary(log.len().saturating_sub(2000))..]
            )
        };
        ended.with_context(end)?.map_or(Ok(()), |status| {
            Err(anyhow::anyhow!("the process ended ({status}); {}", end()))
        })
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

/// Runs a command to its end. The error of one that fails is what it wrote to standard error.
pub fn output(command: &mut Command, input: &str) -> anyhow::Result<String> {
    let spawned =
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn();
    let mut child =
        spawned.with_context(|| format!("cannot run {}", command.get_program().display()))?;
    let mut stdin = child.stdin.take().context("no standard input")?;
    let output = std::thread::scope(|scope| {
        scope.spawn(move || stdin.write_all(input.as_bytes()));
        child.wait_with_output()
    })?;
    ensure!(
        output.status.success(),
        "{} ({})",
        String::from_utf8_lossy(&output.stderr).trim(),
        output.status
    );
    Ok(String::from_utf8(output.stdout)?)
}

/// A loopback port that is free now, below the range that outgoing connections draw from.
pub fn free_port() -> u16 {
    static TRIED: AtomicU32 = AtomicU32::new(0);
    loop {
        let step = std::process::id()
            .wrapping_mul(997)
            .wrapping_add(TRIED.fetch_add(1, Ordering::Relaxed));
        let port = 20_000 + (step % 12_000) as u16;
        if TcpListener::bind(("127.0.0.1", port)).is_ok() {
            return port;
        }
    }
}
