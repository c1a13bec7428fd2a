//! A virtual PIV card behind a pcscd of its own.
//!
//! The reader's driver listens on every address, so both run in their own network namespace. Only
//! pcscd's socket can be reached from outside.

use std::{
    fs,
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
    process::{Command, Stdio},
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, bail, ensure};
use tempfile::TempDir;

use crate::daemon::{Daemon, output};

/// A new card's PIN.
pub const PIN: &str = "123456";
/// A new card's 3DES management key.
pub const MANAGEMENT_KEY: &str = "010203040506070801020304050607080102030405060708";
/// The variable that leads a client to pcscd. A process reads it once.
pub const SOCKET_VARIABLE: &str = "PCSCLITE_CSOCK_NAME";

/// One reader with one card. They end when this is dropped.
pub struct Piv {
    card: Option<Daemon>,
    pcscd: Option<Daemon>,
    folder: PathBuf,
    program: PathBuf,
    serial: u32,
    _temporary: Option<TempDir>,
}

impl Piv {
    /// Starts a new card with this serial number.
    pub fn start(serial: u32) -> anyhow::Result<Self> {
        let temporary = tempfile::tempdir()?;
        let started = Self::start_in(temporary.path(), serial)?;
        Ok(Self { _temporary: Some(temporary), ..started })
    }

    /// Starts the card whose state is in `folder`, or a new one there.
    pub fn start_in(folder: &Path, serial: u32) -> anyhow::Result<Self> {
        let script = Path::new(crate::HERE).join("../piv-card/tools.sh");
        let program = output(Command::new("bash").arg(script).stderr(Stdio::inherit()))?;
        let folder = std::path::absolute(folder)?;
        fs::create_dir_all(folder.join("run"))?;
        fs::create_dir_all(folder.join("readers"))?;
        fs::write(folder.join("readers/vpcd"), READER)?;
        let program = program.trim().into();
        let mut piv = Self { card: None, pcscd: None, folder, program, serial, _temporary: None };
        piv.restart_pcscd()?;
        Ok(piv)
    }

    /// The socket of the pcscd that `start_in` starts in `folder`.
    pub fn socket_in(folder: &Path) -> PathBuf {
        folder.join("run/pcscd.comm")
    }

    /// What an agent needs in its environment. It stays the same across restarts.
    pub fn environment(&self) -> (&'static str, PathBuf) {
        (SOCKET_VARIABLE, Self::socket_in(&self.folder))
    }

    /// Pulls the card, and waits until pcscd has noticed.
    pub fn unplug(&mut self) -> anyhow::Result<()> {
        self.card = None;
        let mut probe = self.probe();
        let Some(pcscd) = &mut self.pcscd else { return Ok(()) };
        pcscd.wait_until(|| probe() == Some(false))
    }

    /// Pulls the card if it is in, and puts it back with the same state.
    pub fn replug(&mut self) -> anyhow::Result<()> {
        self.plug_in(self.serial)
    }

    /// Puts the card with this serial number in the place of the present one.
    pub fn plug_in(&mut self, serial: u32) -> anyhow::Result<()> {
        self.unplug()?;
        self.serial = serial;
        let pcscd = self.pcscd.as_ref().context("pcscd is stopped")?;
        let mut command = Command::new("nsenter");
        command.args(["--net", "--target", &pcscd.id().to_string()]);
        if !is_root()? {
            command.args(["--user", "--preserve-credentials"]);
        }
        command.arg(&self.program).arg(self.state()).arg(serial.to_string());
        let mut probe = self.probe();
        // pcscd can miss a card that comes while a client still uses the last one. It sees the next.
        for seconds in [5, 10, 40] {
            let mut card = Daemon::start(&mut command, &self.folder, "piv-card")?;
            let deadline = Instant::now() + Duration::from_secs(seconds);
            card.wait_until(|| probe() == Some(true) || Instant::now() > deadline)?;
            if probe() == Some(true) {
                self.card = Some(card);
                return Ok(());
            }
            drop(card);
            thread::sleep(Duration::from_secs(2));
        }
        bail!("pcscd does not see the card")
    }

