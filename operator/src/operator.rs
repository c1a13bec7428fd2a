//! `keywright operator`.

use std::net::SocketAddr;

use anyhow::Context;
use clap::Args;
use keywright_cli::Connection;
use keywright_controllers::{Limits, Metrics, Settings};
use keywright_keys::{Duration, jwks::Files};
use keywright_serve::{Authority, Health, Listener};
use keywright_store::World;
use tokio::sync::watch;

use crate::{
    install,
    leader::Election,
    process::{self, Stop},
    tasks::Tasks,
};

#[derive(Args)]
pub(crate) struct Options {
    /// First apply the CRDs, the namespace, the webhook and the software provider
    #[arg(long)]
    install: bool,
    /// Create the software provider if it is missing
    #[arg(long)]
    default_provider: bool,
    /// Turn import and export off, and with them all use of Secrets outside the operator's namespace
    #[arg(long)]
    no_import_export: bool,
    /// Where workloads and the CLI reach the signer, for the ConfigMap keywright-ca
    #[arg(long, default_value = "https://127.0.0.1:8443", value_name = "URL")]
    signer_url: String,
    /// Where the webhook listens
    #[arg(long, default_value = "127.0.0.1:9443", value_name = "ADDRESS")]
    webhook_listen: SocketAddr,
    /// Where the API server reaches the webhook [default: https:// and --webhook-listen]
    #[arg(long, value_name = "URL")]
    webhook_url: Option<axum::http::Uri>,
    /// The field managers of tools that apply whole commits, separated by commas. A rule across objects only warns them
    #[arg(long, env = "KEYWRIGHT_GITOPS_MANAGERS", default_value = keywright_webhook::GITOPS_MANAGERS, value_name = "NAMES")]
    gitops_managers: String,
    /// Where /healthz, /readyz and /metrics listen
    #[arg(long, default_value = "127.0.0.1:8081", value_name = "ADDRESS")]
    health_listen: SocketAddr,
    /// How long after a leader's last sign of life another replica takes over; at least 2s
    #[arg(long, env = "KEYWRIGHT_LEASE_DURATION", default_value = "15s", value_name = "DURATION")]
    lease_duration: Duration,
    /// How much each namespace's ledgers and histories may take; past that, it gets no new key
    #[arg(long, env = "KEYWRIGHT_NAMESPACE_RECORDS", default_value_t = Limits::default().records_mib, value_name = "MIB", value_parser = clap::value_parser!(u32).range(1..=65_536))]
    namespace_records: u32,
    #[command(flatten)]
    process: process::Options,
}

pub(crate) async fn run(connection: &Connection, options: Options) -> anyhow::Result<()> {
    let lease_seconds = options.lease_duration.as_millis() / 1000;
    anyhow::ensure!((2..=3600).contains(&lease_seconds), "--lease-duration must be from 2s to 1h");
    options.process.start_logging()?;
    let stop = Stop::on_signal()?;
    let webhook = Listener::bind(options.webhook_listen, "--webhook-listen")?;
    let health =
        Listener::bind(options.health_listen, "--health-listen")?.with_room_for(Listener::PROBES);
    let url = match options.webhook_url {
        Some(url) => url,
        None => format!("https://{}", webhook.address()?).parse()?,
    };
    let host = url.host().context("--webhook-url has no host")?.trim_matches(['[', ']']).to_owned();

    let config = connection.config().await?;
    let client = keywright_cli::connect(config.clone())?;
    let connect = process::when_reachable(async || {
        World::new(client.clone(), &connection.operator_namespace).await
    });
    let Some(world) = stop.unless(connect).await.transpose()? else { return Ok(()) };
    if options.install {
        install::apply(&client, &connection.operator_namespace, &url.to_string()).await?;
    }
    if options.default_provider {
        install::default_provider(&client).await?;
    }

    let authority = Authority::new(world.clone());
    let tls = keywright_serve::tls_config(
        &authority,
        vec![host],
        options.process.certificate_lifetime.into(),
    )?;
    let mut tasks = Tasks::default();
    tasks.spawn("follows the agents", keywright_agent::follow_agents(&world, &authority)?);
    tasks.spawn(
        "publishes the cluster's keys",
        keywright_agent::publish_cluster_keys(world.clone()),
    );
    tasks.spawn_all(world.operator_tasks());
    tasks.spawn("follows the backups", world.clone().follow_backups());
    tasks.spawn("follows the authority", authority.clone().follow());
    tasks.spawn("provides the authority", authority.clone().provide());
    tasks.spawn("keeps requests", keywright_webhook::keep_requests(client.clone()));
    tasks
        .spawn("keeps the CA bundle", keywright_webhook::keep_ca_bundle(client, authority.clone()));

    let readiness = {
        let (world, root, stop) = (world.clone(), authority.root(), stop.clone());
        move || match () {
            () if stop.has_come() => Err("stopping"),
            () if world.current_at().is_none() => Err("still reading the cluster"),
            () if root.borrow().is_none() => Err("no certificate authority yet"),
            () => Ok(()),
        }
    };
    let admission = async {
        // A cold cache would refuse and warn wrongly.
        match stop.unless(world.synced()).await {
            Some(()) => {
                webhook
                    .serve(
                        keywright_webhook::router_with(world.clone(), &options.gitops_managers),
                        Some(tls),
                        stop.clone().comes(),
                    )
                    .await
            }
            None => Ok(()),
        }
    };
    let identity = format!(
        "{}-{}",
        std::env::var("HOSTNAME").unwrap_or_else(|_| "keywright".into()),
        &keywright_providers::random_id()[..8]
    );
    let (mut registry, margins) = (process::registry(), options.process.margins());
    let settings = Settings {
        margins,
        instance: identity.clone(),
        uses_secrets: !options.no_import_export,
        signer_files: signer_files(&mut tasks, &authority, options.signer_url),
        metrics: Metrics::register(&mut registry, world.clone(), margins),
    };
    tracing::info!(version = env!("CARGO_PKG_VERSION"), fips_module = keywright_providers::has_fips_module(), identity, webhook = %url, health = %health.address()?, "starting");
    let mut limits = Limits::default();
    limits.records_mib = options.namespace_records;
    let election = Election { config, world: world.clone(), identity, lease_seconds };
    let serving = async {
        tokio::try_join!(
            election.run(stop.clone(), || keywright_controllers::run_within(
                world.clone(),
                settings.clone(),
                limits
            )),
            admission,
            health.serve(Health::new(readiness, registry).router(), None, stop.clone().comes()),
        )
    };
    tasks.during(serving).await.map(drop)
}

/// What a workload needs to reach the signer.
fn signer_files(tasks: &mut Tasks, authority: &Authority, url: String) -> watch::Receiver<Files> {
    let (mut root, (sender, files)) = (authority.root(), watch::channel(Files::new()));
    root.mark_changed();
    tasks.spawn("publishes the authority", async move {
        while root.changed().await.is_ok() {
            if let Some(root) = &*root.borrow_and_update() {
                sender.send_replace(Files::from([
                    ("ca.crt".into(), root.certificate_pem.clone()),
                    ("url".into(), url.clone()),
                ]));
            }
        }
    });
    files
}
