//! The `keywright` binary: flags, wiring and telemetry.

mod install;
mod leader;
mod operator;
mod process;

use std::process::ExitCode;

use clap::{Parser, Subcommand};
use keywright_cli::{Connection, Verb};

/// Creates, rotates and publishes cryptographic keys in Kubernetes.
#[derive(Parser)]
#[command(name = "keywright", version)]
struct Arguments {
    #[command(flatten)]
    connection: Connection,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    #[command(flatten)]
    Verb(Verb),
    /// Run the controllers and the admission webhook
    Operator(operator::Options),
    /// Apply the CRDs, the namespace, the webhook and the software provider, and exit
    Install(install::Options),
    /// Print the CustomResourceDefinitions
    Crds,
}

#[tokio::main]
async fn main() -> ExitCode {
    let Arguments { connection, command } = Arguments::parse();
    let result = match command {
        Command::Verb(verb) => verb.run(&connection).await,
        Command::Operator(options) => operator::run(&connection, options).await,
        Command::Install(options) => install::run(&connection, &options).await,
        Command::Crds => install::print_definitions(),
    };
    match result {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("keywright: {error:#}");
            ExitCode::FAILURE
        }
    }
}
