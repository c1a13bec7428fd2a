//! `rewrap`. Each line of the output is the same line of the input, so a ciphertext that cannot be
//! moved is never lost.

use std::{
    collections::BTreeMap,
    fs::File,
    io::{self, BufRead, BufReader, Read, Write},
    os::unix::fs::{MetadataExt, fchown},
    path::{Path, PathBuf},
    time::{Duration, Instant},
};

use anyhow::{Context, ensure};
use clap::Args;
use futures::{StreamExt, stream};
use keywright_client::{Encrypted, Error, Key};

use super::Which;
use crate::{
    Connection, Exit, file::Target, output::note, signer::OWN_TOKEN_LIFETIME,
    use_keys::is_about_ciphertext,
};

#[derive(Args)]
#[group(skip)]
pub struct Options {
    /// Replace each file, whole or not at all, and print nothing
    #[arg(long, requires = "files")]
    in_place: bool,
    /// The text that the ciphertexts are bound to. It is needed under requireAAD, and for those that start with vault:
    #[arg(long)]
    aad: Option<String>,
    /// Move them to this KeyObject of the same namespace
    #[arg(long, value_name = "NAME", value_parser = crate::connection::name)]
    to: Option<String>,
    #[command(flatten)]
    which: Which,
    /// Files with a ciphertext on each line [default: standard input]
    #[arg(help_heading = "Arguments")]
    files: Vec<PathBuf>,
}

pub(super) async fn run(connection: &Connection, options: Options) -> anyhow::Result<Exit> {
    let key = options.which.open(connection).await?;
    let mut work = Work {
        connection,
        options: &options,
        key,
        opened_at: Instant::now(),
        moved: BTreeMap::new(),
        kept: 0,
    };
    let standard_input = [PathBuf::from("-")];
    let files = if options.files.is_empty() { &standard_input[..] } else { &options.files };
    for path in files {
        let done = match options.in_place {
            true => work.replace(path).await,
            false => work.copy(path, &mut io::stdout()).await,
        };
        done.with_context(|| format!("{} was not rewrapped to its end", shown(path)))?;
    }
    for (key_id, count) in &work.moved {
        note(format!("Rewrapped {count} to {key_id}."));
    }
    note(format!("Left {} as they were.", work.kept));
    Ok(Exit::from_answer(work.kept == 0))
}

struct Work<'a> {
    connection: &'a Connection,
    options: &'a Options,
    key: Key,
    opened_at: Instant,
    /// How many have gone to each version, by its Key ID.
    moved: BTreeMap<String, u64>,
    kept: u64,
}

impl Work<'_> {
    async fn replace(&mut self, path: &Path) -> anyhow::Result<()> {
        ensure!(path != "-", "--in-place needs a file");
        let (target, before) = (Target::new(path)?, path.metadata()?);
        let mut draft = target.draft()?;
        fchown(draft.as_file(), Some(before.uid()), Some(before.gid()))
            .context("it would get another owner or group; run this as its owner")?;
        draft.as_file().set_permissions(before.permissions())?;
        self.copy(path, &mut draft).await?;
        let after = path.metadata()?;
        ensure!(
            (after.len(), after.modified().ok()) == (before.len(), before.modified().ok()),
            "it has changed meanwhile; stop what writes to it, and run this again"
        );
        target.finish(draft)
    }

    async fn copy(&mut self, path: &Path, out: &mut impl Write) -> anyhow::Result<()> {
        let source: Box<dyn Read> =
            if path == "-" { Box::new(io::stdin()) } else { Box::new(File::open(path)?) };
        let (mut source, mut number) = (BufReader::with_capacity(64 * 1024, source), 0);
        loop {
            let lines = lines_at_hand(&mut source)?;
            if lines.is_empty() {
                return Ok(());
            }
            if self.opened_at.elapsed() > Duration::from(OWN_TOKEN_LIFETIME) / 2 {
                self.key = self.options.which.open(self.connection).await?;
                self.opened_at = Instant::now();
            }
            let (key, aad) = (&self.key, self.options.aad.as_ref().map(String::as_bytes));
            let to = self.options.to.as_deref();
            let results =
                stream::iter(&lines).map(|line| rewrap(key, line, aad, to)).buffered(AT_ONCE);
            let (mut results, mut text) = (results.zip(stream::iter(&lines)), Vec::new());
            while let Some((result, line)) = results.next().await {
                number += 1;
                match result {
                    Ok(Some(new)) => {
                        *self.moved.entry(new.key_id).or_default() += 1;
                        text.extend(new.ciphertext.as_bytes());
                    }
                    Ok(None) => text.extend(line),
                    Err(error) if error.kind().is_some_and(is_about_ciphertext) => {
                        self.kept += 1;
                        note(format!("{}:{number}: {error}", shown(path)));
                        text.extend(line);
                    }
                    Err(error) => return Err(error).with_context(|| format!("line {number}")),
                }
            }
            out.write_all(&text).and_then(|()| out.flush())?;
        }
    }
}

/// Waits for one line, and adds those that have come with it. A slow pipe so gets each answer at once.
fn lines_at_hand(source: &mut BufReader<impl Read>) -> anyhow::Result<Vec<Vec<u8>>> {
    let mut lines = Vec::new();
    while lines.is_empty() || source.buffer().contains(&b'\n') {
        let mut line = Vec::new();
        if source.by_ref().take(MAX_LINE_BYTES + 1).read_until(b'\n', &mut line)? == 0 {
            break;
        }
        ensure!(line.len() as u64 <= MAX_LINE_BYTES, "a line is over {MAX_LINE_BYTES} bytes");
        ensure!(!line.contains(&0), "it is not UTF-8 text; save it as UTF-8");
        lines.push(line);
    }
    Ok(lines)
}

/// Keeps the white space, quotes and byte-order mark around the ciphertext. `None` for a blank line.
async fn rewrap(
    key: &Key,
    line: &[u8],
    aad: Option<&[u8]>,
    to: Option<&str>,
) -> Result<Option<Encrypted>, Error> {
    let line = String::from_utf8_lossy(line);
    let is_margin = |c: char| c.is_whitespace() || c == '\u{FEFF}' || c == '"';
    let ciphertext = line.trim_matches(is_margin);
    if ciphertext.is_empty() {
        return Ok(None);
    }
    let mut new = match to {
        Some(other) => key.rewrap_to(other, ciphertext, aad).await?,
        None => key.rewrap(ciphertext, aad).await?,
    };
    new.ciphertext = line.replacen(ciphertext, &new.ciphertext, 1);
    Ok(Some(new))
}

fn shown(path: &Path) -> String {
    if path == "-" { "standard input".into() } else { path.display().to_string() }
}

const AT_ONCE: usize = 8;
/// The ciphertext of 10 MiB, with room for its `aad`.
const MAX_LINE_BYTES: u64 = 14 << 20;
