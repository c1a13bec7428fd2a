//! Prints a plan.

use keywright_keys::{Problem, Timestamp, Usage};
use keywright_store::forecast::{Difference, Event, Step};
use serde_json::{Value, json};

use super::{Edit, Plan};
use crate::output::{Output, relative, table};

impl Plan {
    pub(crate) fn print(&self, output: Output) -> anyhow::Result<()> {
        output.print(&self.json(), self.text())
    }

    fn json(&self) -> Value {
        let problem = |it: &Problem| json!({"reason": it.reason, "message": it.message});
        let object = |Edit { id, action, refusal, warnings }: &Edit| {
            json!({
                "kind": id.kind, "namespace": id.object.namespace, "name": id.object.name, "action": action,
                "refusal": refusal.as_ref().map(problem), "warnings": warnings.iter().map(problem).collect::<Vec<_>>(),
            })
        };
        let event = |it: &Difference| {
            let Event { key_object, version, step, profile, algorithm, provider, .. } = &it.event;
            json!({
                "keyObject": key_object.to_string(), "version": version, "algorithm": algorithm, "provider": provider,
                "step": step, "profile": profile.as_ref().map(ToString::to_string),
                "at": it.at, "otherwise": it.otherwise, "lostForGood": it.is_loss,
            })
        };
        json!({
            "plannedAt": self.now,
            "objects": self.edits.iter().map(object).collect::<Vec<_>>(),
            "events": self.differences.iter().map(event).collect::<Vec<_>>(),
            "notes": self.notes,
            "lostForGood": self.loses_something(),
        })
    }

    fn text(&self) -> String {
        let mut lines = Vec::new();
        for Edit { id, action, refusal, warnings } in &self.edits {
            lines.push(format!("{action} {id}"));
            lines.extend(refusal.iter().map(|problem| format!("  refused, {problem}")));
            lines.extend(warnings.iter().map(|problem| format!("  warning, {problem}")));
        }
        let when = |at: Option<Timestamp>| match at {
            None => "never".to_owned(),
            Some(at) if at == self.now => "at once".to_owned(),
            Some(at) => relative(at, self.now),
        };
        let row = |it: &Difference| {
            let Event { key_object, version, .. } = &it.event;
            let what = story(&it.event) + if it.is_loss { ", FOR GOOD" } else { "" };
            let otherwise = it.otherwise.map_or("-".into(), |at| when(Some(at)));
            vec![when(it.at), key_object.to_string(), version.clone(), what, otherwise]
        };
        let rows: Vec<_> = self.differences.iter().map(row).collect();
        lines.push(match rows.is_empty() {
            true if self.edits.is_empty() => "Nothing changes.".into(),
            true => "\nNo key's life changes.".into(),
            false => format!(
                "\n{}",
                table(&["WHEN", "KEYOBJECT", "VERSION", "WHAT", "OTHERWISE"], &rows)
            ),
        });
        lines.extend(self.notes.iter().map(|note| format!("Note: {note}.")));
        lines.extend(self.loses_something().then(|| "Something would be lost for good.".into()));
        lines.join("\n")
    }
}

fn story(Event { step, profile, algorithm, provider, .. }: &Event) -> String {
    let profile = profile.as_ref().map(ToString::to_string).unwrap_or_default();
    let (makes, opens) = match algorithm.usage() {
        Usage::Sig => ("signing", "verifying"),
        _ => ("encrypting", "decrypting"),
    };
    match step {
        Step::Made => format!("is made: {algorithm} in {provider}"),
        Step::Published => format!("is published by {profile}"),
        Step::Activated => "becomes active".into(),
        Step::Signs => format!("signs for {profile}"),
        Step::Retained => format!("stops {makes}, and is retained"),
        Step::StopsSigning => format!("stops signing for {profile}"),
        Step::Revoked => "is revoked".into(),
        Step::Refuses => "is disabled, and stops decrypting".into(),
        Step::Expired => format!("expires, and stops {opens}"),
        Step::Unpublished => format!("is unpublished by {profile}"),
        Step::Disabled => "has its private part disabled".into(),
        Step::Destroyed => "has its private part destroyed".into(),
        other => format!("{other:?}"),
    }
}
