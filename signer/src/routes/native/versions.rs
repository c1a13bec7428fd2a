//! The JSON of `versions` and `ledger`.

use serde_json::{Value, json};

use super::fields::{Input, missing_object_or, to_json};
use crate::{
    Refusal,
    service::{FindVersion, GetRecords, GetUsage, ListVersions, Session, Shown},
};

pub(super) async fn list(session: &mut Session<'_>, input: Input<'_>) -> Result<String, Refusal> {
    let parameters = input.parameters(["key", "version"]);
    let [key, number] = parameters.map_err(|bad| missing_object_or(session, bad))?;
    let listing = match number.map(str::parse) {
        None => session.perform(ListVersions { key, outwaits_overlap: false }).await?,
        Some(Ok(number)) => session.perform(FindVersion { key, number }).await?,
        Some(Err(_)) => return Err(Refusal::invalid("version must be a number, such as 3")),
    };
    let versions: Vec<Value> = listing.versions.iter().map(version).collect();
    let reply = to_json(&json!({"current": version(&listing.current), "versions": versions}));
    session.hold(reply.len()).map(|()| reply)
}

fn version(shown: &Shown) -> Value {
    let mut version = json!({
        "key": shown.key,
        "version": shown.number,
        "keyID": shown.key_id,
        "alg": shown.spec.algorithm,
        "state": shown.standing,
    });
    if let Some(key) = &shown.public_key {
        version["publicKey"] = key.pem().into();
    }
    version
}

pub(super) async fn ledger(session: &mut Session<'_>) -> Result<String, Refusal> {
    let reply = to_json(&session.perform(GetRecords).await?);
    session.hold(reply.len()).map(|()| reply)
}

pub(super) async fn usage(session: &mut Session<'_>) -> Result<String, Refusal> {
    let reply = to_json(&session.perform(GetUsage).await?);
    session.hold(reply.len()).map(|()| reply)
}
