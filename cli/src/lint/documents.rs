//! The objects in files and folders.

use std::{
    fs,
    path::{Path, PathBuf},
};

use anyhow::{Context, ensure};
use serde_json::Value;

use crate::output;

pub(super) struct Document {
    pub file: String,
    pub value: Value,
}

impl Document {
    pub(super) fn kind(&self) -> &str {
        self.value["kind"].as_str().unwrap_or_default()
    }
}

/// A file's objects, or why it cannot be parsed.
type Parsed = Result<Vec<Value>, String>;

pub(super) fn read(paths: &[PathBuf]) -> anyhow::Result<Vec<(String, Parsed)>> {
    let mut files = Vec::new();
    for path in paths {
        let before = files.len();
        if path.is_dir() {
            walk(path, &mut files).with_context(|| format!("cannot read {}", path.display()))?;
        } else {
            files.push(path.clone());
        }
        ensure!(files.len() > before, "{} has no .yaml, .yml or .json files", path.display());
    }
    files
        .iter()
        .map(|file| Ok((file.display().to_string(), parse(&output::read(file, MAX_BYTES)?))))
        .collect()
}

/// Hidden folders and links to folders are left out.
fn walk(folder: &Path, files: &mut Vec<PathBuf>) -> std::io::Result<()> {
    let mut entries = fs::read_dir(folder)?.collect::<Result<Vec<_>, _>>()?;
    entries.sort_by_key(fs::DirEntry::path);
    for entry in
        entries.iter().filter(|entry| !entry.file_name().to_string_lossy().starts_with('.'))
    {
        let path = entry.path();
        if entry.file_type()?.is_dir() {
            walk(&path, files)?;
        } else if path.extension().is_some_and(|extension| {
            ["yaml", "yml", "json"].iter().any(|known| extension.eq_ignore_ascii_case(known))
        }) {
            files.push(path);
        }
    }
    Ok(())
}

fn parse(bytes: &[u8]) -> Parsed {
    let text = output::decode(bytes).map_err(|error| error.to_string())?;
    let as_json =
        || serde_json::Deserializer::from_str(&text).into_iter().collect::<Result<Vec<Value>, _>>();
    // The error is given without its excerpt, which may be of a Secret.
    let values = as_json()
        .or_else(|_| serde_saphyr::from_multiple_with_options::<Value>(&text, yaml_options()))
        .map_err(|error| {
            let message = error
                .without_snippet()
                .to_string()
                .replace(", set DuplicateKeyPolicy in Options if acceptable", "");
            let hint = if text.contains('\u{a0}') {
                "; the file has non-breaking spaces, so replace those first"
            } else {
                ""
            };
            format!("{message}{hint}")
        })?;
    let unpacked = values.into_iter().flat_map(|mut value| {
        let is_list = value["kind"].as_str().is_some_and(|kind| kind.ends_with("List"));
        let items = if is_list { value["items"].as_array_mut() } else { value.as_array_mut() };
        items.map(std::mem::take).unwrap_or_else(|| vec![value])
    });
    Ok(unpacked.filter(Value::is_object).collect())
}

/// Room for a whole cluster's manifests, read as kubectl reads them. Aliases stay bounded.
fn yaml_options() -> serde_saphyr::Options {
    serde_saphyr::options! {
        budget: serde_saphyr::budget! {
            max_documents: 100_000,
            max_events: 20_000_000,
            max_nodes: 10_000_000,
            enforce_alias_anchor_ratio: false,
        },
        legacy_octal_numbers: true,
    }
}

const MAX_BYTES: usize = 32 << 20;
