//! `keywright doctor --provider NAME --exercise`: tries a backend with throwaway KeyObjects.
//!
//! The operator and the signer do the work, each under its own identity. So their permissions are
//! tried too, and a key is on record before it exists, however this command ends.

mod props;
mod trial;

use anyhow::{Context, ensure};
use clap::Args;
use futures::{StreamExt, stream};
use keywright_crds::KeyProviderSpec;
use keywright_keys::{Algorithm, Backend, KeySpec, ObjectRef};
use serde::Serialize;
use tokio::signal::unix::{SignalKind, signal};

use self::{
    props::Props,
    trial::{Outcome, STEPS, Trial},
};
use crate::{
    Connection, Exit, connection, objects,
    output::{Output, note, table},
};

#[derive(Args)]
#[group(skip)]
pub(super) struct Options {
    /// The KeyProvider to exercise
    #[arg(long, requires = "exercise", value_name = "NAME", value_parser = connection::name)]
    pub provider: Option<String>,
    /// In place of the checks: make, use and destroy a throwaway key of each algorithm there, in the namespace of -n or else the operator's
    #[arg(long, requires = "provider")]
    exercise: bool,
    /// Exercise only these
    #[arg(long, requires = "exercise", value_delimiter = ',', value_name = "NAMES")]
    algorithms: Vec<Algorithm>,
}

/// Beside the backend's own words, it names no host, account or key.
#[derive(Serialize)]
struct Report {
    version: &'static str,
    backend: String,
    devices: Vec<String>,
    algorithms: Vec<Outcome>,
}

pub(super) async fn run(
    connection: &Connection,
    provider: &str,
    options: &Options,
    output: Output,
) -> anyhow::Result<Exit> {
    let connection = &connection
        .in_namespace(connection.namespace.as_deref().unwrap_or(&connection.operator_namespace));
    let client = connection.client().await?;
    let view = objects::get::<KeyProviderSpec>(&client, &ObjectRef::cluster(provider)).await?;
    let spec = view.spec.clone()?;
    let ready = view
        .status
        .health
        .get("Ready")
        .context("the KeyProvider has no status; is the operator running?")?;
    ensure!(ready.status == "True", "the KeyProvider {provider} is not ready: {}", ready.message);
    let listed = view.status.algorithms.iter().filter_map(|name| name.parse().ok());
    let mut algorithms: Vec<Algorithm> = listed.filter(|it| *it != Algorithm::Oct).collect();
    if let Some(lacking) = options.algorithms.iter().find(|it| !algorithms.contains(it)) {
        anyhow::bail!(
            "--algorithms: {provider} has no {lacking} to try; it has {}",
            Algorithm::list(&algorithms)
        );
    }
    algorithms.retain(|it| options.algorithms.is_empty() || options.algorithms.contains(it));

    let (mut interrupt, mut terminate) =
        (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
    let props = Props::new(client, provider);
    // A card has few slots, and takes minutes over an RSA key.
    let at_once =
        if matches!(spec.backend, Backend::YubiKey | Backend::SmartCardHsm) { 1 } else { 6 };
    let trials = async {
        props.clear().await.context("what an earlier run has left cannot be removed")?;
        props.set_up(&algorithms).await?;
        let trials = algorithms
            .iter()
            .map(|it| Trial { connection, props: &props, spec: least(&spec, *it) }.run());
        anyhow::Ok(stream::iter(trials).buffered(at_once).collect::<Vec<_>>().await)
    };
    let outcomes = tokio::select! {
        outcomes = trials => outcomes,
        _ = interrupt.recv() => Err(anyhow::anyhow!("interrupted")),
        _ = terminate.recv() => Err(anyhow::anyhow!("interrupted")),
    };
    note("Removing the throwaway keys.");
    let cleared = tokio::select! {
        cleared = props.clear() => cleared,
        _ = interrupt.recv() => Err(anyhow::anyhow!("interrupted; the operator goes on destroying them")),
    };
    cleared.iter().for_each(|()| note("None is left."));
    cleared.as_ref().err().iter().for_each(|error| note(format!("Some are left: {error:#}.")));

    let mut devices: Vec<String> = view.status.devices.iter().map(|it| it.model.clone()).collect();
    devices.sort();
    devices.dedup();
    let report = Report {
        version: env!("CARGO_PKG_VERSION"),
        backend: spec.backend.to_string(),
        devices,
        algorithms: outcomes?,
    };
    output.print(&report, report.text())?;
    Ok(Exit::from_answer(
        cleared.is_ok() && report.algorithms.iter().all(|it| it.errors.is_empty()),
    ))
}

/// The smallest key of this algorithm that the provider takes.
fn least(provider: &KeyProviderSpec, algorithm: Algorithm) -> KeySpec {
    let usual = KeySpec::from(algorithm);
    let is_taken = keywright_providers::check_key(provider, usual).is_ok();
    if is_taken { usual } else { KeySpec { bits: usual.bits.map(|_| 4096), ..usual } }
}

impl Report {
    fn text(&self) -> String {
        let row = |outcome: &Outcome| {
            let mark = |step: &&str| match (
                outcome.passed.contains(step),
                outcome.errors.contains_key(step),
            ) {
                (true, _) => "ok".to_owned(),
                (_, true) => "FAIL".to_owned(),
                _ => "-".to_owned(),
            };
            [outcome.algorithm.clone()].into_iter().chain(STEPS.iter().map(mark)).collect()
        };
        let header = ["ALGORITHM", "CREATE", "USE", "DISABLE", "DESTROY"];
        let mut lines = vec![format!("Keywright {}, backend {}", self.version, self.backend)];
        lines.extend(self.devices.iter().map(|model| format!("Device: {model}")));
        lines.push(format!(
            "\n{}",
            table(&header, &self.algorithms.iter().map(row).collect::<Vec<_>>())
        ));
        for Outcome { algorithm, errors, .. } in &self.algorithms {
            lines.extend(
                errors.iter().map(|(step, error)| format!("\n{algorithm}, {step}: {error}")),
            );
        }
        lines.join("\n")
    }
}
