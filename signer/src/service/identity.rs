//! Tells a caller who it is, and how long its token lasts.

use keywright_keys::Timestamp;

use super::{
    Operation,
    audit::Outcome,
    session::{Context, Request},
};
use crate::Refusal;

pub(crate) struct Identify;

pub(crate) struct Identity {
    pub name: String,
    pub expires_at: Option<Timestamp>,
    /// At least 1 for a token that expires.
    pub seconds_left: Option<i64>,
    pub seconds_in_all: Option<i64>,
}

impl Request for Identify {
    type Output = Identity;

    fn operation(&self) -> Operation {
        Operation::Identify
    }

    async fn perform(self, context: Context<'_>) -> Result<Identity, Refusal> {
        let caller = context.caller();
        let expires_at = caller.expires_at().and_then(|at| Timestamp::from_second(at as i64).ok());
        let seconds_left = expires_at.map(|at| (at.as_second() - context.now().as_second()).max(1));
        let seconds_in_all = caller.lifetime().map(|seconds| seconds as i64);
        Ok(Identity { name: caller.name.clone(), expires_at, seconds_left, seconds_in_all })
    }

    fn outcome(_: &Identity) -> Outcome {
        Outcome::Done(None)
    }
}
