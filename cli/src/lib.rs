//! The verbs for people.

mod claim;
mod connection;

use clap::Subcommand;

pub use connection::Connection;

/// A command that does one thing and exits.
#[derive(Subcommand)]
pub enum Verb {
    /// Give a KeyObject every ledger under its name, and let this cluster destroy their keys
    Claim(claim::Options),
}

impl Verb {
    /// Carries it out.
    pub async fn run(self, connection: &Connection) -> anyhow::Result<()> {
        match self {
            Self::Claim(options) => claim::run(connection, options).await,
        }
    }
}
