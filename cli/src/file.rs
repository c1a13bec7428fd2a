//! Files that a verb writes. Each is there whole or not at all.

use std::{
    fs::{self, File, Permissions, TryLockError},
    io::Write,
    os::unix::fs::PermissionsExt,
    path::{Path, PathBuf},
    time::{Duration, Instant},
};

use anyhow::{Context, ensure};
use tempfile::NamedTempFile;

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

    pub(crate) fn write(&self, bytes: &[u8]) -> anyhow::Result<()> {
        self.fill(self.draft()?, bytes)
    }

    /// For what is not secret. Whoever the umask allows can read it.
    pub(crate) fn write_shared(&self, bytes: &[u8]) -> anyhow::Result<()> {
        self.fill(self.draft_with_mode(0o666)?, bytes)
    }

    /// With exactly this mode, whatever the umask.
    pub(crate) fn write_with_mode(&self, bytes: &[u8], mode: u32) -> anyhow::Result<()> {
        let draft = self.draft()?;
        draft
            .as_file()
            .set_permissions(Permissions::from_mode(mode))
            .with_context(|| self.failure())?;
        self.fill(draft, bytes)
    }

    /// A private file beside the target, for contents that are written bit by bit.
    pub(crate) fn draft(&self) -> anyhow::Result<NamedTempFile> {
        self.draft_with_mode(0o600)
    }

    /// Puts a draft in its place. A file that has appeared since the target was looked at is not
    /// replaced.
    pub(crate) fn finish(&self, draft: NamedTempFile) -> anyhow::Result<()> {
        let finish = || {
            draft.as_file().sync_all()?;
            match self.exists {
                true => draft.persist(&self.path)?,
                false => draft.persist_noclobber(&self.path)?,
            };
            File::open(&self.folder)?.sync_all()
        };
        finish().with_context(|| self.failure())
    }

    fn draft_with_mode(&self, mode: u32) -> anyhow::Result<NamedTempFile> {
        let mut builder = tempfile::Builder::new();
        builder.prefix(".keywright-").permissions(Permissions::from_mode(mode));
        builder.tempfile_in(&self.folder).with_context(|| self.failure())
    }

    fn fill(&self, mut draft: NamedTempFile, bytes: &[u8]) -> anyhow::Result<()> {
        draft.write_all(bytes).with_context(|| self.failure())?;
        self.finish(draft)
    }

    fn failure(&self) -> String {
        format!("cannot write {}", self.path.display())
    }
}

const LOCK_PATIENCE: Duration = Duration::from_secs(30);
