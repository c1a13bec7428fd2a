//! The promises, while something that Keywright reads or writes is frozen, forged, lost or stale.

mod endings;
mod forgeries;
mod later_release;
mod obstacles;
mod outages;
mod volumes;

use base64::{Engine, engine::general_purpose::STANDARD};
use serde_json::{Value, json};

use crate::lab::*;

const QUICK: &str = "keys: [{algorithm: ES256}], rotation: {publishAhead: 0s}";
const EXPORTED: &str = "keys: [{algorithm: ES256}], export: {secretName: api-key}";

fn revoke(space: &Space<'_>, name: &str, kids: &[&str]) {
    let list: Vec<Value> = kids.iter().map(|kid| json!({"kid": kid})).collect();
    space.patch(KEY_OBJECTS, name, json!({"spec": {"revoke": list}}));
}

/// The Secret that holds the record of this kind for the object `team/<name>`.
fn record_of(lab: &Lab, kind: &str, name: &str) -> Value {
    let all = lab.system().list("secrets", &format!("keywright.dev/kind%3D{kind}"));
    let is_its =
        |it: &Value| it["metadata"]["annotations"]["keywright.dev/owner"] == format!("team/{name}");
    all.into_iter().find(is_its).unwrap()
}

/// Changes that record, as an administrator can.
pub fn edit_record(lab: &Lab, kind: &str, name: &str, edit: impl FnOnce(&mut Value)) {
    let (secret, file) = (record_of(lab, kind, name), format!("{kind}.json"));
    let mut stored: Value = serde_json::from_slice(&secret_bytes(&secret, &file)).unwrap();
    edit(&mut stored["record"]);
    let data = json!({"data": {file: STANDARD.encode(stored.to_string())}});
    lab.system().patch("secrets", &text(&secret["metadata"]["name"]), data);
}

fn exported_kids(space: &Space<'_>) -> std::collections::BTreeSet<String> {
    let secret = space.get("secrets", "api-key");
    kids(&String::from_utf8(secret_bytes(&secret, "keys.json")).unwrap())
}

fn has_event(space: &Space<'_>, name: &str, reason: &str) -> bool {
    space.events(name).iter().any(|event| event.starts_with(reason))
}

fn metric(lab: &Lab, series: &str) -> f64 {
    lab.operator.as_ref().unwrap().metric(series).unwrap()
}
