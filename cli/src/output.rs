//! The terminal. What others have written is shown as text, and never steers it.

use std::{
    fs::File,
    io::{self, Read, Write},
    path::Path,
};

use anyhow::{Context, ensure};
use clap::{Args, ValueEnum};
use keywright_keys::{Duration, Timestamp};
use serde::Serialize;
use zeroize::Zeroizing;

pub(crate) use crate::question::confirm;

#[derive(Args, Clone, Copy)]
pub(crate) struct Output {
    /// Print for programs
    #[arg(long, short, value_name = "FORMAT")]
    output: Option<Format>,
}

#[derive(Clone, Copy, ValueEnum)]
enum Format {
    Json,
    Yaml,
}

impl Output {
    pub(crate) fn is_chosen(self) -> bool {
        self.output.is_some()
    }

    /// As [`Output::print`], for JSON whose numbers must stay as they are.
    pub(crate) fn print_json(self, json: &str, text: impl AsRef<str>) -> anyhow::Result<()> {
        match self.output {
            Some(Format::Yaml) => self.print(&serde_json::from_str::<serde_json::Value>(json)?, ""),
            Some(Format::Json) => say(json),
            None => say(text),
        }
    }

    /// Prints `value` in the chosen format, or else `text`.
    pub(crate) fn print(self, value: &impl Serialize, text: impl AsRef<str>) -> anyhow::Result<()> {
        match self.output {
            Some(Format::Json) => say(serde_json::to_string_pretty(value)?),
            Some(Format::Yaml) => say(serde_saphyr::to_string(value)?.trim_end()),
            None => say(text),
        }
    }
}

/// A result, on standard output. A reader that has gone does not change the exit code.
pub(crate) fn say(text: impl AsRef<str>) -> anyhow::Result<()> {
    match writeln!(io::stdout(), "{}", harmless(text.as_ref())) {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => Err(error.into()),
        _ => Ok(()),
    }
}

/// A remark, on standard error.
pub(crate) fn note(text: impl AsRef<str>) {
    let _ = writeln!(io::stderr(), "{}", harmless(text.as_ref()));
}

/// A file, or standard input for `-`.
pub(crate) fn read(path: &Path, limit: usize) -> anyhow::Result<Zeroizing<Vec<u8>>> {
    let name = if path == "-" { "standard input".into() } else { path.display().to_string() };
    let (source, size): (Box<dyn Read>, u64) = if path == "-" {
        (Box::new(io::stdin()), 0)
    } else {
        let file = File::open(path).with_context(|| format!("cannot open {name}"))?;
        let size = file.metadata().map_or(0, |facts| facts.len());
        (Box::new(file), size)
    };
    let too_large = || format!("{name} is over the limit of {limit} bytes");
    ensure!(size <= limit as u64, too_large());
    // A buffer that grows takes twice the room, and leaves copies behind.
    let mut bytes = Zeroizing::new(Vec::with_capacity((size as usize + 1).max(64 * 1024)));
    source
        .take(limit as u64 + 1)
        .read_to_end(&mut bytes)
        .with_context(|| format!("cannot read {name}"))?;
    ensure!(bytes.len() <= limit, too_large());
    Ok(bytes)
}

/// Text as editors and shells save it: UTF-8, or UTF-16 with its byte-order mark.
pub(crate) fn decode(bytes: &[u8]) -> anyhow::Result<String> {
    let utf16 = |rest: &[u8], unit: fn([u8; 2]) -> u16| {
        String::from_utf16(&rest.as_chunks().0.iter().copied().map(unit).collect::<Vec<_>>()).ok()
    };
    let text = match bytes {
        [0xFF, 0xFE, rest @ ..] => utf16(rest, u16::from_le_bytes),
        [0xFE, 0xFF, rest @ ..] => utf16(rest, u16::from_be_bytes),
        [0xEF, 0xBB, 0xBF, rest @ ..] | rest => String::from_utf8(rest.to_vec()).ok(),
    };
    text.filter(|text| !text.contains('\0')).context("it is not UTF-8 text; save it as UTF-8")
}

/// Columns, as kubectl prints them.
pub(crate) fn table(header: &[&str], rows: &[Vec<String>]) -> String {
    let header: Vec<String> = header.iter().map(ToString::to_string).collect();
    let lines = || [&header].into_iter().chain(rows);
    let width = |column: usize| {
        lines()
            .filter_map(|cells| cells.get(column))
            .map(|cell| cell.chars().count())
            .max()
            .unwrap_or(0)
    };
    let widths: Vec<usize> = (0..header.len()).map(width).collect();
    let line = |cells: &Vec<String>| {
        cells
            .iter()
            .zip(&widths)
            .map(|(cell, width)| format!("{:width$}   ", cell.replace('\n', " ")))
            .collect::<String>()
    };
    lines().map(|cells| line(cells).trim_end().to_owned()).collect::<Vec<_>>().join("\n")
}

/// `in 2h5m` or `3d ago`, in at most two units.
pub(crate) fn relative(at: Timestamp, now: Timestamp) -> String {
    let seconds = at.duration_since(now).as_millis().unsigned_abs().div_ceil(1000) as u64;
    let unit = [(86_400, 3600), (3600, 60)]
        .into_iter()
        .find(|(least, _)| seconds >= *least)
        .map_or(1, |(_, unit)| unit);
    let span = Duration::seconds((seconds + unit / 2) / unit * unit);
    if at > now { format!("in {span}") } else { format!("{span} ago") }
}

/// The escapes are also JSON's and YAML's, so those stay valid.
pub(crate) fn harmless(text: &str) -> String {
    let steers = |c: char| {
        c != '\n' && c.is_control()
            || matches!(c, '\u{202A}'..='\u{202E}' | '\u{2066}'..='\u{2069}')
    };
    text.chars()
        .map(|c| if steers(c) { format!("\\u{:04x}", u32::from(c)) } else { c.to_string() })
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn times_are_rounded_to_two_units() {
        let now = Timestamp::UNIX_EPOCH + Duration::days(100);
        assert_eq!(relative(now + Duration::seconds(90 * 86_400 - 2), now), "in 90d");
        assert_eq!(relative(now - Duration::seconds(3725), now), "1h2m ago");
    }

    #[test]
    fn escape_sequences_are_shown_and_not_obeyed() {
        assert_eq!(harmless("a\u{1b}[2J\u{9b}\n"), "a\\u001b[2J\\u009b\n");
    }
}
