//! A clock of its own for one of Keywright's processes, by libfaketime.

use std::{fs, path::PathBuf, process::Command};

use crate::{Cluster, output, patiently};

impl Cluster {
    /// Gives the clock with this name to each `keywright` that is started from now on.
    pub fn use_clock(&mut self, name: &str) -> anyhow::Result<()> {
        let file = self.clock_file(name);
        if !file.exists() {
            self.set_clock(name, 0.0)?;
        }
        // It fails if a killed process with the same id has left its semaphore behind.
        let arguments = ["-m", "-f", "+0", "printenv", "LD_PRELOAD"];
        let preload = patiently(|| output(Command::new("faketime").args(arguments), ""))?;
        let variables = [
            ("LD_PRELOAD", preload.trim()),
            ("FAKETIME_TIMESTAMP_FILE", &file.to_string_lossy()),
            ("FAKETIME_CACHE_DURATION", "1"),
            ("FAKETIME_DONT_FAKE_MONOTONIC", "1"),
        ];
        self.environment.extend(variables.map(|(name, value)| (name.into(), value.into())));
        Ok(())
    }

    /// Sets how far that clock is from ours, also while its process runs.
    pub fn set_clock(&self, name: &str, seconds: f64) -> anyhow::Result<()> {
        let draft = self.folder.join("clock");
        fs::write(&draft, format!("{seconds:+.3}\n"))?;
        Ok(fs::rename(draft, self.clock_file(name))?)
    }

    fn clock_file(&self, name: &str) -> PathBuf {
        self.folder.join(format!("{name}.clock"))
    }
}
