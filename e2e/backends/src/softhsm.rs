//! SoftHSM2 tokens in a folder of their own.

use std::{
    ffi::OsString,
    fs,
    path::{Path, PathBuf},
    process::Command,
};

use anyhow::Context;

use crate::daemon::output;

/// The user PIN of every token.
pub const PIN: &str = "648219";

/// The variable that tells the module where its tokens are. It is read once in each process.
pub const VARIABLE: &str = "SOFTHSM2_CONF";

/// One machine's worth of tokens.
pub struct SoftHsm {
    configuration: PathBuf,
}

impl SoftHsm {
    /// Makes a token for each label in `folder`, or keeps those that are there. A process sees only
    /// the tokens that were there when it loaded the module.
    pub fn create(folder: &Path, labels: &[&str]) -> anyhow::Result<Self> {
        let needs = Path::new(crate::HERE).join("../needs.sh");
        output(
            Command::new("bash").arg(needs).args(["softhsm2-util:softhsm2", "pkcs11-tool:opensc"]),
        )?;
        let folder = std::path::absolute(folder)?;
        let (tokens, configuration) = (folder.join("tokens"), folder.join("softhsm2.conf"));
        fs::create_dir_all(&tokens)?;
        let settings = format!("directories.tokendir = {}\nlog.level = ERROR\n", tokens.display());
        fs::write(&configuration, settings)?;
        let hsm = Self { configuration };
        let slots = hsm.util(&["--show-slots"])?;
        let is_there = |label: &str| {
            let mut labels = slots.lines().filter_map(|line| line.trim().strip_prefix("Label:"));
            labels.any(|found| found.trim() == label)
        };
        for label in labels.iter().filter(|label| !is_there(label)) {
            let pins = ["--pin", PIN, "--so-pin", "57621880"];
            hsm.util(&[&["--init-token", "--free", "--label", label][..], &pins].concat())?;
        }
        Ok(hsm)
    }

    /// What a process needs in its environment to see these tokens.
    pub fn environment(&self) -> (&'static str, &Path) {
        (VARIABLE, &self.configuration)
    }

    /// Runs OpenSC's `pkcs11-tool` on a token, logged in, and returns what it prints.
    pub fn tool(&self, label: &str, arguments: &[&str]) -> anyhow::Result<String> {
        self.run(Command::new("pkcs11-tool").args(login(label)?).args(arguments))
    }

    /// The same, killed before the module's write with this number. Returns how many it began.
    pub fn tool_killed_at(
        &self,
        label: &str,
        arguments: &[&str],
        write: usize,
    ) -> anyhow::Result<usize> {
        // The module empties a file before each write.
        let kill = format!("--inject=ftruncate:error=EIO:signal=KILL:when={write}");
        let mut command = Command::new("strace");
        command.args(["--trace=ftruncate", &kill, "pkcs11-tool"]).args(login(label)?);
        let traced = command.args(arguments).env(VARIABLE, &self.configuration).output();
        let trace = traced.context("cannot run strace; install the package strace")?.stderr;
        Ok(String::from_utf8_lossy(&trace).matches("ftruncate(").count())
    }

    /// How many objects all its tokens have on disk, those that no tool can list included.
    pub fn stored_objects(&self) -> anyhow::Result<usize> {
        let mut find = Command::new("find");
        find.arg(self.configuration.with_file_name("tokens"));
        Ok(output(find.args(["-name", "*.object", "!", "-name", "token.object"]))?.lines().count())
    }

    fn util(&self, arguments: &[&str]) -> anyhow::Result<String> {
        self.run(Command::new("softhsm2-util").arg("--module").arg(module()?).args(arguments))
    }

    fn run(&self, command: &mut Command) -> anyhow::Result<String> {
        output(command.env(VARIABLE, &self.configuration))
    }
}

fn login(label: &str) -> anyhow::Result<Vec<OsString>> {
    let rest = ["--token-label", label, "--login", "--pin", PIN].map(OsString::from);
    Ok(["--module".into(), module()?.into()].into_iter().chain(rest).collect())
}

/// The path of SoftHSM2's PKCS#11 module.
pub fn module() -> anyhow::Result<PathBuf> {
    ["/usr/lib", "/usr/lib64", "/usr/local/lib", "/opt/homebrew/lib"]
        .iter()
        .map(|folder| Path::new(folder).join("softhsm/libsofthsm2.so"))
        .find(|path| path.exists())
        .context("libsofthsm2.so is missing; install the package softhsm2")
}
