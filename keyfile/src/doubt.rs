//! Tells when the bytes of a secret's file are likely not the secret. They are never changed for
//! that: if they are what signed the old tokens, a change would break those.

use keywright_keys::{Problem, Reason};

use crate::{mismatch, text};

/// Refuses what anyone can download, since anyone could then sign.
pub(crate) fn refuse_public(file: &[u8]) -> Result<(), Problem> {
    let mut text = text::decode(file);
    text.make_ascii_lowercase();
    let starts = |start: &&str| text.trim_start().starts_with(*start);
    let what = if starts(&"{") && text.contains(r#""jwks_uri""#) {
        "an OpenID discovery document"
    } else if ["<!doctype", "<html", "<?xml"].iter().any(starts) {
        "a web page or an XML document"
    } else {
        return Ok(());
    };
    Err(mismatch(format!("this is {what}, and no key or secret; give the file with the key")))
}

/// The warning for `secret`, which was read from `file`.
pub(crate) fn about(file: &[u8], secret: &[u8]) -> Option<Problem> {
    let text = text::decode(secret);
    // Random bytes are what they seem, and so is an AES key that was decoded.
    if text.contains(char::REPLACEMENT_CHARACTER) || !file.starts_with(secret) {
        let has_line_end = file == secret && is_bytes_and_a_line_end(secret);
        return has_line_end.then(|| warning(&[LINE_END]));
    }
    let line = text.trim();
    let found = [
        encoding(secret),
        text.ends_with(['\r', '\n']).then_some(LINE_END),
        (text.trim_end_matches(['\r', '\n']) != line || line.contains(is_invisible))
            .then_some(SPACE),
        spelling(line),
    ];
    let found: Vec<_> = found.into_iter().flatten().collect();
    (!found.is_empty()).then(|| warning(&found))
}

/// What the file has, and how to get the secret without it.
type Finding = (&'static str, &'static str);

fn warning(found: &[Finding]) -> Problem {
    let (has, fixes): (Vec<_>, Vec<_>) = found.iter().copied().unzip();
    let message = format!(
        "the secret {}, and is taken byte for byte; if your application signs with other bytes, \
         {}, and import it again",
        has.join(" and "),
        fixes.join(", then ")
    );
    Problem::new(Reason::SecretInDoubt, message)
}

fn encoding(secret: &[u8]) -> Option<Finding> {
    Some(match secret {
        [0xff, 0xfe, ..] | [0xfe, 0xff, ..] => (
            "is UTF-16 with a byte-order mark (as from PowerShell)",
            "convert it with `iconv -f UTF-16 -t UTF-8 FILE`",
        ),
        [1..=0x7f, 0, 1..=0x7f, 0, ..] => {
            ("is UTF-16", "convert it with `iconv -f UTF-16LE -t UTF-8 FILE`")
        }
        [0, 1..=0x7f, 0, 1..=0x7f, ..] => {
            ("is UTF-16", "convert it with `iconv -f UTF-16BE -t UTF-8 FILE`")
        }
        [0xef, 0xbb, 0xbf, ..] => {
            ("starts with a byte-order mark", "cut that off with `tail -c +4 FILE`")
        }
        _ => return None,
    })
}

fn spelling(line: &str) -> Option<Finding> {
    let is_quoted = |quote: &[char; 2]| {
        line.len() > 1 && line.starts_with(quote[0]) && line.ends_with(quote[1])
    };
    let is_base64 =
        line.ends_with('=') || line.contains(['+', '/']) && line.len().is_multiple_of(4);
    Some(
        if line.starts_with(['{', '['])
            && serde_json::from_str::<serde::de::IgnoredAny>(line).is_ok()
        {
            ("is a JSON document", "take the value out with `jq -j .NAME FILE`")
        } else if is_assignment(line) {
            ("looks like NAME=VALUE or name: value", "keep only the value")
        } else if [['"'; 2], ['\''; 2], ['“', '”']].iter().any(is_quoted) {
            ("is in quotes", "remove them")
        } else if line.starts_with("eyJ") && line.matches('.').count() == 2 {
            ("looks like a token", "give the secret that signed it")
        } else if line.starts_with("base64:") {
            ("starts with base64:", "decode the rest with `cut -c8- FILE | base64 -d`")
        } else if !line.is_empty() && text::hex(line).is_some() {
            ("looks like hex", "decode it with `tr a-f A-F <FILE | basenc --base16 -d`")
        } else if is_base64 && text::base64(line).is_some() {
            ("looks like base64", "decode it with `tr _- /+ <FILE | base64 -d`")
        } else if line.contains('\n') {
            ("has several lines", "keep only the secret's")
        } else {
            return None;
        },
    )
}

fn is_assignment(line: &str) -> bool {
    let line = line.strip_prefix("export ").unwrap_or(line);
    let is_name = |name: &str| {
        (2..=64).contains(&name.len())
            && name.chars().all(|c| c.is_ascii_alphanumeric() || "_.-".contains(c))
    };
    let parts = line.split_once('=').into_iter().chain(line.split_once(": "));
    parts.into_iter().any(|(name, value)| is_name(name.trim()) && value.len() >= 8)
}

/// A usual length, and then what `echo` adds.
fn is_bytes_and_a_line_end(secret: &[u8]) -> bool {
    matches!(secret.split_at(secret.len() / 16 * 16), (_, b"\n" | b"\r\n"))
}

fn is_invisible(c: char) -> bool {
    matches!(c, '\0' | '\u{a0}' | '\u{200b}'..='\u{200f}')
}

const LINE_END: Finding =
    ("ends with a newline", "remove it with `printf %s \"$(tr -d '\\r' <FILE)\"`");
const SPACE: Finding = ("has white space at an end, or an invisible character", "remove that");
