//! `keywright doctor`.

mod backups;
mod exercise;
mod installation;
mod publication;
mod stores;

use std::time::Duration;

use clap::Args;
use keywright_store::World;
use serde::Serialize;

use crate::{Connection, Exit, connection, output::Output};

#[derive(Args)]
pub struct Options {
    /// The operator's ServiceAccount
    #[arg(long, default_value = "keywright-operator", value_name = "NAME", value_parser = connection::name)]
    operator_account: String,
    /// The signer's ServiceAccount
    #[arg(long, default_value = "keywright-signer", value_name = "NAME", value_parser = connection::name)]
    signer_account: String,
    /// Fail if this cloud would refuse the tokens of a profile that publishes to a JWKSStore
    #[arg(long, value_delimiter = ',')]
    cloud: Vec<stores::Cloud>,
    #[command(flatten)]
    exercise: exercise::Options,
    #[command(flatten)]
    output: Output,
}

#[derive(Serialize)]
struct Check {
    name: &'static str,
    findings: Vec<Finding>,
    /// What is no fault, and easily overlooked.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    notes: Vec<String>,
}

#[derive(PartialEq, Serialize)]
struct Finding {
    problem: String,
    fix: String,
}

impl Finding {
    fn new(problem: impl Into<String>, fix: impl Into<String>) -> Self {
        Self { problem: problem.into(), fix: fix.into() }
    }
}

type Findings = anyhow::Result<Vec<Finding>>;

pub(crate) async fn run(connection: &Connection, options: Options) -> anyhow::Result<Exit> {
    if let Some(provider) = &options.exercise.provider {
        return exercise::run(connection, provider, &options.exercise, options.output).await;
    }
    let world = connection.world().await?;
    let mut checks = vec![Check::of("CRDs", installation::definitions(&world).await)];
    let loaded = world.cluster_api().load_all().await;
    checks.push(Check::of("operator", installation::leader(&world).await));
    checks.push(Check::of(
        "RBAC",
        installation::rights(&world, &options.operator_account, &options.signer_account).await,
    ));
    match loaded {
        Ok(()) => {
            checks.push(Check::of("webhook", installation::webhook(&world).await));
            checks.push(Check::of("authority", installation::authority(&world).await));
            checks.push(Check::of("providers", Ok(publication::providers(&world))));
            checks.push(Check::of("objects", Ok(publication::objects(&world))));
            let sets = Check::of("JWKS", lasting_differences(&world).await);
            checks.push(Check { notes: publication::leftovers(&world), ..sets });
            checks.extend(Some(left_in_secrets(&world)).filter(|it| !it.findings.is_empty()));
            checks.extend(stores::check(&world, &options.cloud).await);
            checks.push(backups::check(&world).await);
        }
        Err(error) => checks.push(Check::of("objects", Err(error.into()))),
    }
    let lines = checks.iter().map(|check| {
        let findings: String = check
            .findings
            .iter()
            .map(|finding| format!("\n      {}\n        fix: {}", finding.problem, finding.fix))
            .collect();
        let notes: String =
            check.notes.iter().map(|note| format!("\n      note: {note}")).collect();
        format!(
            "{}  {}{findings}{notes}",
            if findings.is_empty() { "ok  " } else { "FAIL" },
            check.name
        )
    });
    options.output.print(&checks, lines.collect::<Vec<_>>().join("\n"))?;
    Ok(Exit::from_answer(checks.iter().all(|check| check.findings.is_empty())))
}

impl Check {
    fn of(name: &'static str, findings: Findings) -> Self {
        let unchecked = |error| {
            vec![Finding::new(
                format!("it cannot be checked: {error:#}"),
                "mend what is above, and run this as an administrator",
            )]
        };
        Self { name, findings: findings.unwrap_or_else(unchecked), notes: Vec::new() }
    }
}

fn left_in_secrets(world: &World) -> Check {
    let views = world.catalog.key_objects.all();
    let findings = views.iter().filter_map(|view| {
        let warning = view.status.health.get("KeyStillInSecret")?;
        let problem = format!("a key of {} has ended, and a Secret still holds it", view.object);
        Some(Finding::new(problem, &warning.message))
    });
    Check::of("imports", Ok(findings.collect()))
}

/// A rotation may be under way, so only what is wrong twice counts.
async fn lasting_differences(world: &World) -> Findings {
    let first = publication::sets(world).await?;
    if first.is_empty() {
        return Ok(first);
    }
    tokio::time::sleep(Duration::from_secs(1)).await;
    world.cluster_api().load_all().await?;
    Ok(publication::sets(world)
        .await?
        .into_iter()
        .filter(|finding| first.contains(finding))
        .collect())
}
