//! Gives out a KeyObject's private keys, if it says so.

use super::{
    Operation,
    audit::Outcome,
    session::{Context, Request},
};
use crate::{Refusal, prepared::Exported};

pub(crate) struct Export;

impl Request for Export {
    type Output = Exported;

    fn operation(&self) -> Operation {
        Operation::Export
    }

    async fn perform(self, context: Context<'_>) -> Result<Exported, Refusal> {
        context.keys().export(context.object()).await
    }

    fn outcome(exported: &Exported) -> Outcome {
        Outcome::done_with(&exported.kids.join(" ").into())
    }
}
