//! What the API server checks by the CRD's schema. Its CEL rules have twins in `crds::rules`.

use std::{cell::RefCell, collections::HashMap};

use keywright_crds::names;
use keywright_keys::{Problem, Reason, quoted};
use regex::Regex;
use serde_json::{Value, json};

use crate::connection;

pub(super) struct Schemas {
    by_kind: HashMap<String, Value>,
    metadata: Value,
    patterns: RefCell<HashMap<String, Option<Regex>>>,
}

impl Schemas {
    pub(super) fn new() -> Self {
        let schemas = keywright_crds::definitions().into_iter().map(|definition| {
            let schema = json!(definition.spec.versions)[0]["schema"]["openAPIV3Schema"].take();
            (definition.spec.names.kind, schema)
        });
        Self {
            by_kind: schemas.collect(),
            metadata: metadata_schema(),
            patterns: RefCell::default(),
        }
    }

    /// Whether an object is ours, or is meant to be and has a slip in its kind or its apiVersion.
    pub(super) fn concerns(&self, version: &str, kind: &str) -> bool {
        version.to_lowercase().contains("keywright")
            || (!version.contains('.') || version.starts_with("key"))
                && self.by_kind.contains_key(kind)
    }

    pub(super) fn check(&self, object: &Value) -> Vec<Problem> {
        let mut faults = Vec::new();
        let schema = self.by_kind.get(object["kind"].as_str().unwrap_or_default());
        let Some(schema) =
            schema.filter(|_| object["apiVersion"] == format!("{}/v1", names::GROUP))
        else {
            return vec![fault(
                "apiVersion and kind",
                format!(
                    "write {}/v1, and KeyProvider, KeyObject, SigningProfile, JWKSStore or KeyPolicy",
                    names::GROUP
                ),
            )];
        };
        self.walk(&object["metadata"], &self.metadata, "metadata", &mut faults);
        faults.extend(
            object["metadata"]["name"]
                .as_str()
                .and_then(|name| connection::name(name).err())
                .map(|why| fault("metadata.name", why)),
        );
        for part in ["labels", "annotations"] {
            let keys =
                object["metadata"][part].as_object().into_iter().flatten().map(|(key, _)| key);
            let bad = keys.filter(|key| !self.matches(QUALIFIED_NAME, key));
            faults.extend(bad.map(|key| fault(&format!("metadata.{part}"), format!("{} must be a name of up to 63 letters, digits, -, _ and ., after an optional prefix/", quoted(key)))));
        }
        let mut body = object.clone();
        body.as_object_mut().into_iter().for_each(|fields| {
            fields.retain(|name, _| {
                !["apiVersion", "kind", "metadata", "status"].contains(&name.as_str())
            })
        });
        self.walk(&body, schema, "", &mut faults);
        faults
    }

    fn walk(&self, value: &Value, schema: &Value, path: &str, faults: &mut Vec<Problem>) {
        if *schema == true {
            return;
        }
        if let Some(problem) = self.check_one(value, schema, path) {
            return faults.push(problem);
        }
        let below =
            |name: &str| if path.is_empty() { name.to_owned() } else { format!("{path}.{name}") };
        let absent = list(&schema["required"])
            .iter()
            .flat_map(Value::as_str)
            .filter(|name| value.is_object() && value[name].is_null());
        faults.extend(absent.map(|name| fault(&below(name), "it is required")));
        for (index, item) in list(value).iter().enumerate() {
            self.walk(item, &schema["items"], &format!("{path}[{index}]"), faults);
        }
        for (name, field) in value.as_object().into_iter().flatten() {
            match schema["properties"].get(name).or(schema.get("additionalProperties")) {
                Some(_) if field.is_null() => {}
                Some(schema) => self.walk(field, schema, &below(name), faults),
                None => {
                    let known: Vec<&str> = schema["properties"]
                        .as_object()
                        .into_iter()
                        .flatten()
                        .map(|(name, _)| name.as_str())
                        .collect();
                    faults.push(fault(
                        &below(&quoted(name).replace('"', "")),
                        format!("unknown field; the fields here are {}", known.join(", ")),
                    ));
                }
            }
        }
    }

    /// A warning for each empty field that `kubectl apply` drops, and server-side apply refuses.
    pub(super) fn nulls(&self, object: &Value) -> Vec<Problem> {
        let (kind, mut found) = (object["kind"].as_str().unwrap_or_default(), Vec::new());
        if let Some(schema) = self.by_kind.get(kind) {
            find_nulls(&object["spec"], &schema["properties"]["spec"], "spec", &mut found);
        }
        found
    }

