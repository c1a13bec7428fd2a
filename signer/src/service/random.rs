//! Gives random bytes to any known caller.

use zeroize::Zeroizing;

use super::{
    Operation,
    audit::Outcome,
    session::{Context, Request},
};
use crate::Refusal;

pub(crate) struct Random {
    pub count: usize,
}

impl Request for Random {
    type Output = Zeroizing<Vec<u8>>;

    fn operation(&self) -> Operation {
        Operation::Random
    }

    async fn perform(self, _: Context<'_>) -> Result<Self::Output, Refusal> {
        if !(1..=MAX_BYTES).contains(&self.count) {
            return Err(Refusal::invalid(format!("bytes must be a number from 1 to {MAX_BYTES}")));
        }
        // Callers make keys of them, so they come from the same generator as our own keys.
        Ok(keywright_providers::random_bytes(self.count))
    }

    fn outcome(_: &Self::Output) -> Outcome {
        Outcome::Done(None)
    }
}

const MAX_BYTES: usize = 65_536;
