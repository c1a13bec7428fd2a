//! Tells how much each of a KeyObject's keys for data has been used, by all signers together.

use keywright_crds::VersionStatus;
use keywright_keys::ledger::Version;
use serde_json::{Value, json};

use super::{
    Operation,
    audit::Outcome,
    session::{Context, Request},
};
use crate::Refusal;

pub(crate) struct GetUsage;

impl Request for GetUsage {
    type Output = Value;

    fn operation(&self) -> Operation {
        Operation::Usage
    }

    async fn perform(self, context: Context<'_>) -> Result<Value, Refusal> {
        let ring = context.ring()?;
        let (ledger, now) = (ring.usage.ledger(), context.now());
        let uses = context.keys().uses(ledger, context.caller()).await?;
        let shown = |version: &Version| {
            let (status, count) = (VersionStatus::of(version, false), uses.of(&version.key.id));
            let state = match () {
                () if ledger.is_active(version, now) => "Active",
                () if status.state == "Valid" => "Standby",
                () if version.material.handle().is_none() => "Destroyed",
                () if version.disabled_at.is_some() => "Disabled",
                () if version.recovered_at.is_some() => "Recovered",
                () => &status.state,
            };
            json!({
                "key": status.name, "version": status.version, "id": status.id, "keyID": status.key_id,
                "provider": status.provider, "state": state, "encrypted": count.encrypted,
                "lastAsked": count.last_asked, "exported": version.export.is_some(),
                "notDestroyable": uses.objection(version, ring.destroy_wait),
            })
        };
        let for_data = ledger.versions.iter().filter(|it| it.algorithm().guards_data());
        let (since, until) = uses.complete().unzip();
        let versions: Vec<Value> = for_data.map(shown).collect();
        Ok(json!({"completeSince": since, "completeUntil": until, "versions": versions}))
    }

    fn outcome(_: &Value) -> Outcome {
        Outcome::Done(None)
    }
}
