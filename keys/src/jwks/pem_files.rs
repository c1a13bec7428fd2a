//! One PEM file for each key, for verifiers that read a single key from a file.

use super::{Files, PEM};
use crate::{profile::Entry, sha256_hex};

/// Adds `<kid>.pem` for each entry.
pub(super) fn add(files: &mut Files, entries: &[&Entry]) {
    // A kid that is a name as it stands never has to make way for one that is not.
    let (exact, altered): (Vec<&Entry>, _) = entries.iter().partition(|it| stem(&it.kid) == it.kid);
    for entry in exact.into_iter().chain(altered) {
        let stem = stem(&entry.kid);
        let mut name = format!("{stem}{ENDING}");
        if name == PEM || name.len() > MAX_NAME || files.contains_key(&name) {
            let digest = sha256_hex(entry.kid.as_bytes());
            name = format!("{stem:.200}-{digest:.16}{ENDING}");
        }
        files.extend(entry.public_key.as_ref().map(|key| (name, key.pem())));
    }
}

pub(super) fn is_one(name: &str) -> bool {
    name.ends_with(ENDING) && name != PEM
}

/// The kid, with `_` for each character that a ConfigMap's entry cannot have. A first dot would
/// hide the file.
fn stem(kid: &str) -> String {
    let fits = |at, c: char| c.is_ascii_alphanumeric() || "-_".contains(c) || c == '.' && at > 0;
    kid.char_indices().map(|(at, c)| if fits(at, c) { c } else { '_' }).collect()
}

const ENDING: &str = ".pem";
const MAX_NAME: usize = 253;
