//! The verbs for people.

mod accounts;
mod attest;
mod backup;
mod certificate;
mod claim;
mod connection;
mod data;
mod dkek;
mod doctor;
mod file;
mod fleet;
mod gc;
mod import;
mod input;
mod inspect;
mod kek;
mod kit;
mod lint;
mod objects;
mod output;
mod published;
mod question;
mod read_back;
mod revoke;
mod rotate;
mod signer;
mod status;
mod timeline;
mod token_file;
mod use_keys;

use std::process::ExitCode;

use clap::Subcommand;

pub use connection::{Connection, connect};
pub use data::DataVerb;
pub use fleet::FleetVerb;

/// A command that does one thing and exits.
#[derive(Subcommand)]
pub enum Verb {
    /// Show KeyObjects and profiles, or one object's versions through time
    Status(status::Options),
    /// Replace a KeyObject's active versions
    Rotate(rotate::Options),
    /// Stop trusting a version, for good
    Revoke(revoke::Options),
    /// Show the keys that seal a provider's keys, or revoke one
    #[command(subcommand)]
    Kek(kek::Verb),
    /// Sign a token with a profile
    Sign(use_keys::Sign),
    /// Check a token against a profile, in the cluster or in an offline kit
    Verify(use_keys::Verify),
    /// Say which key signed a token, and why it does or does not verify
    Inspect(inspect::Options),
    /// Encrypt standard input with a KeyObject
    Encrypt(use_keys::Cipher),
    /// Decrypt standard input with a KeyObject
    Decrypt(use_keys::Cipher),
    /// Manage the accounts of callers outside the cluster
    #[command(subcommand)]
    Account(accounts::Action),
    /// Log in with an account, so that the commands that use keys need no kubeconfig
    Login(accounts::login::Options),
    /// Forget the login
    Logout,
    /// Print a device's word that it holds a key
    Attest(attest::Options),
    /// Print a profile's JWKS
    Jwks(use_keys::Jwks),
    /// Make a KeyObject of a key that you have
    Import(import::Options),
    /// Show the DKEK of a SmartCard-HSM in this machine, or import its shares
    Dkek(dkek::Options),
    /// Check manifests as the cluster would, without one
    Lint(lint::Options),
    /// Write every resource and ledger to one encrypted file
    Backup(backup::Options),
    /// Merge a backup into the cluster; with -n, only that namespace
    Restore(backup::restore::Options),
    /// Make kits for verifiers that cannot reach the cluster
    #[command(subcommand)]
    Kit(kit::Command),
    /// List the ledgers of deleted objects, and destroy them when told
    Gc(gc::Options),
    /// Give a KeyObject every ledger under its name, and let this cluster destroy their keys
    Claim(claim::Options),
    /// Check an installation, and say the fix for each finding
    Doctor(doctor::Options),
}

impl Verb {
    /// Carries it out.
    pub async fn run(self, connection: &Connection) -> anyhow::Result<Exit> {
        match self {
            Self::Status(options) => status::run(connection, options).await,
            Self::Rotate(options) => rotate::run(connection, options).await,
            Self::Revoke(options) => revoke::run(connection, options).await,
            Self::Kek(verb) => kek::run(connection, verb).await,
            Self::Sign(options) => use_keys::sign(connection, options).await,
            Self::Verify(options) => use_keys::verify(connection, options).await,
            Self::Inspect(options) => inspect::run(connection, options).await,
            Self::Encrypt(options) => use_keys::encrypt(connection, options).await,
            Self::Decrypt(options) => use_keys::decrypt(connection, options).await,
            Self::Account(action) => accounts::run(connection, action).await,
            Self::Login(options) => accounts::login::login(connection, options).await,
            Self::Logout => accounts::login::logout(),
            Self::Attest(options) => attest::run(connection, options).await,
            Self::Jwks(options) => use_keys::jwks(connection, options).await,
            Self::Import(options) => import::run(connection, options).await,
            Self::Dkek(options) => dkek::run(options),
            Self::Lint(options) => lint::run(connection, &options),
            Self::Backup(options) => backup::run(connection, options).await,
            Self::Restore(options) => backup::restore::run(connection, options).await,
            Self::Kit(kit::Command::Export(options)) => kit::export::run(connection, options).await,
            Self::Gc(options) => gc::run(connection, options).await,
            Self::Claim(options) => claim::run(connection, options).await,
            Self::Doctor(options) => doctor::run(connection, options).await,
        }
    }
}

/// How a command ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Exit {
    /// It did its job, and the answer is yes.
    Yes = 0,
    /// It did its job, and the answer is no.
    No = 1,
    /// It could not do its job.
    Failed = 3,
}

impl Exit {
    /// For `--help`. clap itself exits with 2.
    pub const HELP: &str = "Exit codes: 0 yes; 1 no (an invalid token, findings, a wait that ran out); 2 wrong usage; 3 failure; 4 a plan that loses something for good.";

    /// Reports an error. A reader that has stopped listening is none.
    pub fn of(result: anyhow::Result<Self>) -> Self {
        result.unwrap_or_else(|error| {
            if error
                .downcast_ref::<std::io::Error>()
                .is_some_and(|error| error.kind() == std::io::ErrorKind::BrokenPipe)
            {
                return Self::Yes;
            }
            output::note(format!("keywright: {error:#}"));
            Self::Failed
        })
    }

    fn from_answer(is_yes: bool) -> Self {
        if is_yes { Self::Yes } else { Self::No }
    }
}

impl From<Exit> for ExitCode {
    fn from(exit: Exit) -> Self {
        Self::from(exit as u8)
    }
}
