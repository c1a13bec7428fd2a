//! `keywright lint`.

mod compact;
mod documents;
mod schema;

use std::{collections::BTreeSet, path::PathBuf};

use anyhow::{anyhow, bail, ensure};
use clap::Args;
use k8s_openapi::api::core::v1::Namespace;
use keywright_crds::{KeyProvider, KeyProviderSpec, names, rules};
use keywright_keys::{Backend, ObjectRef, Problem, Reason, is_name, quoted};
use keywright_store::{Catalog, Review};
use kube::api::DynamicObject;
use serde::Serialize;
use serde_json::{Value, json};

use self::{documents::Document, schema::Schemas};
use crate::{Connection, Exit, output::Output};

#[derive(Args)]
pub struct Options {
    /// A manifest, a folder of them, or - for standard input; may be repeated
    #[arg(long = "filename", short = 'f', required = true, num_args = 1.., value_name = "PATH")]
    paths: Vec<PathBuf>,
    /// Fail on warnings too
    #[arg(long)]
    strict: bool,
    #[command(flatten)]
    output: Output,
}

#[derive(Serialize)]
struct Finding {
    file: String,
    object: String,
    severity: &'static str,
    reason: String,
    message: String,
}

pub(crate) fn run(connection: &Connection, options: &Options) -> anyhow::Result<Exit> {
    let mut findings = Vec::new();
    let mut documents = Vec::new();
    let schemas = Schemas::new();
    let is_wanted =
        |version: &str, kind: &str| (version, kind) == NAMESPACE || schemas.concerns(version, kind);
    let files = documents::read(&options.paths, &is_wanted)?;
    for (file, parsed) in &files {
        match parsed {
            Ok(found) => documents.extend(found.iter().map(|document| (file.as_str(), document))),
            Err(why) => findings.push(Finding {
                file: file.clone(),
                object: String::new(),
                severity: "error",
                reason: "Unreadable".into(),
                message: why.clone(),
            }),
        }
    }
    let (count, more) =
        check(&documents, &schemas, connection.namespace.as_deref().unwrap_or("default"));
    findings.extend(more);
    let errors = findings.iter().filter(|finding| finding.severity == "error").count();
    let lines = findings.iter().map(|Finding { file, object, severity, reason, message }| {
        [file, object, *severity, reason, message]
            .into_iter()
            .filter(|part| !part.is_empty())
            .collect::<Vec<&str>>()
            .join(": ")
    });
    let summary =
        format!("{count} Keywright objects, {errors} errors, {} warnings", findings.len() - errors);
    options.output.print(
        &json!({"objects": count, "findings": findings}),
        lines.chain([summary]).collect::<Vec<_>>().join("\n"),
    )?;
    Ok(Exit::from_answer(errors == 0 && (findings.is_empty() || !options.strict)))
}

/// The Namespaces and Keywright's objects in these files, as the API server would take them. It
/// fails at the first that the schema refuses.
pub(crate) fn manifests(paths: &[PathBuf], default_namespace: &str) -> anyhow::Result<Vec<Value>> {
    let (schemas, mut all) = (Schemas::new(), Vec::new());
    let is_wanted =
        |version: &str, kind: &str| (version, kind) == NAMESPACE || schemas.concerns(version, kind);
    for (file, parsed) in documents::read(paths, &is_wanted)? {
        for Document { kind, json, .. } in parsed.map_err(|why| anyhow!("{file}: {why}"))? {
            ensure!(
                json.get().len() <= MAX_OBJECT_BYTES,
                "{file}: a {kind} is more than etcd takes"
            );
            let value: Value = serde_json::from_str(json.get())?;
            let name = value["metadata"]["name"].as_str().unwrap_or_default();
            if let Some(fault) = schemas.check(&value).first().filter(|_| kind != "Namespace") {
                bail!("{file}: {kind} {}: {fault}", quoted(name));
            }
            let namespace = namespace_of(&value, &kind, default_namespace);
            ensure!(
                namespace.into_iter().chain([name]).all(is_name),
                "{file}: {kind} {}: its name or namespace is not a Kubernetes name",
                quoted(name)
            );
            all.push(placed(&value, namespace, 1));
        }
    }
    Ok(all)
}

fn namespace_of<'a>(value: &'a Value, kind: &str, usual: &'a str) -> Option<&'a str> {
    let is_namespaced = ["KeyObject", "SigningProfile"].contains(&kind);
    is_namespaced.then(|| value["metadata"]["namespace"].as_str().unwrap_or(usual))
}

