//! The verbs for those who answer for many keys.

mod approve;
mod evidence;
mod inventory;
mod places;
mod plan;

use std::process::ExitCode;

use clap::Subcommand;

pub(crate) use self::{places::home_of, plan::Plan};
use crate::{Connection, Exit};

/// More commands, beside [`crate::Verb`].
#[derive(Subcommand)]
#[non_exhaustive]
pub enum FleetVerb {
    /// Say what applying manifests would do to the keys, and when
    Plan(plan::Options),
    /// Let a KeyObject with rotation.approval: Manual rotate to its present standby
    Approve(approve::Options),
    /// List every version of every key
    Inventory(inventory::Options),
    /// Say where a key is, in every namespace
    Find(evidence::FindOptions),
    /// Show that nothing trusts a key any more
    Evidence(evidence::Options),
}

impl FleetVerb {
    /// Carries it out, and reports an error.
    pub async fn run(self, connection: &Connection) -> ExitCode {
        let result = match self {
            Self::Plan(options) => match plan::run(connection, options).await {
                Ok(plan) if plan.loses_something() => return ExitCode::from(LOSES_SOMETHING),
                other => other.map(|plan| Exit::from_answer(!plan.is_refused())),
            },
            Self::Approve(options) => approve::run(connection, options).await,
            Self::Inventory(options) => inventory::run(connection, options).await,
            Self::Find(options) => evidence::find(connection, options).await,
            Self::Evidence(options) => evidence::run(connection, options).await,
        };
        Exit::of(result).into()
    }
}

const LOSES_SOMETHING: u8 = 4;
