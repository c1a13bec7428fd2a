//! A password comes from a file, a pipe or a prompt. No flag takes one, since others can read flags.

use std::{
    io::{self, IsTerminal},
    path::{Path, PathBuf},
};

use anyhow::{Context, ensure};
use clap::Args;
use keywright_keyfile::Password;
use zeroize::Zeroizing;

use crate::output;

#[derive(Args)]
pub(super) struct Source {
    /// The file that holds the password [default: a prompt, or standard input]
    #[arg(long, value_name = "FILE")]
    password_file: Option<PathBuf>,
}

impl Source {
    /// The password, after SASLprep.
    pub(super) fn read(&self) -> anyhow::Result<Zeroizing<String>> {
        if self.is_typed() {
            return ask("Password: ");
        }
        let path = self.password_file.as_deref().unwrap_or(Path::new("-"));
        let password = Password::new(&output::read(path, 4 * MAX_CHARACTERS + 8)?);
        let line = str::from_utf8(password.line());
        prepare(line.ok().context("the password is not UTF-8 text; save it as UTF-8")?)
    }

    /// The same, for a new one.
    pub(super) fn choose(&self) -> anyhow::Result<Zeroizing<String>> {
        let password = self.read()?;
        ensure!(
            (MIN_CHARACTERS..=MAX_CHARACTERS).contains(&password.chars().count()),
            "the password must have {MIN_CHARACTERS} to {MAX_CHARACTERS} characters; \
             `openssl rand -base64 24` makes a good one"
        );
        ensure!(!self.is_typed() || ask("Again: ")? == password, "the two passwords differ");
        Ok(password)
    }

    fn is_typed(&self) -> bool {
        self.password_file.as_ref().is_none_or(|path| path == "-") && io::stdin().is_terminal()
    }
}

fn ask(prompt: &str) -> anyhow::Result<Zeroizing<String>> {
    prepare(&Zeroizing::new(
        rpassword::prompt_password(prompt).context("cannot read the password")?,
    ))
}

fn prepare(password: &str) -> anyhow::Result<Zeroizing<String>> {
    // The library's error would show the character.
    let prepared = stringprep::saslprep(password).ok().context(
        "the password has a character that SCRAM rules out, such as a line break, a tab or an \
         emoji; give one line of letters, digits and punctuation",
    )?;
    ensure!(
        !prepared.is_empty(),
        "the password is empty; type it, pipe it or pass --password-file"
    );
    Ok(Zeroizing::new(prepared.into_owned()))
}

const MIN_CHARACTERS: usize = 12;
const MAX_CHARACTERS: usize = 1024;
