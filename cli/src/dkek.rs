//! `keywright dkek`. It talks to a card in this machine, and never to a cluster.

use std::{
    io::{self, IsTerminal},
    path::{Path, PathBuf},
};

use anyhow::{Context, bail, ensure};
use clap::{Args, Subcommand};
use keywright_devices::smartcardhsm::dkek::{self, Keeper, Share, Status};
use keywright_keyfile::Password;
use keywright_keys::quoted;
use serde::Serialize;
use zeroize::Zeroizing;

use crate::{
    Exit,
    output::{self, Output},
};

#[derive(Args)]
pub struct Options {
    #[command(subcommand)]
    action: Action,
    /// The serial number of the card, where there are several
    #[arg(long, global = true)]
    serial: Option<String>,
}

#[derive(Subcommand)]
enum Action {
    /// Show each card's DKEK and its check value
    Status(Output),
    /// Give a newly initialised card all shares of its DKEK
    Import(Import),
}

#[derive(Args)]
struct Import {
    /// The files that sc-hsm-tool --create-dkek-share made
    #[arg(required = true, value_name = "SHARE_FILE")]
    files: Vec<PathBuf>,
    /// The file with a share's password, once for each share and in their order [default: ask]
    #[arg(long, value_name = "FILE")]
    password_file: Vec<PathBuf>,
    /// Send nothing unless the shares give this check value, such as another card's
    #[arg(long, value_name = "HEX")]
    check_value: Option<String>,
    /// Go on after an interruption, leaving out as many files as the card has shares
    #[arg(long)]
    resume: bool,
    /// Do not ask before sending
    #[arg(long, short)]
    yes: bool,
}

pub(crate) fn run(options: Options) -> anyhow::Result<Exit> {
    let mut cards = dkek::cards()?;
    let serials: Vec<_> = cards.iter().map(|card| quoted(card.serial())).collect();
    ensure!(!cards.is_empty(), "pcscd has no SmartCard-HSM; plug one in");
    if let Some(serial) = &options.serial {
        cards.retain(|card| card.serial() == serial);
    }
    match (options.action, &cards[..]) {
        (Action::Status(output), [_, ..]) => status(output, &cards),
        (Action::Import(import), [card]) => import.run(&**card),
        _ => bail!("give --serial with one of {}", serials.join(", ")),
    }
}

fn status(output: Output, cards: &[Box<dyn Keeper>]) -> anyhow::Result<Exit> {
    #[derive(Serialize)]
    struct Line<'a> {
        serial: &'a str,
        #[serde(flatten)]
        status: Status,
    }
    let (mut lines, mut rows) = (Vec::new(), Vec::new());
    for card in cards {
        let status = card.status()?;
        rows.push(vec![card.serial().into(), describe(&status)]);
        lines.push(Line { serial: card.serial(), status });
    }
    output.print(&lines, output::table(&["SERIAL", "DKEK"], &rows))?;
    Ok(Exit::Yes)
}

impl Import {
    fn run(&self, card: &dyn Keeper) -> anyhow::Result<Exit> {
        ensure!(
            self.password_file.len() == self.files.len()
                || self.password_file.is_empty() && io::stdin().is_terminal(),
            "give --password-file once for each share, or none and a terminal"
        );
        let open = |(index, path): (usize, &PathBuf)| {
            let file = output::read(path, Share::FILE_LENGTH)?;
            let password = password(path, self.password_file.get(index))?;
            let spellings = Password::new(&password).spellings();
            let mut others = spellings.iter().filter(|spelling| **spelling != password);
            let respelled = |error| others.find_map(|it| Share::open(&file, it).ok()).ok_or(error);
            Share::open(&file, &password)
                .or_else(respelled)
                .with_context(|| path.display().to_string())
        };
        let shares: Vec<_> = self.files.iter().enumerate().map(open).collect::<Result<_, _>>()?;
        let (serial, before) = (card.serial(), card.status()?);
        let plan = dkek::plan(&before, &shares, self.check_value.as_deref(), self.resume)?;
        let outcome = describe(&plan.outcome);
        if !plan.send.is_empty() {
            let question = format!(
                "The DKEK of {serial} will be: {outcome}. Only erasing the card undoes it. Send?"
            );
            if !output::confirm(&question, self.yes)? {
                return Ok(Exit::No);
            }
            let after = card.import(&before, plan.send)?;
            ensure!(
                after == plan.outcome,
                "the card's DKEK is \"{}\", and should be \"{outcome}\"; make no keys on it, and \
                 initialise it again",
                describe(&after)
            );
        }
        output::say(format!("{serial}: {outcome}"))?;
        Ok(Exit::Yes)
    }
}

/// A password file's last line break is the editor's.
fn password(share: &Path, file: Option<&PathBuf>) -> anyhow::Result<Zeroizing<Vec<u8>>> {
    let Some(file) = file else {
        let prompt = format!("Password of {}: ", quoted(&share.to_string_lossy()));
        return Ok(rpassword::prompt_password(prompt)?.into_bytes().into());
    };
    let bytes = output::read(file, 4096)?;
    let line = bytes.strip_suffix(b"\r\n").or(bytes.strip_suffix(b"\n")).unwrap_or(&bytes);
    Ok(line.to_vec().into())
}

fn describe(status: &Status) -> String {
    match status {
        Status::None => "none, so no backups".into(),
        Status::Incomplete { shares, missing } => format!("{missing} of {shares} shares missing"),
        Status::Complete { check_value, .. } => format!("complete, check value {check_value}"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_shares_password_file_may_have_4_kib() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let read = |length| {
            file.as_file().set_len(length).unwrap();
            password("share".as_ref(), Some(&file.path().into())).map(|it| it.len())
        };
        assert_eq!(read(4096).unwrap(), 4096);
        assert!(read(4097).unwrap_err().to_string().contains("over the limit of 4096 bytes"));
    }
}