    /// Kills pcscd, which takes the card's power with it.
    pub fn stop_pcscd(&mut self) {
        (self.card, self.pcscd) = (None, None);
    }

    /// Kills pcscd if it runs, and starts it with the card plugged in.
    pub fn restart_pcscd(&mut self) -> anyhow::Result<()> {
        self.stop_pcscd();
        for stale in ["pcscd.comm", "pcscd.pid"] {
            let _ = fs::remove_file(self.folder.join("run").join(stale));
        }
        let mut command = Command::new("unshare");
        if !is_root()? {
            command.arg("--map-root-user");
        }
        command.args(["--net", "--mount", "sh", "-ec", ISOLATED_PCSCD]).arg(&self.folder);
        command.current_dir(&self.folder).env_remove(SOCKET_VARIABLE);
        self.pcscd = Some(Daemon::start(&mut command, &self.folder, "pcscd")?);
        self.replug()
    }

    /// The PIN tries that the applet has left. This works while an agent holds the card.
    pub fn tries(&self) -> anyhow::Result<u8> {
        Ok(fs::read_to_string(self.state().join("tries"))?.parse()?)
    }

    /// Runs yubico-piv-tool on the card, in [`Self::folder`]. No agent may be logged in to it.
    pub fn tool(&self, arguments: &str) -> anyhow::Result<String> {
        let mut command = Command::new("yubico-piv-tool");
        command.args(arguments.split_whitespace()).envs([self.environment()]);
        output(command.current_dir(&self.folder))
    }

    /// Where its files are.
    pub fn folder(&self) -> &Path {
        &self.folder
    }

    /// For `make up`, after `start_in`: lets both outlive this process, and adds them to `pids`.
    pub fn leave_running(self, pids: &Path) -> anyhow::Result<()> {
        ensure!(self.card.is_some(), "it is unplugged");
        [self.pcscd, self.card].into_iter().flatten().try_for_each(|it| it.leave_running(pids))
    }

    fn state(&self) -> PathBuf {
        self.folder.join(format!("card-{}", self.serial))
    }

    /// Asks pcscd whether the reader has a card, without touching the card.
    fn probe(&self) -> impl FnMut() -> Option<bool> + use<> {
        let mut command = Command::new("opensc-tool");
        command.arg("--list-readers").envs([self.environment()]);
        move || {
            let readers = output(&mut command).ok()?;
            let first = readers.lines().find(|line| line.ends_with("Virtual 00 00"))?;
            Some(first.split_whitespace().nth(1) == Some("Yes"))
        }
    }
}

pub(crate) fn is_root() -> anyhow::Result<bool> {
    Ok(fs::metadata("/proc/self")?.uid() == 0)
}

/// It sees neither the machine's /run nor its USB readers. Version 2 asks polkit unless told not to.
pub(crate) const ISOLATED_PCSCD: &str = r#"
PATH=$PATH:/usr/sbin:/sbin
ip link set lo up
mount -t tmpfs tmpfs /run
mkdir /run/pcscd
mount --no-canonicalize --bind run /run/pcscd
if [ -d /dev/bus/usb ]; then mount -t tmpfs tmpfs /dev/bus/usb; fi
exec pcscd --foreground --config "$0/readers" $(pcscd --help | grep -o -e --disable-polkit)
"#;

/// Yubico's tools, and Keywright, look only at readers with such a name.
pub(crate) const READER: &str = r#"FRIENDLYNAME "Yubico YubiKey Virtual"
DEVICENAME /dev/null:0x8C7B
LIBPATH /usr/lib/pcsc/drivers/serial/libifdvpcd.so
CHANNELID 0x8C7B
"#;
