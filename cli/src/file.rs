//! Files that a verb writes. Each is private, and is there whole or not at all.

use std::{
    fs::{self, File, TryLockError},
    io::Write,
    path::{Path, PathBuf},
    time::{Duration, Instant},
};

use anyhow::{Context, ensure};

/// Where a file is to go.
pub(crate) struct Target {
    path: PathBuf,
    folder: PathBuf,
    /// Whether there was a file when it was looked at.
    pub exists: bool,
}

impl Target {
    /// A link is followed, and not replaced.
    pub(crate) fn new(path: &Path) -> anyhow::Result<Self> {
        let exists = path.exists();
        ensure!(!exists || path.is_file(), "{} is not a plain file; name one", path.display());
        let path = if exists { fs::canonicalize(path)? } else { std::path::absolute(path)? };
        let folder = path.parent().filter(|folder| folder.is_dir()).map(Path::to_owned);
        let folder =
            folder.with_context(|| format!("the folder of {} does not exist", path.display()))?;
        Ok(Self { path, folder, exists })
    }

    /// As [`Target::new`], once no other verb is between reading and writing a file of its folder.
    /// The others wait until the lock is dropped.
    pub(crate) fn locked(path: &Path) -> anyhow::Result<(Self, File)> {
        let folder = Self::new(path)?.folder;
        let (failed, began) = (|| format!("cannot lock {}", folder.display()), Instant::now());
        let lock = File::open(&folder).with_context(failed)?;
        while let Err(error) = lock.try_lock() {
            if !matches!(error, TryLockError::WouldBlock) || began.elapsed() > LOCK_PATIENCE {
                return Err(error).with_context(|| failed() + "; end the program that holds it");
            }
            std::thread::sleep(Duration::from_millis(10));
        }
        Ok((Self::new(path)?, lock))
    }

    /// A file that has appeared since the target was looked at is not replaced.
    pub(crate) fn write(&self, bytes: &[u8]) -> anyhow::Result<()> {
        let write = || {
            // It is born with the mode 0600.
            let mut file =
                tempfile::Builder::new().prefix(".keywright-").tempfile_in(&self.folder)?;
            file.write_all(bytes)?;
            file.as_file().sync_all()?;
            match self.exists {
                true => file.persist(&self.path)?,
                false => file.persist_noclobber(&self.path)?,
            };
            File::open(&self.folder)?.sync_all()
        };
        write().with_context(|| format!("cannot write {}", self.path.display()))
    }
}

const LOCK_PATIENCE: Duration = Duration::from_secs(30);