    fn check_one(&self, value: &Value, schema: &Value, path: &str) -> Option<Problem> {
        let (is_right, advice) = match schema["type"].as_str() {
            Some("object") => (value.is_object(), "a mapping"),
            Some("array") => (value.is_array(), "a list"),
            Some("integer") => (value.is_i64(), "a whole number, without quotes"),
            Some("boolean") => (value.is_boolean(), "true or false, without quotes"),
            None if value.is_number() => {
                return value
                    .to_string()
                    .parse::<keywright_keys::Duration>()
                    .err()
                    .map(|problem| problem.at(path));
            }
            _ => (value.is_string(), "text; put it in quotes"),
        };
        let (size, unit, bounds) = match value {
            Value::String(text) => {
                (text.chars().count() as f64, " characters", ["minLength", "maxLength"])
            }
            Value::Array(items) => (items.len() as f64, " items", ["minItems", "maxItems"]),
            _ => (value.as_f64().unwrap_or_default(), "", ["minimum", "maximum"]),
        };
        let [least, most] = bounds.map(|bound| schema[bound].as_f64());
        let allowed = list(&schema["enum"]);
        let why = match (least, most, value.as_str().zip(schema["pattern"].as_str())) {
            _ if !is_right => format!("it must be {advice}"),
            _ if !allowed.is_empty() && !allowed.contains(value) => {
                format!("use one of {}", json!(allowed))
                    .replace(['"', '[', ']'], "")
                    .replace(',', ", ")
            }
            (Some(least), _, _) if size < least => format!("the least is {least}{unit}"),
            (_, Some(most), _) if size > most => format!("the most is {most}{unit}"),
            (_, _, Some((text, pattern))) if !self.matches(pattern, text) => {
                format!("{} must match {pattern}", quoted(text))
            }
            _ => return None,
        };
        Some(fault(path, why))
    }

    fn matches(&self, pattern: &str, text: &str) -> bool {
        self.patterns
            .borrow_mut()
            .entry(pattern.to_owned())
            .or_insert_with(|| Regex::new(pattern).ok())
            .as_ref()
            .is_some_and(|regex| regex.is_match(text))
    }
}

fn find_nulls(value: &Value, schema: &Value, path: &str, found: &mut Vec<Problem>) {
    if value.is_null() && schema["nullable"] != true && schema["default"].is_null() {
        let why = "it is empty, which Flux and other server-side applies refuse; give it a value or remove it";
        found.push(fault(path, why));
    }
    for (index, item) in list(value).iter().enumerate() {
        find_nulls(item, &schema["items"], &format!("{path}[{index}]"), found);
    }
    for (name, field) in value.as_object().into_iter().flatten() {
        let schema = schema["properties"].get(name).unwrap_or(&schema["additionalProperties"]);
        find_nulls(field, schema, &format!("{path}.{}", name.escape_debug()), found);
    }
}

/// The API server checks metadata by rules that no CRD has. What it sets itself may be anything.
fn metadata_schema() -> Value {
    let label = json!({"type": "string", "maxLength": 63, "pattern": "^([a-zA-Z0-9]([-_.a-zA-Z0-9]*[a-zA-Z0-9])?)?$"});
    json!({"type": "object", "required": ["name"], "properties": {
        "name": {"type": "string"},
        "namespace": {"type": "string", "maxLength": 63, "pattern": "^([a-z0-9]([-a-z0-9]*[a-z0-9])?)?$"},
        "labels": {"type": "object", "additionalProperties": label},
        "annotations": {"type": "object", "additionalProperties": {"type": "string"}},
        "finalizers": true, "ownerReferences": true, "generateName": true, "uid": true, "resourceVersion": true,
        "generation": true, "creationTimestamp": true, "deletionTimestamp": true,
        "deletionGracePeriodSeconds": true, "managedFields": true, "selfLink": true,
    }})
}

const QUALIFIED_NAME: &str =
    "^([-.a-zA-Z0-9]{1,253}/)?[a-zA-Z0-9]([-_.a-zA-Z0-9]{0,61}[a-zA-Z0-9])?$";

fn list(value: &Value) -> &[Value] {
    value.as_array().map_or(&[], Vec::as_slice)
}

fn fault(path: &str, why: impl Into<String>) -> Problem {
    Problem::new(Reason::InvalidSpec, why).at(path)
}
