//! Exported symmetric keys as text, for libraries that take a secret and a list of others.

use std::cmp::Reverse;

use base64::{
    Engine,
    engine::general_purpose::{STANDARD, URL_SAFE},
};
use keywright_crds::ExportEncoding;
use keywright_keys::{
    ledger::{Handle, Version},
    lifecycle::Offer,
};
use zeroize::Zeroizing;

use crate::text::Bytes;

/// `<name>.keys` for each symmetric key: the active version, and then the rest, newest first. A key
/// with no active version has no list, since a reader would sign with its first line.
pub(crate) fn lists(offer: &Offer<'_>, encoding: ExportEncoding) -> Vec<(String, Bytes)> {
    let is_listed =
        |version: &&Version| encoding != ExportEncoding::Raw && version.algorithm().is_symmetric();
    let list = |active: &Version| {
        let all = offer.listed.iter().map(|(version, _)| *version).filter(is_listed);
        let mut versions: Vec<_> = all.filter(|other| other.key.name == active.key.name).collect();
        versions.sort_by_key(|version| {
            let key = &version.key;
            (key.id != active.key.id, Reverse((version.created_at, key.number)), &key.id)
        });
        versions.dedup_by_key(|version| &version.key.id);
        let lines = versions
            .iter()
            .filter_map(|version| Some(spell(version, version.material.handle()?, encoding)));
        let lines: Zeroizing<Vec<Vec<u8>>> = Zeroizing::new(lines.collect());
        let parts: Vec<&[u8]> = lines.iter().flat_map(|line| [line.as_slice(), b"\n"]).collect();
        (format!("{}.keys", active.key.name), Zeroizing::new(parts.concat()))
    };
    offer.active.iter().map(|(version, _)| *version).filter(is_listed).map(list).collect()
}

/// One version's secret. Base64 is padded, as Fernet demands.
pub(crate) fn spell(version: &Version, secret: &Handle, encoding: ExportEncoding) -> Vec<u8> {
    spell_bytes(secret.expose(), version.key.imported, encoding)
}

/// A `<name>.keys` without the lines that spell one of these secrets, in whatever encoding.
pub fn without_secrets(list: &[u8], secrets: &[Zeroizing<Vec<u8>>]) -> Vec<u8> {
    use ExportEncoding::{Base64, Base64Url, Hex, Text};
    let spellings = secrets.iter().flat_map(|secret| {
        [Hex, Base64, Base64Url, Text].map(|encoding| spell_bytes(secret, true, encoding))
    });
    let spellings: Zeroizing<Vec<Vec<u8>>> = Zeroizing::new(spellings.collect());
    let lines = list.split_inclusive(|byte| *byte == b'\n');
    let stays = |line: &&[u8]| spellings.iter().all(|it| line.strip_suffix(b"\n") != Some(it));
    lines.filter(stays).collect::<Vec<_>>().concat()
}

fn spell_bytes(bytes: &[u8], is_imported: bool, encoding: ExportEncoding) -> Vec<u8> {
    match (encoding, as_line(bytes).filter(|_| is_imported)) {
        (ExportEncoding::Raw, _) => bytes.to_vec(),
        (ExportEncoding::Hex, _) => {
            let digit = |half: u8| b"0123456789abcdef"[usize::from(half)];
            bytes.iter().flat_map(|byte| [digit(byte >> 4), digit(byte & 15)]).collect()
        }
        (ExportEncoding::Base64, _) => STANDARD.encode(bytes).into_bytes(),
        (ExportEncoding::Text, Some(line)) => line.into(),
        (ExportEncoding::Base64Url | ExportEncoding::Text, _) => {
            URL_SAFE.encode(bytes).into_bytes()
        }
    }
}

/// The secret without its line end, if it is one line of text.
fn as_line(bytes: &[u8]) -> Option<&str> {
    let line = str::from_utf8(bytes).ok()?.trim_end_matches(['\r', '\n']);
    let is_plain = |c: char| c == ' ' || !c.is_control() && !c.is_whitespace();
    (!line.is_empty() && line.chars().all(is_plain)).then_some(line)
}
