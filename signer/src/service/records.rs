//! Gives out the public part of a KeyObject's records, from which `keywright plan` works.

use keywright_store::forecast::PublicRecords;

use super::{
    Operation,
    audit::Outcome,
    session::{Context, Request},
};
use crate::Refusal;

pub(crate) struct GetRecords;

impl Request for GetRecords {
    type Output = PublicRecords;

    fn operation(&self) -> Operation {
        Operation::Ledger
    }

    async fn perform(self, context: Context<'_>) -> Result<PublicRecords, Refusal> {
        let missing = || Refusal::not_found(format!("{} has no ledger", context.object()));
        context.keys().public_records(context.object()).ok_or_else(missing)
    }

    fn outcome(_: &PublicRecords) -> Outcome {
        Outcome::Done(None)
    }
}
