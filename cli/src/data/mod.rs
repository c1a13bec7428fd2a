//! The verbs for files and stored data, and for programs that know nothing of Keywright.

mod data_key;
mod env;
mod files;
mod retire;
mod rewrap;
mod usage;

use clap::{Args, Subcommand};
use keywright_client::Key;

pub(crate) use self::files::public_key;
use crate::{Connection, Exit, certificate, input::name_or_key_id, signer::Reach, token_file};

/// More commands, beside [`crate::Verb`].
#[derive(Subcommand)]
#[non_exhaustive]
pub enum DataVerb {
    /// Sign a file of any size with a KeyObject, as openssl and cosign read it
    SignFile(files::Sign),
    /// Check a file's signature
    VerifyFile(files::Verify),
    /// Print a version's public key as PEM
    PublicKey(files::ShowKey),
    /// Make a key for your own encryption, and print it with its ciphertext
    Datakey(data_key::Options),
    /// Move ciphertexts, one on each line, to a KeyObject's active version
    Rewrap(rewrap::Options),
    /// Show how much each version of a key for data is used
    Usage(usage::Options),
    /// Stop retained versions from decrypting, until they are enabled
    Disable(retire::Options),
    /// Let disabled versions decrypt again
    Enable(retire::Options),
    /// Let expired versions decrypt again
    Recover(retire::Options),
    /// Destroy versions of a key for data that nobody has missed, for good
    Destroy(retire::Destroy),
    /// Print the VAULT_* variables for programs that speak Vault's transit API
    Env(env::Options),
    /// Write a token of a profile to a file, and with --watch keep it fresh
    Token(token_file::Options),
    /// Show a version's certificate, ask for one, or add one
    #[command(subcommand)]
    Certificate(certificate::Verb),
}

impl DataVerb {
    /// Carries it out.
    pub async fn run(self, connection: &Connection) -> anyhow::Result<Exit> {
        match self {
            Self::SignFile(options) => files::sign(connection, options).await,
            Self::VerifyFile(options) => files::verify(connection, options).await,
            Self::PublicKey(options) => files::show_key(connection, options).await,
            Self::Datakey(options) => data_key::run(connection, options).await,
            Self::Rewrap(options) => rewrap::run(connection, options).await,
            Self::Usage(options) => usage::run(connection, options).await,
            Self::Disable(options) => retire::disable(connection, options).await,
            Self::Enable(options) => retire::enable(connection, options).await,
            Self::Recover(options) => retire::recover(connection, options).await,
            Self::Destroy(options) => retire::destroy(connection, options).await,
            Self::Env(options) => env::run(connection, options).await,
            Self::Token(options) => token_file::run(connection, options).await,
            Self::Certificate(verb) => certificate::run(connection, verb).await,
        }
    }
}

/// Which key, and the way to the signer.
#[derive(Args)]
struct Which {
    /// The KeyObject's name or Key ID
    #[arg(value_parser = name_or_key_id)]
    name: String,
    /// The entry of the ring, where several fit
    #[arg(long)]
    key: Option<String>,
    #[command(flatten)]
    reach: Reach,
}

impl Which {
    async fn open(&self, connection: &Connection) -> anyhow::Result<Key> {
        self.reach.open_key(connection, &self.name, self.key.as_deref()).await
    }
}
