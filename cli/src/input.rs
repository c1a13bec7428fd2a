//! Tokens and names, as people type, paste and pipe them.

use anyhow::Context;
use keywright_keys::KeyId;

use crate::{connection, output};

/// The token in an argument, or else on standard input.
pub(crate) fn token(argument: Option<&String>) -> anyhow::Result<String> {
    Ok(pasted(&or_stdin(argument)?))
}

/// A token as it is pasted: perhaps in quotes, after `Bearer`, or wrapped over lines.
pub(crate) fn pasted(text: &str) -> String {
    let is_label =
        |word: &&str| ["bearer", "authorization:"].contains(&word.to_lowercase().as_str());
    text.trim().trim_matches(['"', '\'']).split_whitespace().skip_while(is_label).collect()
}

pub(crate) fn or_stdin(argument: Option<&String>) -> anyhow::Result<String> {
    match argument.filter(|text| *text != "-") {
        Some(text) => Ok(text.clone()),
        None => output::decode(&output::read("-".as_ref(), 256 * 1024)?).context("standard input"),
    }
}

pub(crate) fn name_or_key_id(text: &str) -> Result<String, String> {
    match text.contains(':') {
        true => text
            .parse::<KeyId>()
            .map(|key_id| key_id.to_string())
            .map_err(|problem| problem.to_string()),
        false => connection::name(text),
    }
}
