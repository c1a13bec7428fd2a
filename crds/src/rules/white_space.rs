//! Finds text that is not what it looks like in a manifest, such as the line end of YAML's `>`.

use keywright_keys::{Problem, Reason, quoted};
use serde::Serialize;
use serde_json::{Value, json};

/// A warning for each text of a spec that has white space at an end, or a character that nobody sees.
pub fn stray_white_space(spec: &impl Serialize) -> Vec<Problem> {
    let mut found = Vec::new();
    search(&json!(spec), "spec", &mut found);
    found
}

fn search(value: &Value, path: &str, found: &mut Vec<Problem>) {
    match value {
        Value::Object(fields) => {
            for (name, value) in fields.iter().filter(|(name, _)| !TRIMMED.contains(&name.as_str()))
            {
                search(value, &format!("{path}.{}", name.escape_debug()), found);
            }
        }
        Value::Array(items) => {
            for (index, item) in items.iter().enumerate() {
                search(item, &format!("{path}[{index}]"), found);
            }
        }
        Value::String(text) if is_stray(text) && found.len() < MAX_WARNINGS => {
            let message = format!(
                "{} has white space or an invisible character, which counts as part of it; take \
                 that out, and in YAML write >- in place of > or |",
                quoted(text)
            );
            found.push(Problem::new(Reason::StrayWhiteSpace, message).at(path));
        }
        _ => {}
    }
}

fn is_stray(text: &str) -> bool {
    let is_invisible = |c: char| {
        c != ' ' && c.is_whitespace()
            || c.is_control()
            || matches!(c, '\u{ad}' | '\u{200b}'..='\u{200f}' | '\u{2060}' | '\u{feff}')
    };
    !text.contains("-----BEGIN") && (text.trim() != text || text.contains(is_invisible))
}

/// The fields in which white space does no harm.
const TRIMMED: [&str; 11] = [
    "backdate",
    "deleteAfter",
    "every",
    "expireAfter",
    "maxTTL",
    "publishAhead",
    "retainFor",
    "revoke",
    "subject",
    "trigger",
    "validFor",
];
const MAX_WARNINGS: usize = 8;
