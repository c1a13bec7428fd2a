//! The `keywright` binary: flags, wiring and telemetry.

mod agent;
mod install;
mod leader;
mod memory;
mod operator;
mod process;
mod signer;
mod tasks;

use std::{ffi::OsStr, io::Write, process::ExitCode};

use clap::{CommandFactory, Parser, Subcommand};
use keywright_cli::{Connection, DataVerb, Exit, FleetVerb, Verb};
use keywright_providers::has_fips_module;

/// Creates, rotates and publishes cryptographic keys in Kubernetes.
#[derive(Parser)]
#[command(name = "keywright", version = version(), after_help = Exit::HELP)]
struct Arguments {
    #[command(flatten)]
    connection: Connection,
    #[command(flatten)]
    memory: memory::Options,
    /// Refuse to run unless this build has the FIPS module
    #[arg(long, global = true, env = "KEYWRIGHT_REQUIRE_FIPS", help_heading = "Process")]
    require_fips: bool,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    #[command(flatten)]
    Verb(Verb),
    #[command(flatten)]
    Data(DataVerb),
    #[command(flatten)]
    Fleet(FleetVerb),
    /// Run the controllers and the admission webhook
    Operator(operator::Options),
    /// Run the API that signs, verifies and encrypts for workloads
    Signer(signer::Options),
    /// Offer this node's HSMs, TPM and smart cards to the operator and the signer
    Agent(agent::Options),
    /// Apply the CRDs, the namespace, the webhook and the software provider, and exit
    Install(install::Options),
    /// Print the CustomResourceDefinitions
    Crds,
    /// Print Keywright's licence, and those of the libraries in it
    #[command(visible_alias = "licence")]
    License,
    /// Print a shell's completions
    Completions { shell: clap_complete::Shell },
}

#[tokio::main]
async fn main() -> ExitCode {
    let Arguments { connection, memory, require_fips, command } = match Arguments::try_parse() {
        Ok(arguments) => arguments,
        // A script's `verify api "$TOKEN"` must not succeed for the token `--help`.
        Err(help) if std::env::args_os().skip_while(|word| !is_check(word)).count() > 2 => {
            drop(help.print());
            return ExitCode::from(2);
        }
        Err(error) => error.exit(),
    };
    if require_fips && !has_fips_module() {
        let message = "this build has no FIPS module; use the image whose tag ends in -fips, or turn image.fips off";
        return Exit::of(Err(anyhow::anyhow!(message))).into();
    }
    match command {
        Command::Signer(_) => {
            let cores = std::thread::available_parallelism().map_or(1, usize::from);
            memory::restart_with_thrifty_allocator(cores.min(8));
        }
        // It mostly waits, so its threads lose little by sharing one heap.
        Command::Operator(_) => memory::restart_with_thrifty_allocator(1),
        _ => {}
    }
    if let Err(error) = memory::protect(&memory) {
        return Exit::of(Err(error)).into();
    }
    let done = |()| Exit::Yes;
    let result = match command {
        Command::Verb(verb) => verb.run(&connection).await,
        Command::Data(verb) => verb.run(&connection).await,
        Command::Fleet(verb) => return verb.run(&connection).await,
        Command::Operator(options) => operator::run(&connection, options).await.map(done),
        Command::Signer(options) => signer::run(&connection, options).await.map(done),
        Command::Agent(options) => agent::run(options).await.map(done),
        Command::Install(options) => install::run(&connection, &options).await.map(done),
        Command::Crds => install::print_definitions().map(done),
        Command::License => {
            std::io::stdout().write_all(LICENSES.as_bytes()).map(done).map_err(Into::into)
        }
        Command::Completions { shell } => print_completions(shell).map(done),
    };
    // To print an error to an output that is blocked would keep the process from ending.
    match keywright_serve::Log::of_process().empties().await {
        true => Exit::of(result).into(),
        false => result.unwrap_or(Exit::Failed).into(),
    }
}

fn version() -> &'static str {
    match has_fips_module() {
        true => concat!(env!("CARGO_PKG_VERSION"), " (FIPS module)"),
        false => env!("CARGO_PKG_VERSION"),
    }
}

fn is_check(word: &OsStr) -> bool {
    word == "verify" || word == "verify-file"
}

fn print_completions(shell: clap_complete::Shell) -> anyhow::Result<()> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Arguments::command(), "keywright", &mut script);
    Ok(std::io::stdout().write_all(&script)?)
}

const LICENSES: &str = include_str!("../LICENSES.txt");

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_two_flags_clash() {
        Arguments::command().debug_assert();
    }
}
