//! What `login` leaves for the verbs that follow: a token, and where it is good.

use std::{
    env, fs,
    io::{ErrorKind, Write},
    path::PathBuf,
};

use anyhow::{Context, ensure};
use http::Uri;
use keywright_keys::{FormatError, Record, Timestamp};
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use crate::{output, signer::Signer};

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub(crate) struct Session {
    pub account: String,
    pub signer: String,
    /// PEM. Without one, the system's authorities are trusted.
    pub ca: Option<String>,
    /// For verbs that are given none.
    pub namespace: Option<String>,
    pub token: Zeroizing<String>,
    pub expires_at: Timestamp,
}

impl Session {
    pub(crate) fn load() -> anyhow::Result<Option<Self>> {
        let Some(path) = path().ok().filter(|path| path.exists()) else { return Ok(None) };
        match Self::decode(&output::read(&path, 2 << 20)?) {
            Ok(session) => Ok(Some(session)),
            Err(newer @ FormatError::Newer { .. }) => {
                anyhow::bail!("{}: {newer}, or log in again", path.display())
            }
            Err(_) => anyhow::bail!("{} is damaged; log in again", path.display()),
        }
    }

    /// Replaces the last one whole, in a file that only its owner can read.
    pub(super) fn save(&self) -> anyhow::Result<()> {
        let path = std::path::absolute(path()?)?;
        let write = || {
            let folder = path.parent().context("it is no file")?;
            fs::create_dir_all(folder)?;
            let mut file = tempfile::NamedTempFile::new_in(folder)?;
            file.write_all(&self.encode())?;
            anyhow::Ok(file.persist(&path).map_err(|failure| failure.error)?)
        };
        let advice = || format!("cannot write {}; set {VARIABLE} to another file", path.display());
        write().map(drop).with_context(advice)
    }

    /// Whether there was one.
    pub(super) fn forget() -> anyhow::Result<bool> {
        let path = path()?;
        match fs::remove_file(&path) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(false),
            removed => {
                removed.map(|()| true).with_context(|| format!("cannot remove {}", path.display()))
            }
        }
    }

    pub(super) fn is_at(&self, signer: &Uri) -> bool {
        self.signer.parse::<Uri>().is_ok_and(|own| own == *signer)
    }

    pub(crate) fn connect(&self, asked: Option<&Uri>) -> anyhow::Result<Signer> {
        self.check(asked)?;
        Signer::direct(self.signer.parse()?, self.ca.as_deref(), Some(self.token.clone()))
    }

    /// It never falls back to a kubeconfig, which would be somebody else calling.
    pub(crate) fn check(&self, asked: Option<&Uri>) -> anyhow::Result<()> {
        let Self { account, signer, .. } = self;
        let advice = "run `keywright login`, or `keywright logout` to use your kubeconfig";
        if let Some(asked) = asked {
            ensure!(self.is_at(asked), "you are logged in at {signer}, not at {asked}; {advice}");
        }
        ensure!(Timestamp::now() < self.expires_at, "the login of {account} has expired; {advice}");
        Ok(())
    }
}

impl Record for Session {
    const FORMAT: u32 = 1;
}

/// The CLI keeps its other files beside this one.
pub(crate) fn path() -> anyhow::Result<PathBuf> {
    let variable = |name| env::var_os(name).filter(|value| !value.is_empty()).map(PathBuf::from);
    let config = variable("XDG_CONFIG_HOME").or_else(|| Some(env::home_dir()?.join(".config")));
    let path = variable(VARIABLE).or(config.map(|folder| folder.join("keywright/login.json")));
    path.with_context(|| format!("there is no home folder; set {VARIABLE} to a file"))
}

const VARIABLE: &str = "KEYWRIGHT_LOGIN";

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_first_format_opens_and_is_good_only_at_its_signer() {
        let stored = r#"{"format":1,"record":{"account":"ci","signer":"https://keys.example/","ca":null,"namespace":"shop","token":"t","expiresAt":"2026-01-01T00:00:00Z"}}"#;
        let session = Session::decode(stored.as_bytes()).unwrap();
        assert_eq!(*session.encode(), stored.as_bytes());
        assert!(session.is_at(&Uri::from_static("https://keys.example")));
        assert!(!session.is_at(&Uri::from_static("https://keys.example.net")));
        assert!(Session::decode(stored.replacen('1', "2", 1).as_bytes()).is_err());
    }
}