/// Judges each object as if all the others had been applied before it.
fn check(
    documents: &[(&str, &Document)],
    schemas: &Schemas,
    default_namespace: &str,
) -> (usize, Vec<Finding>) {
    let (catalog, mut seen) = (Catalog::default(), BTreeSet::new());
    let software =
        json!(KeyProvider::new(names::DEFAULT_PROVIDER, KeyProviderSpec::new(Backend::Software)));
    serde_json::from_value(placed(&software, None, 1))
        .into_iter()
        .for_each(|raw| drop(catalog.providers.put(raw)));
    // With its faults and its empty fields.
    let mut verdicts: Vec<(&str, &str, ObjectRef, [Vec<Problem>; 2])> = Vec::new();
    for (index, &(file, document)) in documents.iter().enumerate() {
        let (kind, json) = (document.kind.as_str(), document.json.get());
        let value =
            (json.len() <= MAX_OBJECT_BYTES).then(|| serde_json::from_str::<Value>(json).ok());
        let Some(value) = &value.flatten() else {
            let message = format!(
                "it is over {MAX_OBJECT_BYTES} bytes as JSON, which is more than etcd takes"
            );
            verdicts.push((
                file,
                kind,
                ObjectRef::default(),
                [vec![Problem::new(Reason::InvalidSpec, message)], Vec::new()],
            ));
            continue;
        };
        let namespace = namespace_of(value, kind, default_namespace);
        if (document.api_version.as_str(), kind) == NAMESPACE {
            serde_json::from_value::<Namespace>(placed(value, None, index + 2))
                .into_iter()
                .for_each(|raw| drop(catalog.namespaces.put(raw)));
            continue;
        }
        let object = ObjectRef::new(
            namespace.unwrap_or_default(),
            value["metadata"]["name"].as_str().unwrap_or_default(),
        );
        let mut faults = schemas.check(value);
        if !seen.insert((kind, object.clone())) {
            faults.push(Problem::new(
                Reason::InvalidSpec,
                "it is defined twice; lint one cluster's manifests at a time",
            ));
        }
        if faults.is_empty() {
            match (
                serde_json::from_value::<DynamicObject>(placed(value, namespace, index + 2)),
                kind,
            ) {
                (Ok(raw), "KeyObject") => drop(catalog.key_objects.put(raw)),
                (Ok(raw), "SigningProfile") => drop(catalog.profiles.put(raw)),
                (Ok(raw), "JWKSStore") => drop(catalog.stores.put(raw)),
                (Ok(raw), "KeyPolicy") => drop(catalog.policies.put(raw)),
                (Ok(raw), _) => drop(catalog.providers.put(raw)),
                (Err(error), _) => {
                    faults.push(Problem::new(Reason::InvalidSpec, error.to_string()).at("metadata"))
                }
            }
        }
        let nulls = if faults.is_empty() { schemas.nulls(value) } else { Vec::new() };
        verdicts.push((file, kind, object, [faults, nulls]));
    }
    let count = verdicts.len();
    let findings = verdicts.into_iter().flat_map(|(file, kind, object, [faults, nulls])| {
        let review = match kind {
            _ if !faults.is_empty() => None,
            "KeyObject" => {
                catalog.key_objects.get(&object).map(|view| catalog.review_key_object(&view, None))
            }
            "SigningProfile" => {
                catalog.profiles.get(&object).map(|view| catalog.review_profile(&view))
            }
            "JWKSStore" => catalog.stores.get(&object).map(|it| Catalog::review_store(&it, None)),
            "KeyPolicy" => (catalog.policies.get(&object))
                .map(|view| Review { refusal: view.policy().err(), warnings: Vec::new() }),
            _ => catalog.providers.get(&object).map(|view| Catalog::review_provider(&view)),
        };
        let Review { refusal, warnings } = review.unwrap_or_default();
        // Of a namespace that is not among the manifests, the labels are unknown.
        let by_labels = [Reason::ProviderNotAllowed, Reason::StoreNotAllowed];
        let is_unsure = refusal.as_ref().is_some_and(|problem| by_labels.contains(&problem.reason))
            && catalog.namespace(&object.namespace).is_none();
        let refusal = refusal.map(|problem| (if is_unsure { "warning" } else { "error" }, problem));
        let all = faults
            .into_iter()
            .map(|problem| ("error", problem))
            .chain(refusal)
            .chain(nulls.into_iter().chain(warnings).map(|problem| ("warning", problem)));
        all.map(move |(severity, Problem { reason, message })| Finding {
            file: file.to_owned(),
            object: format!("{kind} {object}").trim_end().to_owned(),
            severity,
            reason: reason.to_string(),
            message,
        })
    });
    (count, findings.collect())
}

/// As the API server would hand it over: in its namespace, with a version, and without nulls.
fn placed(value: &Value, namespace: Option<&str>, version: usize) -> Value {
    let mut placed = rules::without_nulls(value);
    if let Some(metadata) = placed.get_mut("metadata").and_then(Value::as_object_mut) {
        metadata.insert("namespace".into(), json!(namespace));
        metadata.insert("resourceVersion".into(), json!(version.to_string()));
    }
    placed
}

const NAMESPACE: (&str, &str) = ("v1", "Namespace");
const MAX_OBJECT_BYTES: usize = 3 << 19;
