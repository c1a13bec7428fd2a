//! The resources. One that exists keeps its spec, which is newer than any backup's.

use std::collections::{BTreeMap, BTreeSet};

use keywright_crds::{names, rules};
use keywright_keys::{ObjectRef, RevokeRequest, ledger::State};
use serde_json::{Value, json};

use super::{Planner, Stage, Write};
use crate::backup::{Kind, Object};

impl<'a> Planner<'a> {
    pub(super) fn objects(&mut self) {
        let key = |object: &Object| (object.kind, object.reference());
        let present: BTreeMap<_, _> =
            self.input.live.objects.iter().map(|object| (key(object), object)).collect();
        let granted = self.granted();
        let versions = self.saved.ledgers.iter().flat_map(|(_, ledger)| &ledger.versions);
        let valid: BTreeSet<&str> = versions
            .filter(|version| version.state == State::Valid)
            .map(|version| version.key.id.as_str())
            .collect();

        for saved in &self.input.backup.objects {
            let stage = match saved.kind {
                Kind::KeyProvider | Kind::JwksStore | Kind::KeyPolicy => Stage::Providers,
                _ if !self.is_wanted(&saved.namespace) => continue,
                Kind::SigningProfile => Stage::Profiles,
                Kind::KeyObject => Stage::KeyObjects,
            };
            let subject = format!("{} {}", saved.kind, saved.reference());
            let live = present.get(&key(saved)).copied();
            let change = match live {
                None => Some(("create".into(), without_haste(saved, &valid))),
                Some(live) if live.deleting => {
                    let finding =
                        format!("{subject} is being deleted; restore again once it is gone");
                    self.plan.findings.insert(finding);
                    None
                }
                Some(live)
                    if live.spec != saved.spec && !self.is_in_use && is_as_installed(live) =>
                {
                    let mut object = Object { spec: saved.spec.clone(), ..live.clone() };
                    let asked = saved.annotations.clone().into_iter();
                    object
                        .annotations
                        .extend(asked.filter(|(name, _)| name.starts_with(names::GROUP)));
                    Some(("replace the spec that installation gave it".into(), object))
                }
                Some(live) => {
                    if live.spec != saved.spec {
                        self.plan
                            .notes
                            .insert(format!("{subject} keeps its spec, which is not the backup's"));
                    }
                    let is_granted = |request: &RevokeRequest| {
                        granted.contains(&(saved.kind, &saved.reference(), request.target()))
                    };
                    with_revocations(
                        live,
                        requests(saved).into_iter().filter(|request| !is_granted(request)),
                    )
                }
            };
            if !saved.kind.is_namespaced() {
                let after = change.as_ref().map(|(_, object)| object).or(live);
                after.into_iter().for_each(|provider| self.report_credentials(provider));
            }
            if let Some((action, object)) = change {
                self.step(stage, subject, action, Write::Object(object));
            }
        }
    }

    /// A passphrase may be kept in a safe, so one that was absent then is not missed now.
    fn report_credentials(&mut self, provider: &Object) {
        for name in secret_references(&provider.spec) {
            if self.is_unsaved(name) {
                continue;
            }
            let about = format!("the {} {} names the Secret {name}", provider.kind, provider.name);
            match self.input.backup.unsaved_secrets.contains(name) {
                true => self.plan.findings.insert(format!(
                    "{about}, which no backup holds; create it in the operator's namespace"
                )),
                false => {
                    self.plan.notes.insert(format!("{about}, which is absent, as it was then"))
                }
            };
        }
    }

    /// The revocations that the backup's records carry, each by the name that it was asked for.
    fn granted(&self) -> BTreeSet<(Kind, &'a ObjectRef, &'a str)> {
        let in_ledgers = self.saved.ledgers.iter().flat_map(|(_, ledger)| {
            let all = ledger.versions.iter().flat_map(|version| &version.revocation);
            all.map(|revocation| (Kind::KeyObject, &ledger.header.owner, revocation))
        });
        let in_histories = self.saved.histories.iter().flat_map(|(_, history)| {
            let all = history.revoked.iter();
            all.map(|item| (Kind::SigningProfile, &history.header.owner, &item.revocation))
        });
        let all = in_ledgers.chain(in_histories);
        all.map(|(kind, owner, revocation)| (kind, owner, revocation.requested_as.as_str()))
            .collect()
    }
}

/// A rotation that was still owed stays so, but the moment for `--now` has passed.
fn without_haste(saved: &Object, valid: &BTreeSet<&str>) -> Object {
    let mut object = saved.clone();
    let hurried = object.annotations.remove(names::ROTATE_NOW);
    if let Some(id) = hurried.filter(|id| valid.contains(id.trim())) {
        object.annotations.insert(names::ROTATE.into(), id);
    }
    object
}

/// Adds the revocations that a live object lacks to its annotation, which Git does not own.
fn with_revocations(
    live: &Object,
    owed: impl Iterator<Item = RevokeRequest>,
) -> Option<(String, Object)> {
    let known = requests(live);
    let lacking: Vec<RevokeRequest> =
        owed.filter(|owed| known.iter().all(|known| known.target() != owed.target())).collect();
    if lacking.is_empty() {
        return None;
    }
    let action = format!("add {} revocations that the backup asks for", lacking.len());
    let mut object = live.clone();
    let list = json!([annotated(live), lacking].concat());
    object.annotations.insert(names::REVOKE.into(), list.to_string());
    Some((action, object))
}

fn requests(object: &Object) -> Vec<RevokeRequest> {
    [rules::revoke_requests(&object.spec["revoke"]), annotated(object)].concat()
}

fn annotated(object: &Object) -> Vec<RevokeRequest> {
    let text = object.annotation(names::REVOKE).unwrap_or_default();
    rules::revoke_requests(&serde_json::from_str(text).unwrap_or_default())
}

/// Whether it is the provider that installation makes, and nobody has changed it.
fn is_as_installed(object: &Object) -> bool {
    (object.kind, object.name.as_str(), object.generation)
        == (Kind::KeyProvider, names::DEFAULT_PROVIDER, 1)
        && object.spec == json!({"backend": "software"})
}

/// The Secrets that a provider names. Every such field is called `secretRef` or ends so.
fn secret_references(spec: &Value) -> Vec<&str> {
    match spec {
        Value::Array(items) => items.iter().flat_map(secret_references).collect(),
        Value::Object(fields) => (fields.iter())
            .flat_map(|(field, value)| match field == "secretRef" || field.ends_with("SecretRef") {
                true => value["name"].as_str().into_iter().collect(),
                false => secret_references(value),
            })
            .collect(),
        _ => Vec::new(),
    }
}
