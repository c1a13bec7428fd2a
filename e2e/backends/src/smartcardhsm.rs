//! The test card of `smartcardhsm.py` on a node of its own: behind a pcscd as in [`crate::piv`].

use std::{
    fs,
    path::{Path, PathBuf},
    process::Command,
};

use anyhow::{Context, ensure};
use serde_json::Value;
use tempfile::TempDir;

use crate::{
    daemon::{Daemon, output},
    piv::{ISOLATED_PCSCD, Piv, READER, SOCKET_VARIABLE, is_root},
};

/// The user PIN of every card.
pub const PIN: &str = "648219";

/// One reader with one card. They end when this is dropped.
pub struct SmartCardHsm {
    _card: Daemon,
    _pcscd: Daemon,
    folder: TempDir,
}

impl SmartCardHsm {
    /// Starts a new card whose DKEK is this byte, repeated.
    pub fn start(serial: &str, dkek: u8) -> anyhow::Result<Self> {
        let folder = tempfile::tempdir()?;
        let path = folder.path();
        ["run", "readers"].iter().try_for_each(|name| fs::create_dir(path.join(name)))?;
        fs::write(path.join("readers/vpcd"), READER.replace("Yubico YubiKey ", ""))?;
        let (mut unshare, mut nsenter) = (Command::new("unshare"), Command::new("nsenter"));
        if !is_root()? {
            unshare.arg("--map-root-user");
            nsenter.args(["--user", "--preserve-credentials"]);
        }
        let tool = |program: &str, arguments: &str| {
            let mut command = Command::new(program);
            output(command.args(arguments.split(' ')).env(SOCKET_VARIABLE, Piv::socket_in(path)))
        };
        let readers = || tool("opensc-tool", "--list-readers").unwrap_or_default();

        unshare.args(["--net", "--mount", "sh", "-ec", ISOLATED_PCSCD]).arg(path);
        let mut pcscd =
            Daemon::start(unshare.current_dir(path).env_remove(SOCKET_VARIABLE), path, "pcscd")?;
        pcscd.wait_until(|| readers().contains("Virtual 00 00"))?;
        nsenter.args(["--net", "--target", &pcscd.id().to_string(), &crate::python()?, "-IB"]);
        nsenter.arg(Path::new(crate::HERE).join("smartcardhsm.py")).arg(serial);
        let mut card = Daemon::start(nsenter.arg(path.join(STATE)).arg("35963"), path, "card")?;
        card.wait_until(|| readers().contains("Yes"))?;

        let pins = format!("--so-pin 3537363231383830 --pin {PIN}");
        tool("sc-hsm-tool", &format!("--reader 0 --initialize {pins} --dkek-shares 1"))?;
        let share = format!("{dkek:02x}").repeat(32);
        let reply = tool("opensc-tool", &format!("--reader 0 --send-apdu 8052000020{share}00"))?;
        ensure!(reply.contains("SW1=0x90"), "the card refused its share: {reply}");
        Ok(Self { _card: card, _pcscd: pcscd, folder })
    }

    /// What an agent needs in its environment.
    pub fn environment(&self) -> (&'static str, PathBuf) {
        (SOCKET_VARIABLE, Piv::socket_in(self.folder.path()))
    }

    /// How many keys it has.
    pub fn keys(&self) -> anyhow::Result<usize> {
        let state: Value = serde_json::from_slice(&fs::read(self.folder.path().join(STATE))?)?;
        let files = state["files"].as_object().context("no files")?;
        Ok(files.keys().filter(|file| file.starts_with("cc")).count())
    }
}

const STATE: &str = "card.json";
