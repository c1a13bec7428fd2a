//! Keys that hold data: retiring them, renames, and scheduled backups.

pub mod backups;
mod renames;
mod retirement;

use serde_json::{Value, json};

use crate::lab::*;

/// So that counts arrive within a test's patience.
pub const OFTEN: &str = "--usage-interval=1s";

/// A route of a KeyObject in the namespace `team`: the status, and the body.
fn call(app: &Workload, path: &str, body: Value) -> (u16, Value) {
    let reply = app.api.post(&format!("/v1/namespaces/team/keyobjects/{path}"), &body).unwrap();
    (reply.status, reply.json())
}

fn encrypt(app: &Workload, name: &str) -> Value {
    let encrypt = || call(app, &format!("{name}/encrypt"), json!({"plaintext": "cm93"}));
    eventually_eq!(encrypt().0, 200);
    json!({"ciphertext": encrypt().1["ciphertext"]})
}

/// `row`, or why not.
fn decrypt(app: &Workload, name: &str, ciphertext: &Value) -> String {
    let (_, body) = call(app, &format!("{name}/decrypt"), ciphertext.clone());
    if body["plaintext"] == "cm93" { "row".into() } else { text(&body["reason"]) }
}
