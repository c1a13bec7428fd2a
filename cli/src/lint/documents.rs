//! The objects in files and folders.

use std::{
    fs,
    path::{Path, PathBuf},
};

use anyhow::{Context, ensure};
use serde::Deserialize;
use serde_json::value::RawValue;
use serde_saphyr::{Error, UserMessageFormatter, budget::BudgetBreach};

use super::compact::Compact;
use crate::output;

/// An object, as JSON text until its turn comes.
pub(super) struct Document {
    pub api_version: String,
    pub kind: String,
    pub json: Box<RawValue>,
}

/// A file's objects, or why it cannot be parsed.
type Parsed = Result<Vec<Document>, String>;

/// Takes an apiVersion and a kind.
type Filter<'a> = &'a dyn Fn(&str, &str) -> bool;

pub(super) fn read(
    paths: &[PathBuf],
    is_wanted: Filter<'_>,
) -> anyhow::Result<Vec<(String, Parsed)>> {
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
        .map(|file| {
            Ok((file.display().to_string(), parse(&output::read(file, MAX_BYTES)?, is_wanted)))
        })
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

fn parse(bytes: &[u8], is_wanted: Filter<'_>) -> Parsed {
    let text = output::decode(bytes).map_err(|error| error.to_string())?;
    let as_json: Result<Vec<Compact>, _> =
        serde_json::Deserializer::from_str(&text).into_iter().collect();
    let all = as_json
        .or_else(|_| serde_saphyr::from_multiple_with_options(&text, yaml_options()))
        .map_err(|error| explain(error.without_snippet(), &text))?;
    drop(text);
    let mut documents = Vec::new();
    for Compact(json) in &all {
        let whole: &RawValue = serde_json::from_slice(json).map_err(|error| error.to_string())?;
        let list = match Head::of(whole)? {
            Some(Head { kind, items, .. }) => items.filter(|_| word(kind).ends_with("List")),
            None => Some(whole),
        };
        let items = list.and_then(|list| serde_json::from_str::<Vec<&RawValue>>(list.get()).ok());
        for json in items.unwrap_or_else(|| vec![whole]) {
            let Some(head) = Head::of(json)? else { continue };
            let (api_version, kind) = (word(head.api_version), word(head.kind));
            if is_wanted(&api_version, &kind) {
                documents.push(Document { api_version, kind, json: json.to_owned() });
            }
        }
    }
    Ok(documents)
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Head<'a> {
    #[serde(borrow)]
    api_version: Option<&'a RawValue>,
    #[serde(borrow)]
    kind: Option<&'a RawValue>,
    #[serde(borrow)]
    items: Option<&'a RawValue>,
}

impl<'a> Head<'a> {
    /// `None` for what is no mapping.
    fn of(json: &'a RawValue) -> Result<Option<Self>, String> {
        let head = json.get().starts_with('{').then(|| serde_json::from_str(json.get()));
        head.transpose().map_err(|_| "an object has apiVersion, kind or items twice".into())
    }
}

fn word(json: Option<&RawValue>) -> String {
    json.and_then(|json| serde_json::from_str(json.get()).ok()).unwrap_or_default()
}

/// The error comes without its excerpt, which may be of a Secret.
fn explain(error: &Error, text: &str) -> String {
    let line = error.location().map(|at| format!(" at line {}", at.line())).unwrap_or_default();
    let excess = match error {
        Error::Budget { breach: BudgetBreach::Depth { .. }, .. } => {
            return format!("it is nested over {MAX_DEPTH} levels deep{line}; flatten it");
        }
        Error::Budget { breach: BudgetBreach::Documents { .. }, .. } => {
            format!("over {MAX_DOCUMENTS} documents")
        }
        Error::Budget {
            breach: BudgetBreach::Nodes { .. } | BudgetBreach::Events { .. }, ..
        } => {
            format!("over {MAX_NODES} nodes")
        }
        Error::Budget { .. }
        | Error::AliasReplayLimitExceeded { .. }
        | Error::AliasExpansionLimitExceeded { .. }
        | Error::AliasReplayStackDepthExceeded { .. } => {
            "too many anchors, aliases or merges".into()
        }
        Error::AliasError { .. } => {
            return format!(
                "an alias{line} expands to too much, or to what does not fit there; write it out"
            );
        }
        other => {
            let message = other.render_with_formatter(&UserMessageFormatter);
            return match text.contains('\u{a0}') {
                true => message + "; the file has non-breaking spaces, so replace those first",
                false => message,
            };
        }
    };
    format!("it has {excess}{line}; split it into several files")
}

/// Room for a whole cluster's manifests, read as kubectl reads them. Aliases stay bounded.
fn yaml_options() -> serde_saphyr::Options {
    serde_saphyr::options! {
        budget: serde_saphyr::budget! {
            max_depth: MAX_DEPTH,
            max_documents: MAX_DOCUMENTS,
            max_events: 2 * MAX_NODES,
            max_nodes: MAX_NODES,
            enforce_alias_anchor_ratio: false,
        },
        legacy_octal_numbers: true,
    }
}

const MAX_BYTES: usize = 32 << 20;
const MAX_DEPTH: usize = 64;
const MAX_DOCUMENTS: usize = 100_000;
const MAX_NODES: usize = 10_000_000;
